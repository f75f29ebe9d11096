"""Each beat measured against the same person's recent beats."""
