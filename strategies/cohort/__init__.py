"""A run's sites as a method sees them: asking them, their quorum, and open, masked or noisy sums."""

from .cohort import ALL_SITES, Cohort

__all__ = ["ALL_SITES", "Cohort"]
