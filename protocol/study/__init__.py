"""The messages of a study, before and after its training."""
