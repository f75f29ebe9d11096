"""Heart rate variability in windows of real time, after the Task Force of the ESC and NASPE (1996)."""

import numpy as np

FEATURES = ("sdnn", "nn50", "pnn50", "rmssd", "vlf", "lf", "hf", "lf_hf", "total_power", "heart_rate")
LEAST_CLEAN = 0.7

_BAND_EDGES_HZ = (0, 0.04, 0.15, 0.4)
_RATE_HZ = 2
_LONG_GAP_SECONDS = 4
_LEAST_POWER = 1e-9


def window_features(seconds: np.ndarray, clean: np.ndarray, window: int) -> tuple[np.ndarray, np.ndarray]:
    """Measure each window of which clean intervals fill at least `LEAST_CLEAN`.

    Args:
        seconds: (n,) all intervals, which together keep the time.
        clean: (n,) which of them are measured.
        window: The length of a window in seconds.

    Returns:
        (windows, 10) `FEATURES`, and (windows,) their starts in seconds. SDNN and RMSSD are in ms, pNN50
        in percent, powers in ms² and the heart rate in beats a minute.
    """
    position = np.flatnonzero(clean)
    ends, nn = np.cumsum(seconds)[position], 1000 * seconds[position]
    numbers, index = np.unique((ends - nn / 2000) // window, return_inverse=True)
    full = np.bincount(index, nn) >= 1000 * LEAST_CLEAN * window
    starts = numbers[full] * window
    if not len(starts):
        return np.empty((0, len(FEATURES))), starts

    count = np.bincount(index)
    mean = np.bincount(index, nn) / count
    adjacent = np.diff(position) == 1
    paired = adjacent & (np.diff(index) == 0)
    steps, owner = np.diff(nn)[paired], index[1:][paired]
    pairs = np.bincount(owner, minlength=len(count))
    nn50 = np.bincount(owner, np.abs(steps) > 50 + 1e-6, len(count))  # exactly 50 ms is not more
    vlf, lf, hf = _band_powers(ends, nn, adjacent, starts, window)
    with np.errstate(divide="ignore", invalid="ignore"):
        sdnn = np.sqrt(np.bincount(index, (nn - mean[index]) ** 2) / (count - 1))
        rmssd = np.sqrt(np.bincount(owner, steps**2, len(count)) / pairs)
        ratio = np.where(hf > _LEAST_POWER, lf / hf, np.nan)
    in_time = np.column_stack([sdnn, nn50, 100 * nn50 / count, rmssd])[full]
    return np.column_stack([in_time, vlf, lf, hf, ratio, vlf + lf + hf, 60_000 / mean[full]]), starts


def _band_powers(
    ends: np.ndarray, nn: np.ndarray, adjacent: np.ndarray, starts: np.ndarray, window: int
) -> np.ndarray:
    """(3, windows) ms², by Welch's method with three Hann segments of half a window."""
    from scipy.interpolate import CubicSpline

    grid = starts[:, None] + np.arange(window * _RATE_HZ) / _RATE_HZ
    inside = np.clip(grid, ends[0], ends[-1])
    step = np.minimum(np.searchsorted(ends, inside, "right") - 1, len(adjacent) - 1)
    # Straight lines damp the HF band, so they only bridge what was removed, where a spline would swing.
    series = CubicSpline(ends, nn)(inside)
    bridged = ~adjacent[step]
    series[bridged] = np.interp(inside[bridged], ends, nn)
    series -= series.mean(axis=1, keepdims=True)
    present = (np.diff(ends)[step] < _LONG_GAP_SECONDS) & (np.abs(grid - inside) < _LONG_GAP_SECONDS)

    size = grid.shape[1] // 2
    taper = np.hanning(size + 1)[:-1]
    segments = [slice(first, first + size) for first in (0, size // 2, size)]
    power = sum(np.abs(np.fft.rfft(series[:, part] * taper)) ** 2 for part in segments)
    weight = sum(present[:, part] @ taper**2 for part in segments)  # long gaps hold no power
    hertz = np.arange(size // 2 + 1) * _RATE_HZ / size
    edges = np.array(_BAND_EDGES_HZ)[:, None]
    bands = ((hertz >= edges[:-1]) & (hertz < edges[1:])) * np.where(hertz > 0, 2, 1)
    return np.asarray(bands @ np.transpose(power) / (size * weight))
