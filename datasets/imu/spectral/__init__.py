"""Windows of movement as a few named numbers."""
