"""Measures of one day's activity, from its measured minutes alone."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .options import DAY_MINUTES
from .rhythm import Columns, bouts

_LAGS = (1, 5, 30)


@np.errstate(invalid="ignore", divide="ignore")
def daily_measures(days: np.ndarray) -> Columns:
    """(n,) columns for (n, 1440) days; NaN where a gap, or a day without change, leaves one undefined.

    M10 and L5 are the busiest 10 and the calmest 5 hours. A log is that of 1 more than the value.
    """
    x = days.astype(np.float64)
    hours = known_mean(x.reshape(-1, 24, 60))
    mean, zero = known_mean(x), np.where(np.isnan(x), np.nan, x == 0)
    centred = x - mean[:, None]
    variance = known_mean(centred**2)
    # With the day's ends joined. Onsets are counted from an hour at which few people have them.
    m10, m10_onset = _extreme(hours, 10, since=0, sign=1)
    l5, l5_onset = _extreme(hours, 5, since=-12, sign=-1)
    columns = {
        "log mean": np.log1p(mean),
        "log SD": np.log1p(np.sqrt(variance)),
        "log peak": np.log1p(_percentile(x, 0.99)),
        "log M10": np.log1p(m10),
        "log L5": np.log1p(l5),
        "variation": np.sqrt(variance) / mean,
        "amplitude": (m10 - l5) / (m10 + l5),
        "fragmentation": known_mean(np.diff(hours) ** 2)
        / known_mean((hours - known_mean(hours)[:, None]) ** 2),
        "M10 onset": m10_onset,
        "L5 onset": l5_onset,
        "log night/day": np.log1p(known_mean(hours[:, :6])) - np.log1p(known_mean(hours[:, 9:21])),
        "morning share": known_mean(hours[:, 6:9]) / (8 * known_mean(hours)),
        "still": known_mean(zero),
        "still at night": known_mean(zero[:, : 6 * 60]),
        "still by day": known_mean(zero[:, 9 * 60 : 21 * 60]),
    }
    for lag in _LAGS:
        columns[f"lag {lag} min"] = known_mean(centred[:, lag:] * centred[:, :-lag]) / variance
    for name, state in (("active", centred > 0), ("rest", centred <= 0), ("still", x == 0)):
        usual, longest = bouts(state)
        columns[f"log {name} bout"], columns[f"log max {name}"] = np.log1p(usual), np.log1p(longest)
    return {name: np.where(np.isfinite(own), own, np.nan) for name, own in columns.items()}


def known_mean(x: np.ndarray) -> np.ndarray:
    """The mean over the last axis of the values that are not NaN; NaN if there is none."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(x, axis=-1, dtype=np.float64) / (~np.isnan(x)).sum(axis=-1))


def _percentile(x: np.ndarray, share: float) -> np.ndarray:
    places = np.rint(share * (DAY_MINUTES - np.isnan(x).sum(axis=1) - 1)).astype(np.int64)
    return np.asarray(np.sort(x, axis=1)[np.arange(len(x)), places])


def _extreme(hours: np.ndarray, length: int, *, since: int, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the first hour of the highest or lowest stretch of which most hours are measured."""
    ring = hours[:, np.arange(since, since + 23 + length) % 24]
    windows = sliding_window_view(ring, length, axis=1)
    means = np.where(2 * np.isnan(windows).sum(axis=2) < length, known_mean(windows), np.nan)
    best = np.where(np.isnan(means), -np.inf, sign * means).argmax(axis=1)
    value = means[np.arange(len(means)), best]
    return value, np.where(np.isnan(value), np.nan, best + since)
