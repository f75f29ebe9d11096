"""The thresholds at which trees may split, found from histograms that add up over sites."""

import numpy as np

CUTS = 127
# The quantiles that become cuts. They crowd towards the tails, where neighbouring values are far apart.
LEVELS = 0.5 - 0.499 * np.cos(np.linspace(0, np.pi, CUTS))
_REFINED_LEVELS = 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, 251)[1:])


def count_values(x: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(features, n) for (features, n) rising edges: values up to each edge and above the one before.

    A missing value is not counted, and one above the last edge counts for that edge.
    """
    features, size = edges.shape
    places = np.minimum(to_bins(x, edges), size - 1) + size * np.arange(features)
    return np.bincount(places[~np.isnan(x)], minlength=features * size).reshape(features, size)


def to_bins(x: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """(n, features) how many of its feature's cuts a value is above. A missing value is above them all."""
    bins = np.empty(x.shape[::-1], np.uint8)
    for row, own, column in zip(bins, cuts, np.ascontiguousarray(x.T), strict=True):
        row[:] = own.searchsorted(column)
    return np.ascontiguousarray(bins.T)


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
