"""Days of activity counts. Start at `reader`."""
