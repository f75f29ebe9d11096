"""Windows of movement. Start at `reader`; `images/` draws them for a backbone."""
