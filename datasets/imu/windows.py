"""Samples at any times into windows at one rate."""

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .options import ImuOptions

# Linear interpolation onto a grid this much finer than the samples adds next to no aliases of its own.
_FINER = 4
_LOBES, _KAISER_BETA = 10, 5.0
_POINTS_AT_ONCE = 2**15
# A live sensor's noise changes some digit of some axis sooner than this.
_FROZEN_SECONDS = 1


def cut_windows(
    seconds: np.ndarray, values: np.ndarray, options: ImuOptions
) -> tuple[np.ndarray, np.ndarray, float]:
    """Slide a window along each stretch without a gap. If none fits, stretch the longest to fill one.

    Args:
        seconds: (samples,) strictly rising, two or more.
        values: (samples, axes), all finite.

    Returns:
        (n, axes, window samples) windows, (n,) the second at which each starts, and the seconds that the
        longest stretch lasts.
    """
    size, rate = options.window_samples(), options.rate
    hop = max(size - round(options.overlap_seconds * rate), 1)
    cuts = np.flatnonzero(np.diff(seconds) > options.gap_seconds * (1 + 1e-6)) + 1
    parts = list(zip(np.split(seconds, cuts), np.split(values, cuts), strict=True))
    windows, starts = [np.empty((0, values.shape[1], size))], [np.empty(0)]
    for times, part in parts:
        count = math.floor(_duration(times) * rate + 0.5)
        if count >= size:
            even = resample(times, part, count, 1 / rate)
            windows.append(sliding_window_view(even, size, axis=1)[:, ::hop].swapaxes(0, 1))
            starts.append(times[0] + np.arange(len(windows[-1])) * hop / rate)
    times, part = max(parts, key=lambda pair: _duration(pair[0]))
    longest = _duration(times)
    if len(windows) == 1 and longest * (1 + 1e-6) >= options.shortest_trial * options.window_seconds:
        windows.append(resample(times, part, size, (times[-1] - times[0]) / (size - 1))[None])
        starts.append(times[:1])
    return np.concatenate(windows, dtype=np.float32), np.concatenate(starts), longest


def frozen_windows(seconds: np.ndarray, values: np.ndarray, starts: np.ndarray, length: float) -> np.ndarray:
    """(n,) whether every axis stands still for half or more of the window at each of `starts`."""
    changes = np.flatnonzero(np.diff(values, axis=0).any(axis=1)) + 1
    first, last = np.append(0, changes), np.append(changes, len(values)) - 1
    frozen = seconds[last] - seconds[first] >= min(_FROZEN_SECONDS, length / 2)
    so_far = np.append(0, np.cumsum(np.diff(seconds) * np.repeat(frozen, last - first + 1)[:-1]))
    return np.interp(starts + length, seconds, so_far) - np.interp(starts, seconds, so_far) >= length / 2


def _duration(times: np.ndarray) -> float:
    """Each sample counts for one step, so 500 samples at 50 Hz last 10 seconds."""
    return float(times[-1] - times[0]) * len(times) / max(len(times) - 1, 1)


def resample(times: np.ndarray, values: np.ndarray, count: int, step: float) -> np.ndarray:
    """(axes, count) values `step` seconds apart, without the frequencies that so slow a rate would alias."""
    ratio = step * len(times) / _duration(times)
    factor = math.ceil(_FINER * ratio) if ratio > 1.02 else 1
    taps, last = _low_pass(factor), (count - 1) * factor
    even, block = np.empty((values.shape[1], count)), max(_POINTS_AT_ONCE // factor, 8 * _LOBES)
    for start in range(0, count, block):
        end = min(start + block, count)
        places = np.arange(start * factor, (end - 1) * factor + len(taps)) - len(taps) // 2
        if places[0] < 0 or places[-1] > last:  # mirrored at the ends
            places = last - np.abs(places % max(2 * last, 1) - last)
        grid = times[0] + places * (step / factor)
        low, high = np.searchsorted(times, [grid.min(), grid.max()])
        near = slice(max(low - 1, 0), high + 1)
        fine = np.stack([np.interp(grid, times[near], axis) for axis in values[near].T])
        even[:, start:end] = np.einsum(
            "ast,t", sliding_window_view(fine, len(taps), axis=1)[:, ::factor], taps
        )
    return even


@lru_cache(maxsize=8)
def _low_pass(factor: int) -> np.ndarray:
    """The filter of SciPy's `resample_poly`, whose import takes most of a second."""
    if factor == 1:
        return np.ones(1)
    places = np.arange(-_LOBES * factor, _LOBES * factor + 1)
    taps = np.sinc(places / factor) * np.kaiser(len(places), _KAISER_BETA)
    return np.asarray(taps / taps.sum())
