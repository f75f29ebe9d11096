"""Heart sounds, and other records that institutions know by an id. Start at `reader`."""
