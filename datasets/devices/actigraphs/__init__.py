"""Actigraphs' files, one vendor a module. Start at `exports`."""
