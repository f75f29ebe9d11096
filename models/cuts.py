"""The thresholds at which trees may split, found from histograms that add up over sites."""

import numpy as np

CUTS = 127
# The quantiles that become cuts. They crowd towards the tails, where neighbouring values are far apart.
LEVELS = 0.5 - 0.499 * np.cos(np.linspace(0, np.pi, CUTS))
_REFINED_LEVELS = 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, 251)[1:])
_CELLS_AT_ONCE = 1 << 15


def count_values(x: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(features, n) for (features, n) rising edges: values up to each edge and above the one before.

    A missing value is not counted, and one above the last edge counts for that edge.
    """
    columns = _transposed(x)
    columns.sort(axis=1)
    below = np.array([own.searchsorted(ends, "right") for own, ends in zip(columns, edges, strict=True)])
    below[:, -1] = len(x) - np.count_nonzero(np.isnan(x), axis=0)
    return np.diff(below, axis=1, prepend=0)


def _transposed(x: np.ndarray) -> np.ndarray:
    """A copy of `x.T`, made a few records at a time, which is several times faster than at once."""
    columns = np.empty(x.shape[::-1], x.dtype)
    for start in range(0, len(x), 128):
        columns[:, start : start + 128] = x[start : start + 128].T
    return columns


def to_bins(x: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """(n, features) how many of its feature's cuts a value is above. A missing value is above them all."""
    if x.shape[1] != len(cuts):
        raise ValueError(f"the records have {x.shape[1]} features, and the cuts are for {len(cuts)}")
    depth, bins = cuts.shape[1].bit_length(), np.empty(x.shape, np.uint8)
    # A binary search of all values at once, in blocks that stay in the processor's cache.
    rows = max(min(len(x), 1024), 1)
    columns = _CELLS_AT_ONCE // rows
    for first in range(0, len(cuts), columns):
        own = cuts[first : first + columns]
        table = np.full((len(own), 1 << depth), np.inf, np.result_type(x, cuts, np.float32))
        table[:, : own.shape[1]] = own
        flat, starts = table.ravel(), np.arange(len(own)) << depth
        for start in range(0, len(x), rows):
            block = np.s_[start : start + rows, first : first + columns]
            values = np.ascontiguousarray(x[block])
            places, found = np.tile(starts, (len(values), 1)), np.zeros(values.shape, np.uint8)
            for step in (1 << power for power in reversed(range(depth))):
                above = ~(values <= flat[step - 1 :].take(places, mode="clip"))
                found += (further := above.view(np.uint8) * np.uint8(step))
                places += further
            bins[block] = np.minimum(found, own.shape[1])
    return bins


def refine(edges: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """New edges that are dense where the counts are high, as if each bin were evenly filled."""
    refined = np.empty((len(edges), len(_REFINED_LEVELS)), np.float32)
    for row, own, below in zip(refined, edges, np.cumsum(counts, axis=1), strict=True):
        wanted = _REFINED_LEVELS * below[-1]
        place = below.searchsorted(wanted)
        before = np.maximum(place - 1, 0)
        share = (wanted - below[before]) / np.maximum(below[place] - below[before], 1)
        row[:] = own[before] + share.clip(0, 1) * (own[place] - own[before])
    return np.sort(refined, axis=1)


def quantile_cuts(edges: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(features, CUTS) the first edges at or below which the `LEVELS` of the values lie."""
    below = np.cumsum(counts, axis=1)
    places = np.stack([own.searchsorted(LEVELS * own[-1]) for own in below])
    return np.take_along_axis(edges, places, axis=1)
