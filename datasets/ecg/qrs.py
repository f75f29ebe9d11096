"""QRS detection by band energy against a running level. It has no search-back, so its cost is linear."""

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


def detect_qrs(signal: np.ndarray, rate: float) -> np.ndarray:
    """Return the (n,) rising times, in seconds, of the QRS complexes in a (samples,) finite ECG at `rate` Hz.

    Units and polarity do not matter. Flat stretches and plain noise give no beats.
    """
    from scipy import ndimage
    from scipy import signal as dsp

    if len(signal) < rate or np.ptp(signal) == 0:
        return np.empty(0)
    ratio = Fraction(_RATE_HZ / rate).limit_denominator(250)
    rate = rate * ratio.numerator / ratio.denominator
    signal = dsp.resample_poly(signal - np.median(signal), ratio.numerator, ratio.denominator, padtype="edge")
    band = dsp.sosfiltfilt(dsp.butter(2, _BAND_HZ, "bandpass", fs=rate, output="sos"), signal)
    width = round(_QRS_SECONDS * rate)
    envelope = np.sqrt(np.maximum(ndimage.uniform_filter1d(band**2, width), 0))

    peaks, _ = dsp.find_peaks(envelope, distance=round(_REFRACTORY_SECONDS * rate))
    level, background = _levels(envelope, round(_LEVEL_SECONDS * rate), peaks)
    clear = (level > _LEAST_CONTRAST * background) & (level > 1e-4 * envelope.max())
    peaks = peaks[clear & (envelope[peaks] > _THRESHOLD * level)]

    # A much weaker peak close to a beat is its T wave or its P wave.
    close, height = np.diff(peaks) < _T_WAVE_SECONDS * rate, envelope[peaks]
    weak = np.zeros(len(peaks), bool)
    weak[1:] |= close & (height[1:] < 0.6 * height[:-1])
    weak[:-1] |= close & (height[:-1] < 0.5 * height[1:])
    peaks = peaks[~weak]
    if not len(peaks):
        return np.empty(0)

    shape = dsp.sosfiltfilt(dsp.butter(2, (1, 35), "bandpass", fs=rate, output="sos"), signal)
    around = np.clip(peaks[:, None] + np.arange(-width * 2 // 3, width * 2 // 3 + 1), 0, len(shape) - 1)
    up, down = shape[around].max(axis=1), -shape[around].min(axis=1)
    # Keep to the lead's usual direction, so that the mark does not hop between R and S of like size.
    upright = 2 * up > down if np.median(1.5 * up - down) > 0 else up > 2 * down
    tips = np.argmax(shape[around] * np.where(upright, 1, -1)[:, None], axis=1)
    return np.asarray(around[np.arange(len(peaks)), tips] / rate)


def _levels(envelope: np.ndarray, window: int, peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The usual height of a beat, and of the signal between beats, around each peak."""
    from scipy import ndimage

    count = max(len(envelope) // window, 1)
    windows = envelope[: count * window].reshape(count, -1)
    index = np.minimum(peaks // window, count - 1)
    high, low = (
        ndimage.median_filter(values, _LEVEL_WINDOWS, mode="mirror")[index]
        for values in (windows.max(axis=1), np.quantile(windows, 0.15, axis=1))
    )
    return high, low
