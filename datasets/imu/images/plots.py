"""The plots of Ngo et al. (2022), from (..., samples) signals to (..., height, width) in [0, 1]."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_FRAME_SECONDS = 2
_FRAMES = 64
_QUIETEST_DB, _LOUDEST_DB = -60, 20
_POINCARE_CELLS = 64


def distances(signals: np.ndarray, *, dimension: int, delay: int) -> np.ndarray:
    """(..., points, points) Euclidean distances between the points of a delay embedding."""
    points = signals.shape[-1] - (dimension - 1) * delay
    squares = signals[..., :, None] - signals[..., None, :]
    if dimension == 1:
        return np.abs(squares, out=squares)
    np.square(squares, out=squares)
    total = squares[..., :points, :points].copy()
    for start in range(delay, dimension * delay, delay):
        total += squares[..., start : start + points, start : start + points]
    return np.sqrt(total, out=total)


def recurrence(signals: np.ndarray, *, dimension: int, delay: int, threshold: float | None) -> np.ndarray:
    """1 where two points are closer than `threshold`; without one, 1 / (1 + their distance)."""
    apart = distances(signals, dimension=dimension, delay=delay)
    if threshold is not None:
        return (apart < threshold).astype(signals.dtype)
    apart += 1
    return np.reciprocal(apart, out=apart)


def fold(plots: np.ndarray) -> np.ndarray:
    """(..., ceil(n / 2), n): the lower triangle, its tip turned half round into the corner it leaves free."""
    n = plots.shape[-1]
    below = np.tri(n, k=-1, dtype=bool)[n // 2 :]
    return np.where(below, plots[..., n // 2 :, :], plots[..., ::-1, ::-1][..., n // 2 :, :])


def mel(signals: np.ndarray, *, bands: int, rate: float) -> np.ndarray:
    """(..., bands, frames) power in decibels, the highest band in the first row."""
    samples = signals.shape[-1]
    length = min(max(round(_FRAME_SECONDS * rate), 8), samples // 2)
    frames = sliding_window_view(signals, length, axis=-1)[..., :: max((samples - length) // _FRAMES, 1), :]
    taper = np.hanning(length)
    padded = max(length, 8 * bands)  # so that no band falls between two frequencies
    power = np.abs(np.fft.rfft(frames * (taper / taper.sum()), padded)) ** 2
    filters = _mel_filters(np.fft.rfftfreq(padded, 1 / rate), bands)
    decibels = 10 * np.log10(filters[::-1] @ power.swapaxes(-1, -2) + 1e-30)
    return np.clip((decibels - _QUIETEST_DB) / (_LOUDEST_DB - _QUIETEST_DB), 0, 1)


def _mel_filters(hertz: np.ndarray, bands: int) -> np.ndarray:
    """(bands, frequencies) triangles of unit sum, evenly spaced in mels."""
    mels = np.log1p(hertz / 700)
    place = mels / mels[-1] * (bands + 1)
    filters = np.maximum(1 - np.abs(place - np.arange(1, bands + 1)[:, None]), 0)
    return filters / filters.sum(axis=1, keepdims=True)


def poincare(signals: np.ndarray, *, coarse_graining: int) -> np.ndarray:
    """Each mean of `coarse_graining` samples (rightwards) against the next (upwards), denser being brighter.

    The scale is nearly linear within 2 of the centre and tightens beyond, so that every point is drawn.
    """
    cells, count = _POINCARE_CELLS, signals.shape[-1] // coarse_graining
    means = signals[..., : count * coarse_graining].reshape(-1, count, coarse_graining).mean(axis=-1)
    cell = np.minimum((np.tanh(means / 3) + 1) * (cells / 2), cells - 1).astype(np.int64)
    pixel = (np.arange(len(cell))[:, None] * cells + cells - 1 - cell[:, 1:]) * cells + cell[:, :-1]
    hits = np.bincount(pixel.ravel(), minlength=len(cell) * cells**2)
    return (hits / (hits + 1)).reshape(*signals.shape[:-1], cells, cells)
