"""Drop-outs: samples that a loose contact or a lost packet left out, or replaced with zero or a rail."""

import numpy as np

LONGEST_SECONDS = 0.05
_ALWAYS_SAMPLES = 3
_NEAR = np.arange(1, 4)
_SLOW_HZ = 200
_JUMP = 6  # times the largest step beside it
_LEAST_SHARE = 0.1  # of the signal's height


def runs(marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and stops of the runs of true values."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    return edges[::2], edges[1::2]


def within(starts: np.ndarray, stops: np.ndarray, length: int) -> np.ndarray:
    """(length,) true from each start to its stop."""
    steps = np.bincount(starts, minlength=length + 1) - np.bincount(stops, minlength=length + 1)
    return np.asarray(np.cumsum(steps[:length]) > 0)


def longest(rate: float) -> int:
    """The most samples that a drop-out has; more make a gap."""
    return max(round(LONGEST_SECONDS * rate), _ALWAYS_SAMPLES)


def stand_ins(signal: np.ndarray, rate: float) -> np.ndarray:
    """(samples,) where a finite signal jumps to zero or to its extreme, stays a moment and jumps back."""
    found = np.zeros(len(signal), bool)
    for value in dict.fromkeys((signal.min(), signal.max(), 0.0)):
        starts, stops = runs(held := signal == value)
        inside = (stops - starts <= longest(rate)) & (starts > 0) & (stops < len(signal))
        if not inside.any():
            continue
        starts, stops = starts[inside], stops[inside]
        before, after = signal[starts - 1] - value, signal[stops] - value
        jump = np.where(before * after > 0, np.minimum(np.abs(before), np.abs(after)), 0)
        others = signal[~held & ~found]
        if not len(others):
            continue
        steps = np.pad(np.where(held[1:] | held[:-1], 0, np.abs(np.diff(signal))), len(_NEAR) + 1)
        beside = np.maximum(steps[starts[:, None] + 3 - _NEAR], steps[stops[:, None] + 3 + _NEAR]).max(axis=1)
        # At a slow rate the tip of an R wave is as sudden, so there an extreme must lie far out.
        far = max(others.min() - value, value - others.max()) > np.ptp(others)
        sudden = (jump > _JUMP * beside) & (jump > _LEAST_SHARE * np.ptp(others))
        sudden &= value == 0 or (rate > _SLOW_HZ and len(starts) > 2)
        # A value that mostly comes suddenly is a stand-in on the steep flanks of a beat too.
        lost = sudden | (far or (sudden.sum() > 2 and sudden.mean() > 0.4))
        found |= within(starts[lost], stops[lost], len(signal))
    return found


def bridged(signal: np.ndarray, missing: np.ndarray, short: np.ndarray) -> np.ndarray:
    """Fill the `missing` samples: the `short` ones along a curve, and the others along straight lines."""
    from scipy import ndimage
    from scipy.interpolate import Akima1DInterpolator

    filled, known = signal.copy(), np.flatnonzero(~missing)
    filled[missing] = np.interp(np.flatnonzero(missing), known, signal[known])
    near = np.flatnonzero(ndimage.maximum_filter1d(short, 9) & ~missing)
    if len(near) > 3:
        filled[short] = Akima1DInterpolator(near, signal[near], method="makima")(np.flatnonzero(short))
    return filled
