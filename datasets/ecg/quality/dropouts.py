"""Drop-outs: samples that a loose contact or a lost packet left out, or replaced with zero or a rail."""

import numpy as np

from ..filters import akima
from ..running import running_max

LONGEST_SECONDS = 0.05
_ALWAYS_SAMPLES = 3
_NEAR = np.arange(4)
_SLOW_HZ = 200
_JUMP = 6  # times the largest step beside it
_LEAST_SHARE = 0.1  # of the signal's height


def runs(marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and stops of the runs of true values."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return edges[::2], edges[1::2]


def within(starts: np.ndarray, stops: np.ndarray, length: int) -> np.ndarray:
    """(length,) true from each start to its stop, for some of `runs`."""
    edges = np.concatenate([[0], np.column_stack([starts, stops]).ravel(), [length]])
    return np.repeat(np.arange(len(edges) - 1) % 2 == 1, np.diff(edges))


def longest(rate: float) -> int:
    """The most samples that a drop-out has; more make a gap."""
    return max(round(LONGEST_SECONDS * rate), _ALWAYS_SAMPLES)


def stand_ins(signal: np.ndarray, rate: float) -> np.ndarray:
    """(samples,) where a finite signal jumps to zero or to its extreme, stays a moment and jumps back."""
    found = np.zeros(len(signal), bool)
    lowest, highest = signal.min(), signal.max()
    # These samples span no more than the others of any value do.
    few = signal[:: len(signal) // 2048 + 1]
    few = few[(few != lowest) & (few != highest) & (few != 0)]
    for value in dict.fromkeys((lowest, highest, 0.0)):
        if not len(places := np.flatnonzero(held := signal == value)):
            continue
        breaks = np.ones(len(places) + 1, bool)
        breaks[1:-1] = places[1:] - places[:-1] > 1
        starts, stops = places[breaks[:-1]], places[breaks[1:]] + 1
        inside = (stops - starts <= longest(rate)) & (starts > 0) & (stops < len(signal))
        if not inside.any():
            continue
        starts, stops = starts[inside], stops[inside]
        sides = signal.take(np.array([starts - 1 - _NEAR[:, None], stops + _NEAR[:, None]]), mode="clip")
        before, after = sides[:, 0] - value
        jump = np.where(before * after > 0, np.minimum(np.abs(before), np.abs(after)), 0)
        steps = np.abs(sides[:, 1:] - sides[:, :-1]) * ((sides[:, 1:] != value) & (sides[:, :-1] != value))
        sudden = jump > _JUMP * steps.max(axis=(0, 1))
        # At a slow rate the tip of an R wave is as sudden, so there an extreme must lie far out.
        sudden &= value == 0 or (rate > _SLOW_HZ and len(starts) > 2)
        if len(few) and not _is_far(value, few) and not (jump[sudden] > _LEAST_SHARE * np.ptp(few)).any():
            continue
        if not len(others := signal[~held & ~found]):
            continue
        far = _is_far(value, others)
        sudden &= jump > _LEAST_SHARE * np.ptp(others)
        # A value that mostly comes suddenly is a stand-in on the steep flanks of a beat too.
        lost = sudden | (far or (sudden.sum() > 2 and sudden.mean() > 0.4))
        found |= within(starts[lost], stops[lost], len(signal))
    return found


def _is_far(value: float, others: np.ndarray) -> bool:
    low, high = others.min(), others.max()
    return bool(max(low - value, value - high) > high - low)


def bridged(signal: np.ndarray, missing: np.ndarray, short: np.ndarray) -> np.ndarray:
    """Fill the `missing` samples: the `short` ones along a curve, and the others along straight lines."""
    filled, known = signal.copy(), np.flatnonzero(~missing)
    filled[missing] = np.interp(np.flatnonzero(missing), known, signal[known])
    near = np.flatnonzero(running_max(short, 9) & ~missing)
    if len(near) > 3:
        filled[short] = akima(near, signal[near], np.flatnonzero(short))
    return filled
