"""Mains hum, removed only from the seconds that have it."""

import numpy as np

MAINS_HZ = (50, 60)

_FRAME_SECONDS = 0.5
_FRAMES = 9
_BESIDE_HZ = 6
_LOWEST_HZ = 18  # a slow sampling rate folds hum down, and below this it cannot be told from the ECG
_LEAST_SHARE = 0.08  # of the signal's height
_LEAST_CONTRAST = 4
_FOLLOW_SECONDS = 0.12
_HARMONICS = (1, 2, 3)


def without_hum(signal: np.ndarray, rate: float, missing: np.ndarray) -> tuple[np.ndarray, int | None]:
    """A (samples,) finite signal less its hum, and the mains frequency if there was any."""
    found = None
    for harmonic in _HARMONICS:
        for mains in MAINS_HZ:
            hertz = abs((mains * harmonic + rate / 2) % rate - rate / 2)
            if hertz >= _LOWEST_HZ and (where := _humming(signal, rate, hertz)).any():
                signal = signal - np.where(where, _tone(signal, rate, hertz, missing), 0)
                found = found or mains
    return signal, found


def _humming(signal: np.ndarray, rate: float, hertz: float) -> np.ndarray:
    """(samples,) where a line at this frequency stands out, and is large enough to matter."""
    from scipy import ndimage

    size = round(_FRAME_SECONDS * rate)
    if (count := len(signal) // size) < 2:
        return np.zeros(1, bool)
    frames = signal[: count * size].reshape(count, size)
    frames = frames - frames.mean(axis=1, keepdims=True)
    taper = np.hanning(size)
    above = hertz + _BESIDE_HZ if hertz + _BESIDE_HZ <= rate / 2 else hertz - 1.5 * _BESIDE_HZ
    phase = 2 * np.pi * np.outer(np.arange(size) / rate, [hertz, hertz - _BESIDE_HZ, above])
    sizes = (
        np.hypot(frames @ (np.cos(phase).T * taper).T, frames @ (np.sin(phase).T * taper).T) * 2 / taper.sum()
    )
    line, *beside = ndimage.median_filter(sizes, (_FRAMES, 1), mode="mirror").T
    height = ndimage.median_filter(
        ndimage.maximum_filter1d(np.ptp(frames, axis=1), 4), _FRAMES, mode="mirror"
    )
    there = (line > _LEAST_SHARE * height) & (line > _LEAST_CONTRAST * np.maximum(*beside))
    if not there.any():
        return np.zeros(1, bool)
    there = np.repeat(ndimage.maximum_filter1d(there, _FRAMES), size)
    return np.pad(there, (0, len(signal) - len(there)), mode="edge")


def _tone(signal: np.ndarray, rate: float, hertz: float, missing: np.ndarray) -> np.ndarray:
    """The sine that fits best around each sample. Unlike a notch, it does not ring at ends and gaps."""
    from scipy import signal as dsp

    spread = _FOLLOW_SECONDS * rate
    bell = dsp.windows.gaussian(2 * round(4 * spread) + 1, spread)

    def around(values: np.ndarray) -> np.ndarray:
        return np.asarray(dsp.oaconvolve(values * ~missing, bell, "same"))

    turn = np.exp(2j * np.pi * hertz / rate * np.arange(len(signal)))
    weight = np.maximum(around(np.ones(len(signal))), 1e-6)
    twice = around(turn**-2)
    tone = np.zeros(len(signal))
    for _ in range(3):  # each pass follows a drifting frequency more closely
        rest = signal - tone
        once = around((rest - around(rest) / weight) / turn)
        fit = (1.001 * weight * once - twice * once.conj()) / ((1.001 * weight) ** 2 - np.abs(twice) ** 2)
        tone += 2 * (fit * turn).real
    return tone
