"""Feature scaling and class weights, from sums that add up over sites."""

from dataclasses import dataclass

import numpy as np

from ..common.files import Arrays

# One wild value must not throw a site's training off.
MOST_DEVIATIONS = 6.0
# The bins in which a feature's range is looked for where no site may tell its own.
_POWERS = 2.0 ** np.arange(-12, 34)
RANGE_EDGES = np.concatenate([-_POWERS[::-1], _POWERS])


def transform(x: np.ndarray, *, log: bool) -> np.ndarray:
    """The float64 values that are summed and scaled. A missing one stays NaN."""
    values = np.where(np.isfinite(x), x, np.nan).astype(np.float64)
    return np.sign(values) * np.log1p(np.abs(values)) if log else values


def moments(values: np.ndarray, *, min_count: int) -> np.ndarray:
    """(3, features) count, sum and sum of squares; zeros for a feature with too few values."""
    counts = (~np.isnan(values)).sum(axis=0)
    return np.stack([counts, np.nansum(values, axis=0), np.nansum(values**2, axis=0)]) * (counts >= min_count)


def class_weights(labels: np.ndarray, *, balance: bool) -> np.ndarray:
    """(classes,) for counts of labels: all 1, or such that each class weighs the same and the mean is 1."""
    balanced = labels.sum() / (np.count_nonzero(labels) * np.maximum(labels, 1))
    return np.where(balance & (labels > 0), balanced, 1.0)


@dataclass(frozen=True)
class Scaling:
    """The constants of a classifier.

    Attributes:
        mean: (features,).
        factor: (features,) one over the standard deviation; 0 silences a constant or unknown feature.
        class_weights: (classes,) whose mean over the training records is 1.
    """

    mean: np.ndarray
    factor: np.ndarray
    class_weights: np.ndarray

    @classmethod
    def fit(cls, summed: np.ndarray, labels: np.ndarray, *, balance: bool, shared: bool = False) -> "Scaling":
        """From the sum of the sites' `moments` and of their (classes,) label counts.

        Args:
            shared: Scale all features by their mean variance.
        """
        mean, mean_square = summed[1:] / np.maximum(summed[0], 1)
        variance = mean_square - mean**2
        if shared:
            variance[:] = variance.mean()
        varies = variance > 1e-13 * mean_square
        factor = np.where(varies, np.where(varies, variance, 1) ** -0.5, 0)
        return cls(mean, factor, class_weights(labels, balance=balance))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Scale what `transform` gave. A missing value becomes the mean."""
        scaled = ((values - self.mean) * self.factor).clip(-MOST_DEVIATIONS, MOST_DEVIATIONS)
        return np.where(np.isnan(scaled), 0, scaled).astype(np.float32)

    def arrays(self) -> Arrays:
        """The scaling as entries of a model."""
        return {"scaling": np.concatenate([self.mean, self.factor, self.class_weights])}

    @classmethod
    def of(cls, model: Arrays, *, features: int) -> "Scaling":
        """The inverse of `arrays`."""
        packed = model["scaling"]
        return cls(packed[:features], packed[features : 2 * features], packed[2 * features :])
