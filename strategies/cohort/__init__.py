"""A run's sites as a method sees them: asking them, their quorum, and open, masked or noisy sums."""

from .cohort import ALL_SITES as ALL_SITES
from .cohort import Cohort as Cohort
