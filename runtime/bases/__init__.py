"""Recipes that lack only a reader: for rows of numbers, for tables, and for columns at several parties."""
