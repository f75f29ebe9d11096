"""Trees that grow a whole level at a time from summed class counts, so no one needs all the records.

A forest is flat arrays over the nodes of all its trees, the roots first:

- `feature`, `cut`: a record goes left if its bin of that feature is at most `cut`. A leaf has feature -1.
- `left`: the left child; the right one is next to it.
- `open`: the nodes that the next level may split, and `sizes`, how many records each has.
- `counts`: (nodes, classes) training records, which only the coordinator has.
- `cuts`: (features, CUTS) the thresholds that give the bins.
"""

import numpy as np

from ..common.files import Arrays
from .candidates import Candidates, Plan
from .cuts import to_bins

_CELLS_AT_ONCE = 1 << 20
_CELLS_IN_CACHE = 1 << 16
_MOST_IN_A_BYTE = 255


def plant(cuts: np.ndarray, *, trees: int, classes: int, records: int) -> Arrays:
    """A forest of bare roots."""
    return {
        "cuts": cuts,
        "open": np.arange(trees, dtype=np.int32),
        "sizes": np.full(trees, records, np.int32),
        "counts": np.zeros((trees, classes), np.int64),
    } | _leaves(trees)


def _leaves(count: int) -> Arrays:
    return {
        "feature": np.full(count, -1, np.int32),
        "cut": np.zeros(count, np.uint8),
        "left": np.zeros(count, np.int32),
    }


def split(forest: Arrays, feature: np.ndarray, cut: np.ndarray) -> Arrays:
    """`feature`, `cut` and `left` once each open node has its own. With feature -1 it stays a leaf."""
    rows, first = np.flatnonzero(feature >= 0), len(forest["feature"])
    grown = {name: np.concatenate([forest[name], new]) for name, new in _leaves(2 * len(rows)).items()}
    nodes = forest["open"][rows]
    grown["feature"][nodes], grown["cut"][nodes] = feature[rows], cut[rows]
    grown["left"][nodes] = first + 2 * np.arange(len(rows))
    return grown


def descend(forest: Arrays, bins: np.ndarray, rows: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Follow records, by their `rows` of `bins`, from `nodes` down to the nodes that are not split."""
    nodes, moving = nodes.astype(np.intp), np.arange(len(nodes))
    at, features = nodes, forest["feature"].take(nodes)
    while len(inner := np.flatnonzero(features >= 0)):
        moving, at, rows, features = (own.take(inner) for own in (moving, at, rows, features))
        at = forest["left"].take(at) + (bins[rows, features] > forest["cut"].take(at))
        nodes[moving], features = at, forest["feature"].take(at)
    return nodes


class Counter:
    """One site's labelled records, and where each stands in each tree."""

    def __init__(self, x: np.ndarray, y: np.ndarray, cuts: np.ndarray, plan: Plan, *, classes: int) -> None:
        self.level = 0
        self._bins, self._y, self._plan, self._classes = to_bins(x, cuts), y, plan, classes
        if plan.random:
            # A node's records all look at the same few features, so each feature's bins lie together.
            self._bins = np.asfortranarray(self._bins)
        self._rows = np.tile(np.arange(len(x), dtype=np.int32), plan.trees)
        self._nodes = np.repeat(np.arange(plan.trees, dtype=np.int32), len(x))

    def count(self, forest: Arrays, level: int) -> np.ndarray:
        """(open nodes, classes, candidates + 1): the records that would go left, and last, all of them."""
        self.level, width, classes = level, self._plan.candidates, self._classes
        places = np.full(len(forest["feature"]), -1, np.int32)
        places[forest["open"]] = np.arange(len(forest["open"]))
        own = places.take(descend(forest, self._bins, self._rows, self._nodes)).astype(np.int64)
        # In order of node and class. The records in leaves come first, and are dropped.
        keys = np.sort((own * classes + self._y.take(self._rows)) << 32 | self._rows)
        keys = keys[keys.searchsorted(0) :]
        groups, self._rows = keys >> 32, keys.astype(np.int32)
        own = groups // classes
        self._nodes = forest["open"].take(own)

        candidates = self._plan.draw(forest, level)
        kind = np.int16 if len(self._y) < 2**15 else np.int32
        counts = np.zeros((len(forest["open"]) * classes, width + 1), kind)
        step = max(_CELLS_IN_CACHE // width, 32)
        for start in range(0, len(keys), step):
            part = slice(start, start + step)
            _add_rows(counts, groups[part], self._goes_left(candidates, own[part], self._rows[part]))
        return counts.reshape(-1, classes, width + 1)

    def _goes_left(self, candidates: Candidates, nodes: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """For each record, whether it goes left at each candidate of its node; then True, to whole words."""
        (features, cuts), width = candidates, self._plan.candidates
        if self._plan.random is None:
            values, limits = self._bins.take(rows, axis=0).take(features[0], axis=1), cuts[0]
        else:
            cells = (features[nodes[0] : nodes[-1] + 1] * len(self._bins)).take(nodes - nodes[0], axis=0)
            cells += rows.astype(np.intp)[:, None]
            values, limits = self._bins.ravel("F").take(cells), cuts.take(nodes, axis=0)
        goes_left = np.ones((len(rows), width // 8 * 8 + 8), bool)
        goes_left[:, :width] = values <= limits
        return goes_left


def _add_rows(counts: np.ndarray, groups: np.ndarray, flags: np.ndarray) -> None:
    """Add each row of `flags` to the row of `counts` that its group names. The groups are sorted.

    Eight flags are added at once, as one word, in runs so short that no byte carries into the next.
    """
    begins = np.ones(len(groups), bool)
    np.not_equal(groups[1:], groups[:-1], out=begins[1:])
    firsts = np.flatnonzero(begins)
    if is_long := (groups[_MOST_IN_A_BYTE:] == groups[:-_MOST_IN_A_BYTE]).any():
        begins[::_MOST_IN_A_BYTE] = True
    runs = np.flatnonzero(begins) if is_long else firsts
    sums = np.add.reduceat(flags.view(np.uint64), runs).view(np.uint8)[:, : counts.shape[1]]
    if is_long:
        sums = np.add.reduceat(sums, runs.searchsorted(firsts), dtype=counts.dtype)
    # Only the first group can have begun in an earlier call.
    earlier = counts[groups[0]].copy()
    counts[groups.take(firsts)] = sums
    counts[groups[0]] += earlier


def grow(forest: Arrays, counts: np.ndarray, plan: Plan, level: int, *, weights: np.ndarray) -> Arrays:
    """Split each open node by its best candidate, given the sum of the sites' `Counter.count`.

    Extra trees lower the Gini impurity and ID3 the entropy, with each class weighed by `weights`.
    """
    whole, left = counts[:, :, -1:], counts[:, :, :-1]
    right = whole - left
    impurity = _entropy if plan.random is None else _gini
    scale = weights[:, None]
    gains = impurity(whole * scale) - impurity(left * scale) - impurity(right * scale)
    gains[np.minimum(left.sum(axis=1), right.sum(axis=1)) < plan.min_leaf] = 0
    best = gains.argmax(axis=1)
    nodes, first = np.arange(len(best)), len(forest["feature"])
    is_split = gains[nodes, best] > 1e-9
    features, cuts = plan.draw(forest, level)
    grown = split(forest, np.where(is_split, features[nodes, best], -1), cuts[nodes, best])

    rows, best = nodes[is_split], best[is_split]
    children = np.stack([left[rows, :, best], right[rows, :, best]], axis=1).reshape(-1, counts.shape[1])
    grown["counts"] = np.concatenate([forest["counts"], children])
    grown["counts"][forest["open"]] = whole[:, :, 0]
    splittable = (children.sum(axis=1) >= 2 * plan.min_leaf) & (np.count_nonzero(children, axis=1) > 1)
    return (
        forest
        | grown
        | {
            "open": (first + np.flatnonzero(splittable)).astype(np.int32),
            "sizes": children.sum(axis=1)[splittable].astype(np.int32),
        }
    )


def _gini(counts: np.ndarray) -> np.ndarray:
    """Impurity times the number of records, with the classes on axis 1."""
    total = counts.sum(axis=1)
    return total - (counts**2).sum(axis=1) / np.maximum(total, 1e-12)


def _entropy(counts: np.ndarray) -> np.ndarray:
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-12)
    return -(counts * np.log2(np.maximum(shares, 1e-300))).sum(axis=1)


def finish(forest: Arrays, *, trees: int, weights: np.ndarray) -> Arrays:
    """The model: the structure, and each node's class `shares` in place of its counts."""
    weighted = forest["counts"] * weights
    shares = (weighted / np.maximum(weighted.sum(axis=1, keepdims=True), 1e-12)).astype(np.float32)
    return {name: forest[name] for name in ("cuts", "feature", "cut", "left")} | {
        "shares": shares,
        "trees": np.array(trees),
    }


def class_scores(model: Arrays, x: np.ndarray) -> np.ndarray:
    """(n, classes) the mean over the trees of the class shares in each record's leaf."""
    bins, trees = to_bins(x, model["cuts"]), int(model["trees"])
    scores, step = np.empty((len(x), model["shares"].shape[1])), _CELLS_AT_ONCE // trees + 1
    for start in range(0, len(x), step):
        rows = np.arange(start, min(start + step, len(x)))
        leaves = descend(model, bins, np.tile(rows, trees), np.repeat(np.arange(trees), len(rows)))
        scores[rows] = model["shares"][leaves].reshape(trees, len(rows), -1).mean(axis=0, dtype=np.float64)
    return scores


def importances(forest: Arrays, weights: np.ndarray) -> np.ndarray:
    """(features,) each feature's share of the decrease in Gini impurity over all splits."""
    impurity, inner = _gini(forest["counts"] * weights), np.flatnonzero(forest["feature"] >= 0)
    left = forest["left"][inner]
    decrease = np.maximum(impurity[inner] - impurity[left] - impurity[left + 1], 0)
    totals = np.bincount(forest["feature"][inner], decrease, minlength=len(forest["cuts"]))
    return totals / max(totals.sum(), 1e-12)
