"""Features that do not hear the device: how much of each band's swing in loudness is slow, and how much fast.

A stethoscope's gain and colouring add a constant to a band's log power, which has no swing. Its noise and
any automatic gain control do not cancel.
"""

from functools import cache
from itertools import pairwise

import numpy as np

from .acoustics import RATE

# Part of the cache's key, and of what a stored model means: change the features only with a new name.
VERSION = 1

_BANDS = tuple(pairwise((25, 45, 80, 130, 200, 400, 800)))
_SWINGS = tuple(pairwise((0.1, 0.7, 2, 4, 8, 16)))
NAMES = tuple(f"band_{low}_{high}_swing_{slow}_{fast}" for low, high in _BANDS for slow, fast in _SWINGS)

_STEPS = 100
_WINDOW = 256
# Far below the rounding of 16 bits, so that only digital silence meets it.
_TINY = 1e-16


def describe(sound: np.ndarray) -> np.ndarray:
    """The features `NAMES` of a mono sound at `RATE` of a second or more. Silence gives finite ones."""
    from scipy.signal import welch

    level = np.log(_band_power(sound))
    swings, spectra = welch(level, _STEPS, nperseg=min(_WINDOW, level.shape[1]), nfft=_WINDOW)
    sums = np.stack([spectra[:, (swings >= low) & (swings < high)].sum(axis=1) for low, high in _SWINGS])
    shares = (sums + _TINY) / (sums + _TINY).sum(axis=0)
    return np.asarray(np.log(shares).T.ravel())


@cache
def _filters() -> list[np.ndarray]:
    from scipy.signal import butter

    return [butter(4, band, "bandpass", fs=RATE, output="sos") for band in _BANDS]


def _band_power(sound: np.ndarray) -> np.ndarray:
    """(bands, steps) every 10 ms, smoothed over 30 ms."""
    from scipy.ndimage import convolve1d
    from scipy.signal import sosfiltfilt

    hop = RATE // _STEPS
    sound = sound[: len(sound) // hop * hop] - sound.mean()
    sound = sound / (np.abs(sound).max() or 1)
    power = np.stack([(sosfiltfilt(own, sound) ** 2).reshape(-1, hop).mean(axis=1) for own in _filters()])
    return np.asarray(convolve1d(power, np.full(3, 1 / 3), axis=1) + _TINY)
