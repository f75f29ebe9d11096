"""PhysioNet's WFDB records: which files they are, their signals and their annotations."""
