"""Heartbeats, from tables of beats and from recordings. Start at `reader`."""
