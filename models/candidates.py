"""The candidate splits of a level of trees, which every site works out alike from the run's seed."""

from dataclasses import dataclass

import numpy as np

from ..common.files import Arrays
from ..common.seeds import derive_seed
from ..protocol.settings.forest import TreeSettings
from .cuts import CUTS, LEVELS

# The entries of a forest (see `forest`) that sites get.
STRUCTURE = ("cuts", "feature", "cut", "left", "open", "sizes")

_ID3_CUTS = LEVELS.searchsorted(np.arange(1, 8) / 8).astype(np.uint8)
# With few features, the splits above a node narrow most of them, so the draw has to heed those splits.
_NARROW = 128

Candidates = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Plan:
    """How candidates are made. `random` is None for ID3, which tries every feature at 7 quantiles."""

    seed: int
    features: int
    trees: int
    random: int | None
    min_leaf: int

    @classmethod
    def of(cls, settings: TreeSettings, *, features: int, id3: bool) -> "Plan":
        """The plan that a run's settings stand for."""
        random = None if id3 else settings.candidates or max(round(features**0.5), 4)
        return cls(settings.seed, features, 1 if id3 else settings.trees, random, settings.min_leaf)

    @property
    def candidates(self) -> int:
        """How many splits each node tries."""
        return self.random or self.features * len(_ID3_CUTS)

    def draw(self, forest: Arrays, level: int) -> Candidates:
        """The (open nodes, candidates) features and cuts of a level."""
        shape = len(forest["open"]), self.candidates
        if self.random is None:
            features = np.repeat(np.arange(self.features), len(_ID3_CUTS))
            return np.broadcast_to(features, shape), np.broadcast_to(np.tile(_ID3_CUTS, self.features), shape)
        # The sites of a simulation all ask for the same level, one after another.
        earlier = _last_draw.get((self, level))
        heeded = STRUCTURE if self.features <= _NARROW else ("cuts", "sizes")
        if not (earlier and all(_same(earlier[0][name], forest[name]) for name in heeded)):
            _last_draw.clear()
            earlier = _last_draw[self, level] = forest, self._random(forest, level, shape)
        return earlier[1]

    def _random(self, forest: Arrays, level: int, shape: tuple[int, int]) -> Candidates:
        """Extra trees draw a threshold evenly between a node's extremes (Geurts et al. 2006).

        Nobody knows those here, so the range is the one that as many records as the node has would be
        expected to span, going by the feature's quantiles, less room for a leaf at each end.
        """
        # NumPy keeps this generator's stream fixed, so sites with other versions agree.
        rng = np.random.RandomState(derive_seed(self.seed, "splits", level) % 2**32)
        features, fractions = rng.randint(self.features, size=shape, dtype=np.int32), rng.random_sample(shape)
        start, end = np.zeros((shape[0], 1)), np.ones((shape[0], 1))
        if self.features <= _NARROW:
            bounds = np.concatenate([[0], LEVELS, [1]])
            low, high = (
                np.take_along_axis(limit, features, axis=1) for limit in _ranges(forest, self.features)
            )
            start, end = bounds[low], bounds[high + 1]
        room = (end - start) * np.minimum(self.min_leaf / (forest["sizes"][:, None] + 1), 0.5)
        first = LEVELS.searchsorted(start + room).clip(max=CUTS - 1).astype(np.int32)
        last = (LEVELS.searchsorted(end - room) - 1).clip(min=first).astype(np.int32)

        cuts, rows = forest["cuts"].ravel(), features * CUTS
        lowest = cuts.take(rows + first)
        wanted = lowest + fractions * (cuts.take(rows + np.minimum(last + 1, CUTS - 1)) - lowest)
        chosen = np.broadcast_to(first, shape)
        for step in (1 << power for power in reversed(range(CUTS.bit_length()))):
            further = np.minimum(chosen + step, last)
            chosen = np.where(cuts.take(rows + further) <= wanted, further, chosen)
        return features.astype(np.intp), chosen.astype(np.uint8)


_last_draw: dict[tuple[Plan, int], tuple[Arrays, Candidates]] = {}


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether they are equal, which two views of the same memory are without a look."""
    return one.__array_interface__ == other.__array_interface__ or np.array_equal(one, other)


def _ranges(forest: Arrays, features: int) -> tuple[np.ndarray, np.ndarray]:
    """(open nodes, features) the lowest and the highest bin that the splits above a node let through."""
    inner = np.flatnonzero(forest["feature"] >= 0)
    parents = np.full(len(forest["feature"]), -1)
    parents[forest["left"][inner]] = parents[forest["left"][inner] + 1] = inner
    nodes, rows = forest["open"], np.arange(len(forest["open"]))
    low, high = np.zeros((len(nodes), features), np.int32), np.full((len(nodes), features), CUTS, np.int32)
    while (deeper := parents[nodes] >= 0).any():
        nodes, rows = nodes[deeper], rows[deeper]
        above = parents[nodes]
        is_left, cut, cell = (
            nodes == forest["left"][above],
            forest["cut"][above],
            (rows, forest["feature"][above]),
        )
        high[cell] = np.where(is_left, np.minimum(high[cell], cut), high[cell])
        low[cell] = np.where(is_left, low[cell], np.maximum(low[cell], cut + 1))
        nodes = above
    return low, high
