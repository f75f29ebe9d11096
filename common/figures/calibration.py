"""Whether scores can be read as probabilities, and how to make them so. All from counts.

With two classes the score is the second's, and the event is that class. With more, the score is the
predicted class's, and the event is that the prediction is right.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .intervals import Spread

# Scores nearer to 0 or 1 than about a millionth share the outer bins.
_REACH = 14.0
LEAST_SCORE = float(1 / (1 + np.exp(_REACH)))
_CURVE_POINTS = 10
_RECORDS_A_POINT = 30
LEAST_TO_FIT = 5


def logit_bins(bins: int) -> int:
    """How many bins of log-odds go with this many of the score: steps of 0.2, or of 0.01."""
    return 141 if bins <= 100 else 2801


def shown_scores(labels: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(n,) the score that stands for each record."""
    return scores[:, 1] if scores.shape[1] == 2 else scores[np.arange(len(labels)), labels]


def count_logits(
    truth: np.ndarray, labels: np.ndarray, scores: np.ndarray, *, bins: int, weights: np.ndarray
) -> np.ndarray:
    """(2, logit bins) histograms of the scores' log-odds, without (0) and with (1) the event."""
    size, event = logit_bins(bins), truth == (1 if scores.shape[1] == 2 else labels)
    places = np.rint((_logit(shown_scores(labels, scores)) / _REACH + 1) * (size - 1) / 2).astype(np.int64)
    counts = np.bincount(event * size + places.clip(0, size - 1), weights, 2 * size)
    return counts.reshape(2, size).astype(float)


@dataclass(frozen=True)
class Calibrator:
    """Platt's scaling: a straight line from a score's log-odds to a probability's. By default, no change."""

    slope: float = 1.0
    intercept: float = 0.0

    @classmethod
    def fit(cls, counts: np.ndarray) -> "Calibrator | None":
        """From `count_logits`; None with too few records on a side, or if higher scores are no likelier."""
        without, having = counts.sum(axis=1)
        if round(min(without, having)) < LEAST_TO_FIT:
            return None
        # Platt's targets stop short of 0 and 1, so that scores which part the classes still give a line.
        events = counts[0] / (without + 2) + counts[1] * (having + 1) / (having + 2)
        line = _regress(_design(_grid(counts)), events, counts.sum(axis=0))
        return cls(float(line[1]), float(line[0])) if line is not None and line[1] > 0 else None

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        """The probability for each score."""
        return scores if self == Calibrator() else _expit(self.intercept + self.slope * _logit(scores))

    def judged(self, counts: np.ndarray, spread: Spread | None = None) -> dict[str, Any]:
        """How well its probabilities fit the records in `counts`. With `spread`, figures get intervals.

        `slope` and `intercept` are those of a logistic regression of the event on the log-odds, and
        `in_the_large` is the intercept with the slope held at 1. Each is None where it has no finite fit.
        """
        logits, sizes = self.intercept + self.slope * _grid(counts), counts.sum(axis=0)
        design, found, intervals = _design(logits), dict[str, float | None](), {}
        without, having = (np.flatnonzero(row) for row in counts)
        both = len(without) > 0 and len(having) > 0
        overlap = both and without[-1] > having[0] and having[-1] > without[0]
        for names, columns, offset, possible in (
            (("intercept", "slope"), design, 0 * logits, overlap),
            (("in_the_large",), design[:, :1], logits, both),
        ):
            line = _regress(columns, counts[1], sizes, offset) if possible else None
            found |= dict.fromkeys(names) if line is None else zip(names, line.tolist(), strict=True)
            if line is None or spread is None:
                continue
            fitted = _expit(columns @ line + offset)
            levers = np.linalg.pinv(_information(columns, fitted, sizes)) @ columns.T
            for name, value, lever in zip(names, line.tolist(), levers, strict=True):
                moves = np.stack([-fitted, 1 - fitted]) * lever
                if ends := spread.around(value, moves, counts, _expit(_grid(counts))):
                    intervals[name] = ends
        return found | {"intervals": intervals, "curve": _curve(_expit(logits), counts)}

    def brier(self, counts: np.ndarray) -> float:
        """The mean squared error of its probabilities of the event."""
        chances = self(_expit(_grid(counts)))
        return float((counts[0] @ chances**2 + counts[1] @ (1 - chances) ** 2) / counts.sum())


def _curve(chances: np.ndarray, counts: np.ndarray) -> list[dict[str, float]]:
    """The mean chance and the share of events, in groups of about the same size."""
    sizes = counts.sum(axis=0)
    points = int(np.clip(sizes.sum() // _RECORDS_A_POINT, 2, _CURVE_POINTS))
    group = ((np.cumsum(sizes) - sizes / 2) / sizes.sum() * points).astype(np.int64)
    sums = (np.bincount(group, own).tolist() for own in (sizes, sizes * chances, counts[1]))
    return [
        {"predicted": predicted / size, "observed": events / size, "n": round(size, 3)}
        for size, predicted, events in zip(*sums, strict=True)
        if size > 0
    ]


def _regress(
    design: np.ndarray, events: np.ndarray, sizes: np.ndarray, offset: np.ndarray | None = None
) -> np.ndarray | None:
    """Logistic regression on grouped records, by Newton steps that are halved until they help."""
    used = sizes > 0
    start = np.zeros(used.sum()) if offset is None else offset[used]
    design, events, sizes = design[used], events[used], sizes[used]
    if len(sizes) < design.shape[1]:
        return None

    def loss(line: np.ndarray) -> float:
        logits = design @ line + start
        return float(sizes @ np.logaddexp(0, logits) - events @ logits)

    line = np.zeros(design.shape[1])
    for _ in range(100):
        fitted = _expit(design @ line + start)
        step = np.linalg.pinv(_information(design, fitted, sizes)) @ design.T @ (events - sizes * fitted)
        if abs(step).max() < 1e-6:
            return np.asarray(line + step)
        worst = loss(line) * (1 + 1e-12)
        while loss(line + step) > worst:
            step /= 2
        line = line + step
    return None


def _information(design: np.ndarray, fitted: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.asarray(design.T * (sizes * fitted * (1 - fitted)) @ design)


def _grid(counts: np.ndarray) -> np.ndarray:
    return np.linspace(-_REACH, _REACH, counts.shape[1])


def _design(logits: np.ndarray) -> np.ndarray:
    return np.stack([np.ones(len(logits)), logits], axis=1)


def _logit(scores: np.ndarray) -> np.ndarray:
    scores = np.clip(np.asarray(scores, float), LEAST_SCORE, 1 - LEAST_SCORE)
    return np.asarray(np.log(scores / (1 - scores)))


def _expit(logits: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(-np.logaddexp(0, -logits)))
