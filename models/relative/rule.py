"""The rule that flags a beat. It is fitted to quartiles, which abnormal beats barely move."""

from dataclasses import dataclass

import numpy as np

from ...common.beat_measures import SIGNS, STATUS, Status
from ...common.files import Arrays
from ...common.metrics import histogram_quantile

SIGNS_KEY, SUM_KEY, CUT_KEY = "relative.signs", "relative.sum", "relative.cut"
BINS, NOISY_BINS = 400, 32

# The median and the spread of each sign, and then of their scaled sum, in MIT-BIH's DS1.
USUAL = np.array([[0.34, 0.24, -4.70, 0.0, 0.01, -0.2], [0.64, 0.42, 0.90, 0.051, 0.43, 3.2]])
_REACH = 5
# One calm person, or one in bigeminy, must not set the scale for everyone else. In usual spreads.
_SPREADS, _SHIFTS = (0.75, 1.6), (-0.25, 1.0)
# The error in a quartile's level at which noisy counts have as much say as `USUAL`.
_BEARABLE_NOISE = 0.03
_QUARTILES_IN_DEVIATIONS = 1.349
_EARLY, _WIDTH = SIGNS.index("early"), SIGNS.index("width")


def to_bins(values: np.ndarray, usual: np.ndarray, bins: int) -> np.ndarray:
    """(n, k) the bin of each value, for (2, k) columns of `USUAL`. The end bins are open."""
    places = np.nan_to_num((values - usual[0]) / usual[1] / (2 * _REACH) + 0.5).clip(0, 1)
    return np.asarray(np.minimum(places * bins, bins - 1).astype(np.int64))


def bin_centres(usual: np.ndarray, bins: int) -> np.ndarray:
    """(bins,) the value in the middle of each bin, for one (2,) column of `USUAL`."""
    return np.asarray(usual[0] + usual[1] * _REACH * ((2 * np.arange(bins) + 1) / bins - 1))


def fit(counts: np.ndarray, usual: np.ndarray, *, deviation: float = 0) -> tuple[np.ndarray, float]:
    """(2, k) medians and spreads from (k, bins) histograms, and the say that these had beside `usual`.

    Args:
        deviation: That of the noise in each count.
    """
    bins, size = counts.shape[1], max(float(counts.sum(axis=1).mean()), 1e-9)
    say = 1 / (1 + (deviation * (bins / 4) ** 0.5 / size / _BEARABLE_NOISE) ** 2)
    # Noise is cut off only after it has been summed, so that it does not fatten the tails.
    rising = np.maximum.accumulate(np.cumsum(counts, axis=1).clip(0), axis=1)
    edges = np.linspace(-_REACH, _REACH, bins + 1)
    low, middle, high = np.array(
        [
            [histogram_quantile(own, edges, level) for own in np.diff(rising, prepend=0)]
            for level in (0.25, 0.5, 0.75)
        ]
    )
    spread = ((high - low) / _QUARTILES_IN_DEVIATIONS).clip(*_SPREADS)
    return np.stack([usual[0] + say * middle.clip(*_SHIFTS) * usual[1], usual[1] * spread**say]), say


def scaled_signs(signs: np.ndarray, measures: np.ndarray) -> np.ndarray:
    """(n, SIGNS) in spreads above the median, for the (2, SIGNS) result of `fit`."""
    return np.asarray((measures[:, : len(SIGNS)] - signs[0]) / signs[1])


@dataclass(frozen=True)
class Rule:
    """It flags a beat if the sum of its signs, or its earliness alone, is `cut` spreads above usual."""

    signs: np.ndarray
    total: np.ndarray
    cut: float

    @classmethod
    def of(cls, model: Arrays) -> "Rule":
        """The rule of a model."""
        return cls(model[SIGNS_KEY], model[SUM_KEY], float(model[CUT_KEY].item()))

    def excess(self, measures: np.ndarray) -> np.ndarray:
        """(n,) spreads above the cut; minus infinity for a beat that cannot be judged."""
        signs, status = scaled_signs(self.signs, measures), measures[:, STATUS]
        together = (signs.sum(axis=1) - self.total[0, 0]) / self.total[1, 0]
        early = np.where(status == Status.JUDGED, signs[:, _EARLY], -np.inf)
        return np.where(status <= Status.IRREGULAR, np.maximum(together, early) - self.cut, -np.inf)

    def scores(self, measures: np.ndarray) -> np.ndarray:
        """(n,) from 0 to 1, above 0.5 for a flagged beat."""
        return np.asarray(0.5 + 0.5 * np.tanh(self.excess(measures) / 4))

    def reasons(self, measures: np.ndarray) -> list[str]:
        """For each flagged beat, its signs that stand out, or else the greatest."""
        signs = scaled_signs(self.signs, measures)
        three = np.column_stack([signs[:, _EARLY], signs[:, _WIDTH], signs[:, :_WIDTH].mean(axis=1)])
        stands_out = three >= np.minimum(three.max(axis=1, keepdims=True), self.cut)
        return [", ".join(np.array(["early", "wide", "odd shape"])[own]) for own in stands_out]
