"""QRS detection by band energy against a running level.

It has no search-back, so its cost is linear, and a beat depends only on the seconds around it.
"""

import functools
from fractions import Fraction

import numpy as np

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


def detect_qrs(signal: np.ndarray, rate: float) -> np.ndarray:
    """Return the (n,) rising times, in seconds, of the QRS complexes in a (samples,) finite ECG at `rate` Hz.

    Units and polarity do not matter. Flat stretches and plain noise give no beats.
    """
    from scipy import signal as dsp

    if len(signal) < rate or np.ptp(signal) == 0:
        return np.empty(0)
    ratio = Fraction(_RATE_HZ / rate).limit_denominator(250)
    own = rate * ratio.numerator / ratio.denominator
    even = dsp.resample_poly(signal - np.median(signal), ratio.numerator, ratio.denominator, padtype="edge")
    peaks = _complexes(even, own)
    peaks = peaks[_varied(signal, rate, peaks / own)]
    if not len(peaks):
        return np.empty(0)
    shape = _filtered(even, own, (1, 35))
    tips = _tips(shape, peaks, round(_QRS_SECONDS * own), recent=_DIRECTION_SECONDS * own)
    return np.asarray(tips[_alike(shape, own, tips)] / own)


def _complexes(signal: np.ndarray, rate: float) -> np.ndarray:
    envelope = _envelope(_filtered(signal, rate, _BAND_HZ), round(_QRS_SECONDS * rate))
    band = _filtered(signal, rate, _SHARP_BAND_HZ, order=4)
    sharp = _envelope(band, round(_SHARP_SECONDS * rate))
    sure = _peaks(sharp, rate, _FASTEST_SECONDS, _SHARP_CONTRAST)
    if len(sure) > 2:
        tips = _tips(band, sure, round(_SHARP_SECONDS * rate))
        sure = sure[_usual(_likeness(band, tips, round(0.15 * rate))) > _SHARP_LIKENESS]
    if len(sure) < 3:
        return _peaks(envelope, rate, _REFRACTORY_SECONDS, _LEAST_CONTRAST)
    rr = _usual(np.gradient(sure)) / rate
    envelope = _without_t_waves(envelope, sharp, rate, sure)
    peaks = _peaks(envelope, rate, _REFRACTORY_SECONDS, _LEAST_CONTRAST)

    # At fast rates the wider envelope never comes to rest between beats, and they crowd each other out.
    level, background = _levels(envelope, rate, sure)
    steady = _usual(np.abs(np.gradient(sure) / rate - rr)) < 0.15 * rr
    crowded = steady & (rr < 0.6) & ((rr < 0.3) | (level < 1.2 * _LEAST_CONTRAST * background))
    if not crowded.any():
        return peaks
    added = sure[crowded]
    return np.sort(np.concatenate([added, peaks[_distance(peaks, added) > _REFRACTORY_SECONDS * rate]]))


def _without_t_waves(envelope: np.ndarray, sharp: np.ndarray, rate: float, sure: np.ndarray) -> np.ndarray:
    """Where beat after beat is followed by a strong, blunt wave, hold the envelope down to the sharp one."""
    from scipy import ndimage

    width, last = round(_QRS_SECONDS * rate), len(envelope) - 1
    lags = np.arange(*(round(seconds * rate) for seconds in _T_PEAK_SECONDS))
    after = np.minimum(sure[:, None] + lags, last)
    scale = envelope[sure] / sharp[sure]
    blunt = ndimage.maximum_filter1d(sharp, width)[after] * scale[:, None] < _BLUNT * envelope[after]
    waves = np.where(blunt, envelope[after], 0)
    # A wave whose middle comes later than a T wave's is a ventricular beat of bigeminy.
    middle = _usual(np.sum(waves**4 * lags, axis=1) / np.maximum(np.sum(waves**4, axis=1), 1e-300))
    height = waves.max(axis=1)
    # A lower one is dealt with as a weak peak, unless it comes late.
    least = np.where(middle < 0.8 * _T_WAVE_SECONDS * rate, 0.45, 0.9 * _THRESHOLD)
    tall = (_usual(height / envelope[sure]) > least) & (middle < _LATEST_T_SECONDS * rate)
    tall &= height < 1.5 * _usual(height)
    troughs = np.append(np.flatnonzero(np.diff(envelope) > 0), last)
    ends = troughs[np.searchsorted(troughs, np.minimum(sure + middle + 1.5 * width, last))]
    lowered = envelope.copy()
    for start, end, factor in zip(sure[tall], ends[tall], scale[tall], strict=True):
        np.minimum(lowered[start:end], factor * sharp[start:end], out=lowered[start:end])
    return lowered


def _peaks(envelope: np.ndarray, rate: float, refractory: float, contrast: float) -> np.ndarray:
    from scipy import signal as dsp

    peaks, _ = dsp.find_peaks(envelope, distance=round(refractory * rate))
    level, background = _levels(envelope, rate, peaks)
    clear = (level > contrast * background) & (level > 1e-4 * envelope.max())
    peaks = peaks[clear & (envelope[peaks] > _THRESHOLD * level)]

    # A much weaker peak close to a beat is its T wave or its P wave.
    close, height = np.diff(peaks) < _T_WAVE_SECONDS * rate, envelope[peaks]
    weak = np.zeros(len(peaks), bool)
    weak[1:] |= close & (height[1:] < 0.6 * height[:-1])
    weak[:-1] |= close & (height[:-1] < 0.5 * height[1:])
    return np.asarray(peaks[~weak])


def _levels(envelope: np.ndarray, rate: float, peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The usual height of a beat, and of the signal between beats, around each peak."""
    from scipy import ndimage

    window = round(_LEVEL_SECONDS * rate)
    count = max(len(envelope) // window, 1)
    windows = envelope[: count * window].reshape(count, -1)
    index = np.minimum(peaks // window, count - 1)
    high, low = (
        ndimage.median_filter(values, _LEVEL_WINDOWS, mode="mirror")[index]
        for values in (windows.max(axis=1), np.quantile(windows, 0.15, axis=1))
    )
    return high, low


def _tips(shape: np.ndarray, peaks: np.ndarray, width: int, *, recent: float = np.inf) -> np.ndarray:
    """The usual direction is that of the `recent` samples up to each beat, or of the first so many."""
    around = np.clip(peaks[:, None] + np.arange(-width * 2 // 3, width * 2 // 3 + 1), 0, len(shape) - 1)
    up, down = shape[around].max(axis=1), -shape[around].min(axis=1)
    # Keep to the lead's usual direction, so that the mark does not hop between R and S of like size.
    votes = np.append(0, np.cumsum(np.sign(1.5 * up - down)))
    first = np.searchsorted(peaks, peaks - recent)
    last = np.searchsorted(peaks, np.maximum(peaks, recent), "right")
    upright = np.where(votes[last] > votes[first], 2 * up > down, up > 2 * down)
    tips = np.argmax(shape[around] * np.where(upright, 1, -1)[:, None], axis=1)
    return np.asarray(around[np.arange(len(peaks)), tips])


def _varied(signal: np.ndarray, rate: float, times: np.ndarray) -> np.ndarray:
    """A dead lead's last bit flickers, or it jumps from rail to rail; a beat passes through many values."""
    around = np.round((times[:, None] + np.linspace(-0.12, 0.12, 61)) * rate).astype(int)
    values = np.sort(signal[np.clip(around, 0, len(signal) - 1)], axis=1)
    return np.asarray(np.count_nonzero(np.diff(values), axis=1) + 1 >= _LEAST_VALUES)


def _alike(shape: np.ndarray, rate: float, tips: np.ndarray) -> np.ndarray:
    """Whether the beats around each one resemble their neighbours, as the peaks of noise do not."""
    if len(tips) < 3:
        return np.full(len(tips), len(shape) < 8 * rate)
    likeness = _likeness(shape, tips, round(0.2 * rate))
    alike = _usual(likeness, 41) > _LEAST_LIKENESS
    # Movement spoils the likeness for a while, though the beats go on.
    if len(clear := tips[_usual(likeness) > _CLEAR_LIKENESS]):
        alike |= _distance(tips, clear) < _SPOILED_SECONDS * rate
    return np.asarray(alike)


def _likeness(shape: np.ndarray, tips: np.ndarray, half: int) -> np.ndarray:
    """Each beat's best correlation with the three before it and the three after it."""
    beats = shape[np.clip(tips[:, None] + np.arange(-half, half + 1), 0, len(shape) - 1)]
    beats -= beats.mean(axis=1, keepdims=True)
    beats /= np.maximum(np.linalg.norm(beats, axis=1, keepdims=True), 1e-300)
    best = np.zeros(len(tips))
    for step in (1, 2, 3):
        likeness = np.sum(beats[step:] * beats[:-step], axis=1)
        best[step:], best[:-step] = np.maximum(best[step:], likeness), np.maximum(best[:-step], likeness)
    return best


def _usual(values: np.ndarray, count: int = _NEIGHBOURS) -> np.ndarray:
    """The running median."""
    padded = np.pad(values, count // 2, mode="reflect")
    return np.sort(np.lib.stride_tricks.sliding_window_view(padded, count), axis=1)[:, count // 2]


def _distance(places: np.ndarray, others: np.ndarray) -> np.ndarray:
    """From each place to the nearest of the rising `others`."""
    after = np.minimum(np.searchsorted(others, places), len(others) - 1)
    return np.asarray(
        np.minimum(np.abs(others[after] - places), np.abs(others[np.maximum(after - 1, 0)] - places))
    )


def _envelope(band: np.ndarray, width: int) -> np.ndarray:
    from scipy import ndimage

    return np.asarray(np.sqrt(np.maximum(ndimage.uniform_filter1d(band**2, width), 0)))


def _filtered(signal: np.ndarray, rate: float, band: tuple[int, int], order: int = 2) -> np.ndarray:
    from scipy import signal as dsp

    return np.asarray(dsp.sosfiltfilt(_band_pass(rate, band, order), signal))


@functools.lru_cache(maxsize=32)
def _band_pass(rate: float, band: tuple[int, int], order: int) -> np.ndarray:
    from scipy import signal as dsp

    return np.asarray(dsp.butter(order, band, "bandpass", fs=rate, output="sos"))
