"""Motion sensors, each known by the header of its export. Start at `exports`."""
