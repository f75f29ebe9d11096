"""QRS detection by band energy against a running level.

It has no search-back, so its cost is linear, and a beat depends only on the seconds around it.
"""

from fractions import Fraction
from functools import lru_cache

import numpy as np

from .filters import band_pass, both_ways, resampled
from .running import running_max, running_median, running_sum, stretches

_RATE_HZ = 250
_BAND_HZ = (5, 22)
_QRS_SECONDS = 0.10
_REFRACTORY_SECONDS = 0.22
_T_WAVE_SECONDS = 0.36
_LEVEL_SECONDS = 2  # long enough to hold a beat at 30 a minute
_LEVEL_WINDOWS = 5
_THRESHOLD = 0.3
_LEAST_CONTRAST = 4.0  # noise alone seldom reaches this ratio of peaks to background

# A T wave, however tall, has next to nothing in this band.
_SHARP_BAND_HZ = (16, 40)
_SHARP_SECONDS = 0.05
_SHARP_CONTRAST = 4.5
_SHARP_LIKENESS = 0.9
_FASTEST_SECONDS = 0.18
_T_PEAK_SECONDS = (0.11, 0.5)  # where it is looked for, after the QRS complex
_LATEST_T_SECONDS = 0.38
_BLUNT = 0.5
_NEIGHBOURS = 9

_DIRECTION_SECONDS = 10  # within what a live monitor remembers, so that it marks the same tips
_LEAST_VALUES = 5
_LEAST_LIKENESS = 0.58
_CLEAR_LIKENESS = 0.75
_SPOILED_SECONDS = 12
_AROUND_SECONDS = np.linspace(-0.12, 0.12, 61)
_TINY = 1e-30


def detect_qrs(signal: np.ndarray, rate: float) -> np.ndarray:
    """Return the (n,) rising times, in seconds, of the QRS complexes in a (samples,) finite ECG at `rate` Hz.

    Units and polarity do not matter. Flat stretches and plain noise give no beats.
    """
    if len(signal) < rate or not (height := np.ptp(signal)):
        return np.empty(0)
    up, down = _ratio(rate)
    own = rate * up / down
    # Single precision is twice as quick, and enough once the offset and the unit are gone.
    level = np.sort(signal[:: len(signal) // 256 + 1])
    plain = (signal - level[len(level) // 2]) * (1 / float(height))
    even = resampled(plain.astype(np.float32), up, down)
    peaks = _complexes(even, own)
    peaks = peaks[_varied(signal, rate, peaks / own)]
    if not len(peaks):
        return np.empty(0)
    shape = both_ways(band_pass(own, 1, 35), even)
    tips = _tips(shape, peaks, round(_QRS_SECONDS * own), recent=_DIRECTION_SECONDS * own)
    return np.asarray(tips[_alike(shape, own, tips)] / own)


@lru_cache(maxsize=8)
def _ratio(rate: float) -> tuple[int, int]:
    return Fraction(_RATE_HZ / rate).limit_denominator(250).as_integer_ratio()


def _complexes(signal: np.ndarray, rate: float) -> np.ndarray:
    envelope = _envelope(both_ways(band_pass(rate, *_BAND_HZ), signal), round(_QRS_SECONDS * rate))
    band = both_ways(band_pass(rate, *_SHARP_BAND_HZ, 4), signal)
    sharp = _envelope(band, round(_SHARP_SECONDS * rate))
    sure, _, _ = _peaks(sharp, rate, _FASTEST_SECONDS, _SHARP_CONTRAST)
    if len(sure) > 2:
        tips = _tips(band, sure, round(_SHARP_SECONDS * rate))
        sure = sure[_usual(_likeness(band, tips, round(0.15 * rate))) > _SHARP_LIKENESS]
    if len(sure) < 3:
        return _peaks(envelope, rate, _REFRACTORY_SECONDS, _LEAST_CONTRAST)[0]
    intervals = np.gradient(sure)
    rr = _usual(intervals) / rate
    envelope = _without_t_waves(envelope, sharp, rate, sure)
    peaks, levels, backgrounds = _peaks(envelope, rate, _REFRACTORY_SECONDS, _LEAST_CONTRAST)

    # At fast rates the wider envelope never comes to rest between beats, and they crowd each other out.
    window = _window_of(sure, rate, len(levels))
    crowded = (rr < 0.6) & ((rr < 0.3) | (levels < 1.2 * _LEAST_CONTRAST * backgrounds)[window])
    if crowded.any():
        crowded &= _usual(np.abs(intervals / rate - rr)) < 0.15 * rr
    if not crowded.any():
        return peaks
    added = sure[crowded]
    return np.sort(np.concatenate([added, peaks[_distance(peaks, added) > _REFRACTORY_SECONDS * rate]]))


def _without_t_waves(envelope: np.ndarray, sharp: np.ndarray, rate: float, sure: np.ndarray) -> np.ndarray:
    """Where beat after beat is followed by a strong, blunt wave, hold the envelope down to the sharp one."""
    width, last = round(_QRS_SECONDS * rate), len(envelope) - 1
    lags = np.arange(*(round(seconds * rate) for seconds in _T_PEAK_SECONDS))
    scale = envelope[sure] / sharp[sure]
    waves, edges = (
        stretches(own, sure + lags[0], len(lags)) for own in (envelope, running_max(sharp, width))
    )
    waves *= edges * (scale / _BLUNT)[:, None] < waves
    height = waves.max(axis=1)
    share = _usual(height / envelope[sure])
    if share.max() <= 0.9 * _THRESHOLD:
        return envelope
    # A wave whose middle comes later than a T wave's is a ventricular beat of bigeminy.
    weights = np.square(np.square(waves, dtype=np.float64))
    middle = _usual(weights @ lags / np.maximum(weights.sum(axis=1), 1e-300))
    # A lower one is dealt with as a weak peak, unless it comes late.
    least = np.where(middle < 0.8 * _T_WAVE_SECONDS * rate, 0.45, 0.9 * _THRESHOLD)
    tall = (share > least) & (middle < _LATEST_T_SECONDS * rate) & (height < 1.5 * _usual(height))
    if not tall.any():
        return envelope
    troughs = np.append(np.flatnonzero(envelope[1:] > envelope[:-1]), last)
    ends = troughs[
        np.searchsorted(troughs, np.minimum(np.ceil(sure + middle + 1.5 * width), last).astype(int))
    ]
    lowered = envelope.copy()
    for start, end, factor in zip(sure[tall], ends[tall], scale[tall], strict=True):
        np.minimum(lowered[start:end], factor * sharp[start:end], out=lowered[start:end])
    return lowered


def _peaks(
    envelope: np.ndarray, rate: float, refractory: float, contrast: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The peaks, and for each window the usual height of a beat and of the signal between beats."""
    size = round(_LEVEL_SECONDS * rate)
    count = max(len(envelope) // size, 1)
    windows = envelope[: count * size].reshape(count, -1)
    rank = round(0.15 * (windows.shape[1] - 1))
    levels = running_median(windows.max(axis=1), _LEVEL_WINDOWS)
    backgrounds = running_median(np.partition(windows, rank)[:, rank], _LEVEL_WINDOWS)
    clear = (levels > contrast * backgrounds) & (levels > 1e-4 * envelope.max())

    rising = envelope[1:] > envelope[:-1]
    peaks = np.flatnonzero(rising[:-1] > rising[1:]) + 1
    # Most are ripples, too low to be a beat or to crowd one out, even in the next window.
    peaks = peaks[envelope[peaks] > (_THRESHOLD * -running_max(-levels, 3))[_window_of(peaks, rate, count)]]
    peaks = _spaced(peaks, envelope[peaks], round(refractory * rate))
    window = _window_of(peaks, rate, count)
    peaks = peaks[clear[window] & (envelope[peaks] > _THRESHOLD * levels[window])]

    # A much weaker peak close to a beat is its T wave or its P wave.
    close, height = np.diff(peaks) < _T_WAVE_SECONDS * rate, envelope[peaks]
    weak = np.zeros(len(peaks), bool)
    weak[1:] |= close & (height[1:] < 0.6 * height[:-1])
    weak[:-1] |= close & (height[:-1] < 0.5 * height[1:])
    return peaks[~weak], levels, backgrounds


def _window_of(places: np.ndarray, rate: float, count: int) -> np.ndarray:
    return np.asarray(np.minimum(places // round(_LEVEL_SECONDS * rate), count - 1))


def _spaced(peaks: np.ndarray, heights: np.ndarray, distance: int) -> np.ndarray:
    """From the highest down, each peak that is `distance` or more from those that were kept before it."""
    if len(peaks) < 2:
        return peaks
    begins = np.ones(len(peaks), bool)
    begins[1:] = peaks[1:] - peaks[:-1] >= distance
    firsts, group = begins.nonzero()[0], begins.cumsum() - 1
    highest = heights == np.maximum.reduceat(heights, firsts)[group]
    # Most groups of close peaks are so short that only their highest stays.
    simple = (np.maximum.reduceat(peaks, firsts) - peaks[firsts] < distance) & (
        np.bincount(group[highest]) == 1
    )
    crowded = ~simple[group]
    if not crowded.any():
        return np.asarray(peaks[highest])
    taken, span, kept = bytearray(peaks[-1] + 2 * distance), b"\1" * (2 * distance - 1), []
    for peak in peaks[crowded][np.argsort(heights[crowded], kind="stable")[::-1]].tolist():
        if not taken[peak + distance - 1]:
            taken[peak : peak + len(span)] = span
            kept.append(peak)
    return np.sort(np.concatenate([peaks[highest & ~crowded], kept]))


def _tips(shape: np.ndarray, peaks: np.ndarray, width: int, *, recent: float = np.inf) -> np.ndarray:
    """The usual direction is that of the `recent` samples up to each beat, or of the first so many."""
    before, after = -(-width * 2 // 3), width * 2 // 3
    around, beats = stretches(shape, peaks - before, before + 1 + after), np.arange(len(peaks))
    highest, lowest = around.argmax(axis=1), around.argmin(axis=1)
    up, down = around[beats, highest], -around[beats, lowest]
    # Keep to the lead's usual direction, so that the mark does not hop between R and S of like size.
    votes = np.append(0, np.cumsum(np.sign(1.5 * up - down)))
    first = np.searchsorted(peaks, peaks - recent)
    last = np.searchsorted(peaks, np.maximum(peaks, recent), "right")
    upright = np.where(votes[last] > votes[first], 2 * up > down, up > 2 * down)
    return np.asarray((peaks - before + np.where(upright, highest, lowest)).clip(0, len(shape) - 1))


def _varied(signal: np.ndarray, rate: float, times: np.ndarray) -> np.ndarray:
    """A dead lead's last bit flickers, or it jumps from rail to rail; a beat passes through many values."""
    varied = np.zeros(len(times), bool)
    for offsets in (_AROUND_SECONDS[23:38:2], _AROUND_SECONDS):  # a few samples settle it for most beats
        around = np.rint((times[~varied, None] + offsets) * rate).astype(int)
        values = np.sort(signal.take(around, mode="clip"))
        varied[~varied] = (values[:, 1:] != values[:, :-1]).sum(axis=1) + 1 >= _LEAST_VALUES
    return varied


def _alike(shape: np.ndarray, rate: float, tips: np.ndarray) -> np.ndarray:
    """Whether the beats around each one resemble their neighbours, as the peaks of noise do not."""
    if len(tips) < 3:
        return np.full(len(tips), len(shape) < 8 * rate)
    likeness = _likeness(shape, tips, round(0.2 * rate))
    if likeness.min() > _LEAST_LIKENESS:
        return np.ones(len(tips), bool)
    alike = running_median(likeness, 41) > _LEAST_LIKENESS
    # Movement spoils the likeness for a while, though the beats go on.
    if len(clear := tips[_usual(likeness) > _CLEAR_LIKENESS]):
        alike |= _distance(tips, clear) < _SPOILED_SECONDS * rate
    return np.asarray(alike)


def _likeness(shape: np.ndarray, tips: np.ndarray, half: int) -> np.ndarray:
    """Each beat's best correlation with the three before it and the three after it."""
    beats = stretches(shape, tips - half, 2 * half + 1)
    beats -= np.einsum("ij->i", beats)[:, None] / beats.shape[1]
    sizes = np.sqrt(np.vecdot(beats, beats))
    best = np.zeros(len(tips), beats.dtype)
    for step in (1, 2, 3):
        likeness = np.vecdot(beats[step:], beats[:-step]) / (sizes[step:] * sizes[:-step] + _TINY)
        best[step:], best[:-step] = np.maximum(best[step:], likeness), np.maximum(best[:-step], likeness)
    return best


def _usual(values: np.ndarray) -> np.ndarray:
    return running_median(values, _NEIGHBOURS)


def _distance(places: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From each place to the nearest of the rising `others`."""
    after = np.minimum(np.searchsorted(others, places), len(others) - 1)
    return np.asarray(
        np.minimum(np.abs(others[after] - places), np.abs(others[np.maximum(after - 1, 0)] - places))
    )


def _envelope(band: np.ndarray, width: int) -> np.ndarray:
    power = running_sum(np.square(band), width)
    power *= 1 / width
    return np.asarray(np.sqrt(power, out=power))
