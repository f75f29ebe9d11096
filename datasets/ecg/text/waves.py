"""Telling samples of an ECG or another signal from other numbers, by their shape and at any rate."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

Wave = Literal["ECG", "smooth"]

FEWEST_SAMPLES = 250

# Samples are averaged in blocks of each size. At one of them, a heartbeat lasts some tens to 300 blocks.
_BLOCKS = (1, 2, 4, 8, 16, 32)
_STRETCH, _STRETCHES = 1200, 5
_HALF = 10
_FEWEST_BEATS = 4
_LONGEST_BEAT = 300


def find_wave(values: np.ndarray) -> Wave | None:
    """What most of (n,) values look like. A pulse wave is `smooth`; intervals and noise are neither."""
    values = values[np.abs(values) < 1e15]
    if any(_mostly(_is_ecg, values, block) for block in _BLOCKS) or _mostly(_has_steady_spikes, values, 1):
        return "ECG"
    smooth = _mostly(_is_smooth, values, 1) or _mostly(lambda slope: _is_smooth(slope, 0.85), values, 8)
    return "smooth" if smooth else None


def _mostly(test: Callable[[np.ndarray], bool], values: np.ndarray, block: int) -> bool:
    """Whether the slopes of most of a few stretches pass, leaving aside those that are flat."""
    size = min(len(values) // block, _STRETCH)
    if size < FEWEST_SAMPLES * (1 + (block > 2)):
        return False
    starts = np.linspace(0, len(values) - block * size, _STRETCHES).astype(int)
    stretches = (values[at : at + block * size].reshape(size, block).mean(axis=1) for at in starts)
    slopes = [slope for slope in map(np.diff, stretches) if 5 * np.count_nonzero(slope) > size]
    lead = 0
    for left, slope in zip(range(len(slopes) - 1, -1, -1), slopes, strict=True):
        lead += 1 if test(slope) else -1
        if abs(lead) > left:
            break
    return lead > 0


def _is_smooth(slope: np.ndarray, least: float = 0.65) -> bool:
    """Breathing can make intervals swing as smoothly, but evenly, without steep and flat parts."""
    return _smoothness(slope) > least and np.mean(slope**4) > 2.8 * np.mean(slope**2) ** 2


def _is_ecg(slope: np.ndarray) -> bool:
    if _has_complexes(slope):
        return True
    spectrum = np.fft.rfft(slope)
    power = np.abs(spectrum) ** 2
    hum = slice(max(power.argmax() - 12, 0), power.argmax() + 13)
    if power[hum].sum() < 0.4 * power.sum():
        return False
    spectrum[hum] = 0
    rest = np.fft.irfft(spectrum, len(slope))[len(slope) // 12 : -len(slope) // 12]
    return bool(np.abs(rest).max() > 0.3 * np.median(np.abs(slope))) and _has_complexes(rest)


def _has_complexes(slope: np.ndarray) -> bool:
    """A QRS complex rises and falls over several samples. An ectopic interval leaps there and back."""
    steepness = np.abs(slope)
    usual = np.median(steepness)
    if _smoothness(slope) < -0.2 or steepness.max() < 6 * usual:
        return False
    strength = np.convolve(steepness, np.hanning(9), "same")
    inner = strength[_HALF:-_HALF]
    highest = sliding_window_view(strength, 2 * _HALF + 1).argmax(axis=1) == _HALF
    peaks = np.flatnonzero(highest & (inner > 0.5 * np.sort(inner)[-len(inner) // 100]))
    if len(peaks) < max(_FEWEST_BEATS, len(slope) / _LONGEST_BEAT):
        return False
    shapes = sliding_window_view(slope, 2 * _HALF + 1)[peaks]
    units = shapes / np.maximum(np.linalg.norm(shapes, axis=1, keepdims=True), 1e-300)
    # A peak may lie a sample or two off, so each pair is compared at its best shift.
    alike = np.max([units @ np.roll(units, shift, axis=1).T for shift in range(-2, 3)], axis=0)
    twins = (alike > 0.85).sum(axis=1)
    shape = shapes[twins.argmax()]
    low, high = sorted((shape.max(), -shape.min()))
    repeated = twins.max() >= max(_FEWEST_BEATS, 0.4 * len(peaks))
    return bool(repeated and low > 0.3 * high > 1.8 * usual and _smoothness(shape) > 0.1)


def _has_steady_spikes(slope: np.ndarray) -> bool:
    """Under 100 Hz a QRS complex is one sample. It comes about steadily, where artefacts come by chance."""
    steepness = np.abs(slope)
    highest = sliding_window_view(steepness, 2 * _HALF + 1).argmax(axis=1) == _HALF
    least = max(5 * np.median(steepness), 0.4 * np.quantile(steepness, 0.99))
    spacings = np.diff(np.flatnonzero(highest & (steepness[_HALF:-_HALF] > least)))
    if len(spacings) < 10 or np.ptp(spacings) < 3 or (usual := np.median(spacings)) < 25:
        return False
    counted = np.mean(np.abs(spacings - usual) <= 1) > 0.9  # no heart is so exact
    return bool(np.mean(np.abs(spacings / usual - 1) < 0.2) > 0.75 and not counted)


def _smoothness(slope: np.ndarray) -> float:
    return float(slope[1:] @ slope[:-1] / max(slope @ slope, 1e-300))


def follows_itself(values: np.ndarray) -> bool:
    """Whether each of (n,) values is near the one before, as samples are and visits are not."""
    values = values[np.abs(values) < 1e15]
    return len(values) < 2 or bool(np.mean(np.diff(values) ** 2) <= 1.5 * np.var(values))


def lacks_complexes(values: np.ndarray, rate: float) -> bool:
    """Whether the slope of (n,) samples has little power at the frequencies of a QRS complex."""
    slope = np.diff(values[np.isfinite(values)][: round(600 * rate)])
    power, hertz = np.abs(np.fft.rfft(slope)) ** 2, np.fft.rfftfreq(len(slope), 1 / rate)
    return bool(power[(hertz > 8) & (hertz < 25)].sum() < 0.3 * power[hertz < 8].sum())
