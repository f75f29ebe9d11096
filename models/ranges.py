"""The range of each feature in training, from the summed statistics that a model holds anyway.

No site tells its least or greatest value, since that is one person's.
"""

from dataclasses import dataclass

import numpy as np

from .cuts import LEVELS
from .scaling import Scaling, moments, transform

# In the middle lie the mean and 3 deviations to each side, or 99.8% of the values.
_DEVIATIONS = 3.0
# In widths of that middle: 6 and 27 deviations from the mean.
_OUTSIDE, _FAR = 0.5, 4.0
_SHARE_OUTSIDE = 0.1
_TIMES_SMALLER = 100
_LEAST_VALUES = 5


def mean_and_deviation(x: np.ndarray) -> np.ndarray:
    """(2, features) for (n, features) values; zeros for a feature with so few that they would show."""
    summed = moments(transform(x, log=False), min_count=_LEAST_VALUES)
    mean, mean_square = summed[1:] / np.maximum(summed[0], 1)
    return np.stack([mean, np.sqrt(np.maximum(mean_square - mean**2, 0))])


@dataclass(frozen=True)
class Ranges:
    """All arrays are (features,), on the scale that the model sees. NaN where nothing is known.

    Attributes:
        size: What the values' size usually is at least; 0 for a feature that is often near 0.
    """

    low: np.ndarray
    high: np.ndarray
    size: np.ndarray
    log: bool = False

    @classmethod
    def of_moments(cls, mean: np.ndarray, deviation: np.ndarray, *, log: bool = False) -> "Ranges":
        """From each feature's mean and standard deviation."""
        reach = np.where(deviation > 0, _DEVIATIONS * deviation, np.nan)
        usual = np.expm1(np.abs(mean) - 2 * deviation) if log else np.abs(mean) * (2 * abs(mean) > deviation)
        return cls(mean - reach, mean + reach, np.maximum(usual, 0), log)

    @classmethod
    def of_scaling(cls, scaling: Scaling, *, log: bool) -> "Ranges":
        """From a network's scaling."""
        deviation = np.divide(1, scaling.factor, out=np.zeros(len(scaling.mean)), where=scaling.factor > 0)
        return cls.of_moments(scaling.mean, deviation, log=log)

    @classmethod
    def of_cuts(cls, cuts: np.ndarray) -> "Ranges":
        """From a forest's (features, CUTS) quantiles."""
        cuts = cuts.astype(np.float64)
        low, high = cuts[:, 0], np.where(cuts[:, -1] > cuts[:, 0], cuts[:, -1], np.nan)
        lower, upper = (cuts[:, LEVELS.searchsorted(level)] for level in (0.1, 0.9))
        return cls(low, high, np.maximum(np.maximum(lower, -upper), 0))

    def shown(self, feature: int) -> tuple[float, float]:
        """The middle of a feature's range, in its own unit."""
        ends = np.array([self.low[feature], self.high[feature]])
        low, high = np.sign(ends) * np.expm1(np.abs(ends)) if self.log else ends
        return float(low), float(high)

    def compare(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(features,) twice, for one file's (n, features) values: which lie outside, and which far off.

        A few outliers are neither. Values that are all tiny are far off, as those in a larger unit are.
        """
        known = np.isfinite(x)
        raw = np.where(known, x, 0).astype(np.float64)
        values = np.sign(raw) * np.log1p(np.abs(raw)) if self.log else raw
        beyond = np.maximum(self.low - values, values - self.high) / (self.high - self.low)
        # The 1 of a rare yes or no lies many deviations from its mean.
        yes_or_no = (self.low < 0) & (self.high < 1) & np.isin(raw, (0, 1)).all(axis=0)
        beyond[~known | yes_or_no] = 0
        largest, counts = np.abs(raw).max(axis=0), known.sum(axis=0)
        # Of a feature that changes its sign, a few values may be tiny by chance.
        telling = (counts >= _LEAST_VALUES) | (self.low > 0) | (3 * self.size > self.high - self.low)
        tiny = telling & (largest > 0) & (largest * _TIMES_SMALLER < self.size)
        far = tiny | (beyond > _FAR).any(axis=0)
        return far | ((beyond > _OUTSIDE).sum(axis=0) > _SHARE_OUTSIDE * counts), far
