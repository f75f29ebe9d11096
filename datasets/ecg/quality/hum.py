"""Mains hum, removed only from the seconds that have it."""

from functools import lru_cache

import numpy as np

from ..running import running_max, running_median, stretches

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
    found, lines = None, _lines(rate)
    humming = _humming(signal, rate)
    for line, (mains, hertz) in enumerate(lines):
        if line in humming:
            signal = signal - np.where(humming[line], _tone(signal, rate, hertz, missing), 0)
            found, humming = found or mains, _humming(signal, rate)
    return signal, found


def _lines(rate: float) -> list[tuple[int, float]]:
    """Each mains frequency, with where one of its harmonics appears at this rate."""
    folded = (
        (mains, abs((mains * harmonic + rate / 2) % rate - rate / 2))
        for harmonic in _HARMONICS
        for mains in MAINS_HZ
    )
    return [(mains, hertz) for mains, hertz in folded if hertz >= _LOWEST_HZ]


@lru_cache(maxsize=8)
def _probes(rate: float) -> np.ndarray:
    """(3, a frame's samples, 2 * lines) tapered cosines and sines: on each line, below it and above it."""
    size, hertz = round(_FRAME_SECONDS * rate), np.array([hertz for _, hertz in _lines(rate)])
    above = np.where(hertz + _BESIDE_HZ <= rate / 2, hertz + _BESIDE_HZ, hertz - 1.5 * _BESIDE_HZ)
    phase = (
        2 * np.pi * np.arange(size)[:, None] / rate * np.stack([hertz, hertz - _BESIDE_HZ, above])[:, None]
    )
    taper = np.hanning(size)[:, None]
    probes = np.exp(1j * phase) * taper * 2 / taper.sum()
    return np.asarray(probes - probes.mean(axis=1, keepdims=True)).view(np.float64)  # blind to an offset


def _humming(signal: np.ndarray, rate: float) -> dict[int, np.ndarray]:
    """For each of `_lines` that stands out somewhere and is large enough to matter, (samples,) where."""
    probes = _probes(rate)
    size = probes.shape[1]
    if (count := len(signal) // size) < 2 or not probes.size:
        return {}
    frames, starts = signal[: count * size], np.arange(count) * size
    heights = np.maximum.reduceat(frames, starts) - np.minimum.reduceat(frames, starts)
    least = _LEAST_SHARE * running_median(running_max(heights, 4), _FRAMES)

    def sizes(probe: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.abs((frames.reshape(count, size) @ probe).view(np.complex128)).T)

    on_line = sizes(probes[0])
    if not (running_median(on_line.max(axis=0), _FRAMES) > least).any():
        return {}
    found = {}
    for number, three in enumerate(zip(on_line, sizes(probes[1]), sizes(probes[2]), strict=True)):
        line, *beside = (running_median(own, _FRAMES) for own in three)
        if (there := (line > least) & (line > _LEAST_CONTRAST * np.maximum(*beside))).any():
            there = np.repeat(running_max(there, _FRAMES), size)
            found[number] = np.pad(there, (0, len(signal) - len(there)), mode="edge")
    return found


def _tone(signal: np.ndarray, rate: float, hertz: float, missing: np.ndarray) -> np.ndarray:
    """The sine that fits best around each sample. Unlike a notch, it does not ring at ends and gaps."""
    spread = _FOLLOW_SECONDS * rate
    half = round(4 * spread)
    size = 2 ** (16 * half).bit_length()
    bell = np.fft.fft(np.exp(-((np.arange(-half, half + 1) / spread) ** 2) / 2), size)
    starts = np.arange(0, len(signal), size - 2 * half)

    def around(values: np.ndarray) -> np.ndarray:
        pieces = stretches(np.pad(values * ~missing, 1), starts + 1 - half, size)
        sums = np.fft.ifft(np.fft.fft(pieces) * bell)[:, 2 * half :].ravel()[: len(signal)]
        return sums if np.iscomplexobj(values) else sums.real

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
