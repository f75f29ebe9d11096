"""Vendors' exports, each known by its signature."""
