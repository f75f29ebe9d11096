"""Logistic regression: the stored model, and the mathematics of fitting it from sums."""
