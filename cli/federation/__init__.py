"""Commands for a federation of real machines."""
