"""A linear score over all parties' columns, in which a record's source says nothing about its label.

One encrypted sum for each bin chooses the columns. Each is then cut at its quartiles, and the score is a
ridge regression on the number of cuts that a value is above. It is stored as stumps, so hosts keep their
thresholds and answer as they do for trees.
"""

from dataclasses import dataclass

import numpy as np

from ...common.files import Arrays
from ...models.boosting import Trees
from .positive_unlabelled import best_threshold
from .secureboost import Grower

_SHARES = (0.25, 0.5, 0.75)
_MOST_COLUMNS = 32
# On standardised columns and weights of mean 1; that of logistic regression with C = 0.003.
_PENALTY = 1 / 0.003
# A source with this many records of each class moves its threshold half of the way to its own.
_DOUBT = 2.0
_LEAST_PAIRS = 4.0


@dataclass(frozen=True)
class Score:
    """A fitted score, which is above 0 for a positive.

    Attributes:
        margins: The score of each of the grower's records, as that of a new source.
        offsets: What is taken from the scores of each known source.
    """

    trees: Trees
    threshold: float
    margins: np.ndarray
    offsets: dict[str, float]


def pairs_in(y: np.ndarray, sources: np.ndarray) -> dict[str, float]:
    """For each source with both classes, the harmonic mean of their sizes."""
    counts = {name: np.bincount(y[sources == name], minlength=2) for name in np.unique(sources).tolist()}
    return {name: float(2 * own.prod() / own.sum()) for name, own in counts.items() if own.all()}


def can_balance(y: np.ndarray, sources: np.ndarray) -> bool:
    """Whether enough records share their source with the other class."""
    return sum(pairs_in(y, sources).values()) >= _LEAST_PAIRS


def source_weights(y: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """(n,) with which both classes of a source weigh the same. A source of one class weighs nothing."""
    weights = np.zeros(len(y))
    for name, pairs in pairs_in(y, sources).items():
        for side in (y, ~y):
            own = side & (sources == name)
            weights[own] = np.sqrt(pairs) / own.sum()
    return weights


def fit(grower: Grower, y: np.ndarray, sources: np.ndarray, used: np.ndarray, *, supervised: bool) -> Score:
    """Fit to the `used` records. The others have gradient 0, so hosts cannot tell which they are.

    Args:
        y: True for the records that are known to be positive.
    """
    if not can_balance(y[used], sources[used]):
        sources = np.full(len(y), "")
    weights = np.zeros(len(y))
    weights[used] = source_weights(y[used], sources[used])
    weights /= weights[weights > 0].mean()
    residuals = weights * (y - 0.5)
    features, splits = _choose(grower, residuals / np.abs(residuals).max())
    if not len(features):
        return Score(Trees.bare(1), 0.0, np.zeros(len(y)), {})
    above = ~grower.sides(features, splits)
    chosen, column = np.unique(features, return_inverse=True)
    steps = above.T @ (column[:, None] == np.arange(len(chosen))).astype(float)
    spread = np.maximum(steps[used].std(axis=0), 1e-9)
    centre = np.average(steps, axis=0, weights=weights)
    x = (steps - centre) / spread
    # One Newton step of the logistic loss, which under so strong a penalty is nearly all of the way.
    slopes = np.linalg.solve((x.T * weights) @ x / 4 + _PENALTY * np.eye(len(chosen)), x.T @ residuals)
    margins, rises = x @ slopes, slopes / spread

    offsets, centred = {}, margins.copy()
    pairs = pairs_in(y[used], sources[used])
    for name in pairs if len(pairs) > 1 else ():
        own = sources == name
        middle = np.average(margins[own], weights=weights[own])
        offsets[name] = float(middle * pairs[name] / (pairs[name] + _DOUBT))
        centred[own] -= offsets[name]
    shift = 0.0 if supervised else best_threshold(centred[used], y[used], weights[used])
    parties, columns = grower.owners(features)
    gains = (slopes**2 / np.bincount(column))[column]
    trees = stumps(parties, np.column_stack([columns, splits]), rises[column], gains)
    return Score(trees, float(centre @ rises) + shift, margins - shift, offsets)


def _choose(grower: Grower, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The feature of each cut, and (cuts, 2) its last bin on the left and whether missing values go left."""
    sums, counts = grower.sums(residuals)
    rising = counts[:, :-1].cumsum(axis=1)
    shares = rising / np.maximum(rising[:, -1:], 1)
    parts = (shares > 0) & (shares < 1)
    cuts, steps = np.zeros(shares.shape, bool), np.zeros(counts.shape)
    for share in _SHARES:
        cuts[np.arange(len(cuts)), np.where(parts, np.abs(shares - share), np.inf).argmin(axis=1)] = True
    cuts &= parts
    # A missing value counts as a middling one.
    steps[:, 1:-1], steps[:, -1] = cuts.cumsum(axis=1)[:, :-1], (cuts & (shares < 0.5)).sum(axis=1)
    steps -= np.average(steps, axis=1, weights=counts)[:, None]
    spread = np.sqrt(np.average(steps**2, axis=1, weights=counts))
    evidence = np.abs((steps * sums).sum(axis=1)) / np.maximum(spread, 1e-12)
    best = np.sort(np.argsort(-evidence, kind="stable")[:_MOST_COLUMNS])
    rows, last = np.nonzero(cuts[best])
    return best[rows], np.column_stack([last, shares[best[rows], last] >= 0.5])


def stumps(parties: np.ndarray, splits: np.ndarray, rises: np.ndarray, gains: np.ndarray) -> Trees:
    """Trees of one split each, which add `rises` on the right."""
    trees = Trees.join([Trees.bare(1)] * len(parties))
    trees.party[:, 0], trees.split[:, 0], trees.value[:, 2], trees.gain[:, 0] = parties, splits, rises, gains
    return trees


def with_offsets(model: Arrays, offsets: list[float], first: int) -> Arrays:
    """A stored model that takes each offset from the records with a 1 in a column, from `first` on."""
    if not (count := len(offsets)):
        return model
    splits = np.zeros((count, 3), np.int64)
    splits[:, 0], splits[:, 2] = first + np.arange(count), True
    more = vars(stumps(np.zeros(count, np.int64), splits, -np.array(offsets), np.zeros(count)))
    more |= {"place": np.zeros((count, 3), np.int64), "cut": np.full((count, 3), 0.5, np.float32)}
    return model | {name: np.concatenate([model[name], array]) for name, array in more.items()}
