"""The signal round each R peak, filtered forwards only and sampled alike at any rate."""

import numpy as np

from ..filters import Sections, band_pass, forwards, notch
from ..running import marked_between

STEP_SECONDS = 0.008
# In steps: from 256 ms before R to 400 ms after it, and 24 ms more at each end for the alignment.
BEFORE, AFTER, SLACK = 32, 50, 3
SECONDS_AFTER = (AFTER + SLACK) * STEP_SECONDS

_OFFSETS = np.arange(-BEFORE - SLACK, AFTER + SLACK + 1) * STEP_SECONDS
_BAND_HZ = (0.5, 40.0)
_MAINS_HZ = (50, 60)


def cut_windows(signal: np.ndarray, missing: np.ndarray, rate: float, times: np.ndarray) -> np.ndarray:
    """(beats, steps) for `times` in seconds from the first sample; NaN for a beat at an end, a gap or a jump.

    The filter forgets within ten seconds, so a stretch that begins earlier gives the same windows.
    """
    places = (times[:, None] + _OFFSETS) * rate
    first, last = (places[:, end].clip(0, len(signal) - 1).astype(int) for end in (0, -1))
    whole = (places[:, 0] >= 0) & (places[:, -1] <= len(signal) - 1)
    whole &= marked_between(missing, first, last + 1) == 0
    index = places.astype(np.intp)
    whole &= ~_is_step(signal.take(index, mode="clip"))
    filtered = forwards(_filter(rate), np.asarray(signal, np.float64))
    before, after = filtered.take(index, mode="clip"), filtered.take(index + 1, mode="clip")
    windows = before + (after - before) * (places - index)
    return np.where(whole[:, None], windows, np.nan)


def _is_step(raw: np.ndarray) -> np.ndarray:
    """Whether each window rests at both its extremes, as when a loose lead drives it to a rail."""
    low, high = raw.min(axis=1, keepdims=True), raw.max(axis=1, keepdims=True)
    shares = ((np.abs(raw - end) <= 0.02 * (high - low)).mean(axis=1) for end in (low, high))
    return np.asarray(np.minimum(*shares) > 0.1)


def _filter(rate: float) -> Sections:
    hums = [abs(mains - rate * round(mains / rate)) for mains in _MAINS_HZ]
    notches = (notch(rate, hum, 8) for hum in hums if 30 < hum < 0.499 * rate)
    return sum(notches, band_pass(rate, _BAND_HZ[0], min(_BAND_HZ[1], 0.45 * rate)))
