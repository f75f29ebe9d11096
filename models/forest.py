"""Trees that grow a whole level at a time from summed class counts, so no one needs all the records.

A forest is flat arrays over the nodes of all its trees, the roots first:

- `feature`, `cut`: a record goes left if its bin of that feature is at most `cut`. A leaf has feature -1.
- `left`: the left child; the right one is next to it.
- `open`: the nodes that the next level may split, and `sizes`, how many records each has.
- `counts`: (nodes, classes) training records, which only the coordinator has.
- `cuts`: (features, CUTS) the thresholds that give the bins.
"""

import numpy as np
from scipy import sparse

from ..common.files import Arrays
from .candidates import Plan
from .cuts import to_bins

_CELLS_AT_ONCE = 1 << 20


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


def descend(forest: Arrays, bins: np.ndarray, rows: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Follow records, by their `rows` of `bins`, from `nodes` down to the nodes that are not split."""
    nodes, moving = nodes.copy(), np.arange(len(nodes))
    while len(moving := moving[forest["feature"][nodes[moving]] >= 0]):
        at = nodes[moving]
        nodes[moving] = forest["left"][at] + (bins[rows[moving], forest["feature"][at]] > forest["cut"][at])
    return nodes


class Counter:
    """One site's labelled records, and where each stands in each tree."""

    def __init__(self, x: np.ndarray, y: np.ndarray, cuts: np.ndarray, plan: Plan, *, classes: int) -> None:
        self.level = 0
        self._bins, self._y, self._plan, self._classes = to_bins(x, cuts), y, plan, classes
        self._rows = np.tile(np.arange(len(x), dtype=np.int32), plan.trees)
        self._nodes = np.repeat(np.arange(plan.trees, dtype=np.int32), len(x))

    def count(self, forest: Arrays, level: int) -> np.ndarray:
        """(open nodes, classes, candidates + 1): the records that would go left, and last, all of them."""
        self.level, width = level, self._plan.candidates
        places = np.full(len(forest["feature"]), -1)
        places[forest["open"]] = np.arange(len(forest["open"]))
        nodes = descend(forest, self._bins, self._rows, self._nodes)
        still_open = places[nodes] >= 0
        self._rows, self._nodes = self._rows[still_open], nodes[still_open]

        features, cuts = self._plan.draw(forest, level)
        groups = places[self._nodes] * self._classes + self._y[self._rows]
        order, flat = np.argsort(groups, kind="stable"), self._bins.ravel()
        kind = np.int16 if len(self._y) < 2**15 else np.int32
        counts = np.zeros((len(forest["open"]) * self._classes, width + 1), kind)
        step = _CELLS_AT_ONCE // width + 1
        for start in range(0, len(order), step):
            part = order[start : start + step]
            own, group = groups[part] // self._classes, groups[part]
            cells = features[own] + self._rows[part, None].astype(np.intp) * self._bins.shape[1]
            goes_left = np.ones((len(part), width + 1), kind)
            goes_left[:, :width] = flat.take(cells) <= cuts[own]
            firsts = np.flatnonzero(np.diff(group, prepend=-1))
            adding = sparse.csr_array(
                (np.ones(len(part), kind), np.arange(len(part)), np.append(firsts, len(part)))
            )
            counts[group[firsts]] += adding @ goes_left
        return counts.reshape(-1, self._classes, width + 1)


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
    rows = np.flatnonzero(gains[np.arange(len(best)), best] > 1e-9)
    best, nodes, first = best[rows], forest["open"][rows], len(forest["feature"])

    children = np.stack([left[rows, :, best], right[rows, :, best]], axis=1).reshape(-1, counts.shape[1])
    grown = {
        name: np.concatenate([forest[name], new])
        for name, new in (_leaves(len(children)) | {"counts": children}).items()
    }
    features, cuts = plan.draw(forest, level)
    grown["counts"][forest["open"]] = whole[:, :, 0]
    grown["feature"][nodes], grown["cut"][nodes] = features[rows, best], cuts[rows, best]
    grown["left"][nodes] = first + 2 * np.arange(len(rows))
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
