"""The steps of a study around its training."""
