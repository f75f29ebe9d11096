"""Windows of movement as images."""
