"""The signal round each R peak, filtered forwards only and sampled alike at any rate."""

from functools import lru_cache

import numpy as np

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
    from scipy.signal import sosfilt

    places = (times[:, None] + _OFFSETS) * rate
    first, last = (places[:, end].clip(0, len(signal) - 1).astype(int) for end in (0, -1))
    gaps = np.append(0, np.cumsum(missing))
    whole = (places[:, 0] >= 0) & (places[:, -1] <= len(signal) - 1) & (gaps[last + 1] == gaps[first])
    whole &= ~_is_step(signal[places.clip(0, len(signal) - 1).astype(int)])
    windows = np.interp(places, np.arange(len(signal)), sosfilt(_filter(rate), signal - signal[0]))
    return np.where(whole[:, None], windows, np.nan)


def _is_step(raw: np.ndarray) -> np.ndarray:
    """Whether each window rests at both its extremes, as when a loose lead drives it to a rail."""
    low, high = raw.min(axis=1, keepdims=True), raw.max(axis=1, keepdims=True)
    shares = ((np.abs(raw - end) <= 0.02 * (high - low)).mean(axis=1) for end in (low, high))
    return np.asarray(np.minimum(*shares) > 0.1)


@lru_cache(maxsize=8)
def _filter(rate: float) -> np.ndarray:
    from scipy import signal as dsp

    band = dsp.butter(2, (_BAND_HZ[0], min(_BAND_HZ[1], 0.45 * rate)), "bandpass", fs=rate, output="sos")
    hums = [abs(mains - rate * round(mains / rate)) for mains in _MAINS_HZ]
    notches = [np.concatenate(dsp.iirnotch(hum, 8, fs=rate)) for hum in hums if 30 < hum < 0.499 * rate]
    return np.vstack([band, *notches])
