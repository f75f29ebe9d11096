"""Gradient-boosted trees from histograms, in pieces that parties with different columns can each run.

Gradients are integers, so a histogram is the same whether or not it was summed under encryption.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from ..common.files import Arrays

LEAF = -1
# As in XGBoost: the penalty on a leaf's value, and the least sum of hessians in a child.
_LAMBDA, _LEAST_COVER = 1.0, 1.0
_ONE = 1 << 16


class Columns:
    """One party's training columns, each cut into at most `bins` bins. Missing values have one more."""

    def __init__(self, x: np.ndarray, bins: int) -> None:
        self.size = bins + 1
        self.cuts = np.full((x.shape[1], bins), np.inf, np.float32)
        self.bins = np.full(x.shape[::-1], bins, np.uint8)
        for cuts, own, column in zip(self.cuts, self.bins, x.T, strict=True):
            known = ~np.isnan(column)
            values = np.unique(column[known])
            if len(values) > bins:
                values = np.unique(
                    np.quantile(column[known], np.arange(1, bins + 1) / bins, method="inverted_cdf")
                )
            cuts[: max(len(values) - 1, 0)] = values[:-1]
            own[known] = cuts.searchsorted(column[known])

    def goes_left(self, split: np.ndarray) -> np.ndarray:
        """(rows,) for a split: its column, the last bin on the left, and whether missing values go left."""
        own = self.bins[split[0]]
        return np.where(own == self.size - 1, bool(split[2]), own <= split[1])

    def histogram(self, rows: np.ndarray, columns: np.ndarray, packed: np.ndarray) -> np.ndarray:
        """(columns, size) the sum of the `packed` gradients of the rows in a mask, by bin."""
        places = self.bins[np.ix_(columns, rows)] + self.size * np.arange(len(columns))[:, None]
        sums = np.zeros(len(columns) * self.size, np.int64)
        np.add.at(sums, places.ravel(), np.tile(packed[rows], len(columns)))
        return sums.reshape(len(columns), self.size)


def sends_left(values: np.ndarray, threshold: float, missing_left: bool) -> np.ndarray:
    """Where raw values go at a split. It agrees with `Columns.goes_left` on the training records."""
    return np.where(np.isnan(values), missing_left, values <= threshold)


def smaller(rows: np.ndarray, left: np.ndarray) -> np.ndarray:
    """The smaller child of a node. Only it is summed; the other's histogram is the parent's less this one."""
    return rows & left if 2 * (rows & left).sum() <= rows.sum() else rows & ~left


@dataclass(frozen=True)
class Packing:
    """A gradient and a hessian in one integer, with room for their sums over `rows` records."""

    rows: int

    @property
    def _shift(self) -> int:
        return (self.rows * self._one // 4).bit_length()

    @property
    def _one(self) -> int:
        return min(_ONE, (1 << 30) >> self.rows.bit_length())

    @property
    def bits(self) -> int:
        """The size of a signed sum."""
        return self._shift + (self.rows * self._one).bit_length() + 2

    def pack(self, gradients: np.ndarray, hessians: np.ndarray) -> np.ndarray:
        """For (rows,) gradients from -1 to 1 and hessians from 0 to 1/4."""
        first, second = (np.rint(values * self._one).astype(np.int64) for values in (gradients, hessians))
        return (first << self._shift) + second

    def unpack(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums of gradients and of hessians."""
        return (sums >> self._shift) / self._one, (sums & ((1 << self._shift) - 1)) / self._one


def best_split(histogram: np.ndarray, packing: Packing) -> tuple[float, int, int, bool]:
    """The gain, row, bin and side for missing values of the best split in a (columns, size) histogram."""
    known = np.cumsum(histogram[:, :-1], axis=1)
    left = np.stack([known, known + histogram[:, -1:]], axis=2)
    whole = histogram.sum(axis=1)[:, None, None]
    (g_left, h_left), (g_right, h_right), (g, h) = map(packing.unpack, (left, whole - left, whole))
    gains = g_left**2 / (h_left + _LAMBDA) + g_right**2 / (h_right + _LAMBDA) - g**2 / (h + _LAMBDA)
    gains[np.minimum(h_left, h_right) < _LEAST_COVER] = 0
    row, last, missing_left = np.unravel_index(gains.argmax(), gains.shape)
    return float(gains[row, last, missing_left]), int(row), int(last), bool(missing_left)


def leaf_value(gradient: float, hessian: float) -> float:
    """The Newton step of a leaf."""
    return -gradient / (hessian + _LAMBDA)


@dataclass(frozen=True)
class Trees:
    """Arrays of (trees, nodes), where node i has the children 2i + 1 and 2i + 2.

    Attributes:
        party: Who owns the split: 0 for the guest, then the hosts; `LEAF` where there is none.
        split: (trees, nodes, 3) the owner's column, its last bin on the left, and whether missing goes left.
        value: What a record that ends here adds to its margin.
        cover: The sum of the hessians of the node's training records.
    """

    party: np.ndarray
    split: np.ndarray
    value: np.ndarray
    cover: np.ndarray
    gain: np.ndarray

    @classmethod
    def bare(cls, depth: int) -> "Trees":
        """One tree with no splits yet."""
        shape = 1, 2 ** (depth + 1) - 1
        return cls(np.full(shape, LEAF), np.zeros((*shape, 3), np.int64), *np.zeros((3, *shape)))

    @classmethod
    def join(cls, parts: list["Trees"]) -> "Trees":
        """All the parts' trees."""
        return cls(*(np.concatenate([getattr(part, item.name) for part in parts]) for item in fields(cls)))

    @classmethod
    def of(cls, model: Arrays) -> "Trees":
        """From a model that holds `vars(trees)`."""
        return cls(*(model[item.name] for item in fields(cls)))


# Given (questions, 2) trees and nodes and (questions, records) masks, says which of those records go left.
Router = Callable[[np.ndarray, np.ndarray], np.ndarray]


def margins(trees: Trees, records: int, route: Router) -> np.ndarray:
    """(records,) the sum of the leaves. It asks once a level, and only about a record's own path."""
    at = np.zeros((len(trees.party), records), np.int64)
    inner = trees.party != LEAF
    for level in range(inner.shape[1].bit_length() - 1):
        nodes = np.argwhere(inner)
        nodes = nodes[(nodes[:, 1] + 1) >> level == 1]
        rows = at[nodes[:, 0]] == nodes[:, 1:]
        for (tree, node), own, left in zip(nodes, rows, route(nodes, rows), strict=True):
            at[tree, own] = 2 * node + 2 - left[own]
    return np.take_along_axis(trees.value, at, axis=1).sum(axis=0)
