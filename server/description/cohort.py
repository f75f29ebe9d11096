"""What describing a federation found."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...protocol.general import Description
from ...protocol.private import Spending
from ..comparison.names import Conflict
from ..results import SiteWarning, weakest_guarantee


@dataclass(frozen=True)
class Summary:
    """The records of one site, or of all. NaN is what is not known.

    Attributes:
        labels: (classes + 1,) the records of each class, and then those of none.
        holders: The same in people.
        known: (columns,) how many records have a value.
        summed: (columns,) how many of them are behind `mean` and `spread`, the standard deviation.
        noise: (columns,) the deviation of the noise in `mean`.
    """

    labels: np.ndarray
    holders: np.ndarray
    known: np.ndarray
    summed: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    noise: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, labels: np.ndarray, moments: np.ndarray, noise: np.ndarray | None = None) -> "Summary":
        """From the arrays of a `Profile`, or from their sums."""
        known, count, total, squares = moments.astype(np.float64)
        mean = np.where(count > 0, total / count, np.nan)
        variance = squares / count - mean**2
        variance[variance < 1e-14 * mean**2] = 0
        spread = np.where(count > 1, np.sqrt(variance * count / (count - 1)), np.nan)
        return cls(labels[0], labels[1], known, count, mean, spread, 0 * mean if noise is None else noise)

    @property
    def records(self) -> float:
        """Labelled or not."""
        return float(self.labels.sum())


@dataclass
class CohortDescription:
    """All that the cohort table and its page show.

    Attributes:
        columns: A table's features, or the measures by which recordings are described.
        by_site: Empty under masking.
        unchecked: What could not be compared between the sites.
        left_out: Sites that could not take part, and why.
        units: Those that the study has stated, by column.
        spending: Under differential privacy, what it has cost each site.
    """

    recipe: str
    classes: tuple[str, ...]
    columns: tuple[str, ...]
    sites: dict[str, Description]
    overall: Summary
    by_site: dict[str, Summary]
    conflicts: list[Conflict] = field(default_factory=list)
    warnings: list[SiteWarning] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    spending: dict[str, Spending] = field(default_factory=dict)
    masked: bool = False
    noisy: bool = False
    is_table: bool = True
    shares_noise: bool = False
    units: dict[str, str] = field(default_factory=dict)

    @property
    def synthetic(self) -> bool:
        """Whether any site's records were generated."""
        return any(data.synthetic for data in self.sites.values())

    def privacy(self) -> dict[str, Any] | None:
        """The weakest guarantee that any site has, and each site's own; None without one."""
        return weakest_guarantee(self.spending, shared=self.shares_noise)
