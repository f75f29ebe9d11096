"""Features that are slow to compute, and the cache that keeps them between runs."""
