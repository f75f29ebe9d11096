"""The built-in features of a heart sound: band energies, MFCCs, spectral shape, energy and rhythm."""

import numpy as np
import scipy  # its parts load when they are first used

RATE = 2000
# Part of the cache's key, and of what a stored model means: change the features only with a new name.
VERSION = 1

_FRAME, _HOP = 128, 32
_FREQUENCIES = np.fft.rfftfreq(2 * _FRAME, 1 / RATE)
_BAND_EDGES = np.geomspace(15, 1000, 18)
_BANDS = np.stack(
    [np.interp(_FREQUENCIES, _BAND_EDGES[n : n + 3], [0.001, 1, 0.001], 0, 0) for n in range(16)]
)
_TINY = 1e-12


def describe(sound: np.ndarray) -> dict[str, float]:
    """165 features, by name, of a mono sound at `RATE` with full scale 1. Silence gives finite ones."""
    sound = sound - sound.mean()
    frames = np.lib.stride_tricks.sliding_window_view(sound, _FRAME)[::_HOP]
    power = np.abs(scipy.fft.rfft(frames * np.hanning(_FRAME), 2 * _FRAME)) ** 2 + _TINY
    total = power.sum(axis=1)
    level, bands = np.log(total), np.log(power @ _BANDS.T)
    loud, quiet = level >= np.quantile(level, 0.8), level <= np.quantile(level, 0.4)
    found: dict[str, float] = {}
    for n, band in enumerate((bands - np.log(total.mean())).T, 1):
        found |= _summary(f"band{n}", band)
        found |= {f"band{n}_loud": band[loud].mean(), f"band{n}_quiet": band[quiet].mean()}
    for n, coefficient in enumerate(scipy.fft.dct(bands, norm="ortho")[:, 1:14].T, 1):
        found |= _summary(f"mfcc{n}", coefficient)
    shares = power / total[:, None]
    centroid = shares @ _FREQUENCIES
    tracks = {
        "centroid": centroid,
        "bandwidth": np.sqrt(np.maximum(shares @ _FREQUENCIES**2 - centroid**2, 0)),
        "rolloff": _FREQUENCIES[(shares.cumsum(axis=1) >= 0.9).argmax(axis=1)],
        "flatness": np.log(power).mean(axis=1) - level,
        "entropy": -(shares * np.log(shares)).sum(axis=1),
        "crossings": np.diff(frames > 0, axis=1).mean(axis=1),
        "level": level,
    }
    for name, track in tracks.items():
        found |= _summary(name, track) | {f"{name}_contrast": track[loud].mean() - track[quiet].mean()}
    found |= _shape("wave", sound) | _shape("envelope", np.sqrt(total)) | _rhythm(np.sqrt(total))
    return {name: float(value) for name, value in found.items()}


def _summary(name: str, track: np.ndarray) -> dict[str, float]:
    return {
        f"{name}_mean": track.mean(),
        f"{name}_sd": track.std(),
        f"{name}_change": np.abs(np.diff(track)).mean(),
    }


def _shape(name: str, values: np.ndarray) -> dict[str, float]:
    scores = (values - values.mean()) / (values.std() + _TINY)
    low, middle, high = np.quantile(np.abs(scores), [0.25, 0.5, 0.95])
    moments = {
        "skew": (scores**3).mean(),
        "kurtosis": (scores**4).mean(),
        "low": low,
        "median": middle,
        "high": high,
    }
    return {f"{name}_{kind}": value for kind, value in moments.items()}


def _rhythm(envelope: np.ndarray) -> dict[str, float]:
    """The envelope's autocorrelation peaks at one heartbeat, and before that at the length of systole."""
    steps, size = RATE / _HOP, max(2 * len(envelope), 512)
    spectrum = np.abs(scipy.fft.rfft(envelope - envelope.mean(), size)) ** 2
    echo = scipy.fft.irfft(spectrum, size)
    echo = echo / (echo[0] + _TINY)
    shortest, gap = round(0.4 * steps), round(0.15 * steps)
    beat = shortest + int(echo[shortest : round(1.6 * steps)].argmax())
    systole = gap + int(echo[gap : beat // 2 + 1].argmax())
    slow = np.fft.rfftfreq(size, 1 / steps) < 4
    return {
        "heart_rate": 60 * steps / beat,
        "regularity": echo[beat],
        "regularity_over_two": echo[2 * beat],
        "systole_seconds": systole / steps,
        "systole_share": systole / beat,
        "systole_echo": echo[systole],
        "deepest_echo": echo[:beat].min(),
        "slow_share": spectrum[slow].sum() / (spectrum.sum() + _TINY),
    }
