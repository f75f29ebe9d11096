"""Features of a whole day: how much a person moves, when, and in what pattern."""

import numpy as np

Columns = dict[str, np.ndarray]

_PART_HOURS = 4
_TINY = 1e-9


def level(x: np.ndarray) -> Columns:
    """The distribution of the counts of (n, 1440) days without gaps, as (n,) columns."""
    mean, sd, logs = x.mean(axis=1), x.std(axis=1), np.log1p(x)
    shares = (10, 25, 50, 75, 90, 99)
    return {
        "mean": mean,
        "sd": sd,
        "zero_share": (x == 0).mean(axis=1),
        "variation": sd / (mean + _TINY),
        "log_mean": logs.mean(axis=1),
        "log_sd": logs.std(axis=1),
    } | {f"p{share}": row for share, row in zip(shares, np.percentile(x, shares, axis=1), strict=True)}


def clock(x: np.ndarray) -> Columns:
    """When in the day the activity falls. L5 and M10 are the calmest 5 and the busiest 10 hours."""
    hours = x.reshape(-1, 24, 60).mean(axis=2)
    l5 = sum((np.roll(hours, shift, axis=1) for shift in range(1, 5)), hours).min(axis=1) / 5
    m10 = sum((np.roll(hours, shift, axis=1) for shift in range(1, 10)), hours).max(axis=1) / 10
    columns = {"l5": l5, "m10": m10, "relative_amplitude": (m10 - l5) / (m10 + l5 + _TINY)}
    for start in range(0, 24, _PART_HOURS):
        part, name = hours[:, start : start + _PART_HOURS], f"{start:02d}_{start + _PART_HOURS:02d}h"
        columns[f"mean_{name}"] = part.mean(axis=1)
        columns[f"share_{name}"] = part.sum(axis=1) / (hours.sum(axis=1) + _TINY)
    return columns


def texture(x: np.ndarray) -> Columns:
    """How broken up the activity is. A minute is active above the day's mean; bouts are in minutes."""
    hours = x.reshape(-1, 24, 60).mean(axis=2)
    centred = x - x.mean(axis=1, keepdims=True)
    variance = x.var(axis=1) + _TINY
    steps = (np.diff(x) ** 2).mean(axis=1)
    columns = {
        "intradaily_variability": (np.diff(hours) ** 2).mean(axis=1) / (hours.var(axis=1) + _TINY),
        "rmssd": np.sqrt(steps),
        "rmssd_over_sd": np.sqrt(steps / variance),
    }
    for lag in (5, 15, 60):
        columns[f"autocorrelation_{lag}"] = (centred[:, lag:] * centred[:, :-lag]).mean(axis=1) / variance
    for name, state in (("active", centred > 0), ("rest", centred <= 0), ("still", x == 0)):
        columns[f"{name}_bout_mean"], columns[f"{name}_bout_longest"] = bouts(state)
    return columns


def bouts(state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n,) twice: the mean and the greatest length of the unbroken runs in an (n, minutes) mask."""
    total = np.cumsum(state, axis=1)
    so_far = total - np.maximum.accumulate(np.where(state, 0, total), axis=1)
    return total[:, -1] / np.maximum((so_far == 1).sum(axis=1), 1), so_far.max(axis=1)


def with_usual(columns: Columns) -> Columns:
    """The columns of one person's days, and beside them their means over those days."""
    return columns | {f"usual_{name}": np.full(len(row), row.mean()) for name, row in columns.items()}


def rhythm(x: np.ndarray) -> Columns:
    """One person's features: the group that inner validation picks most in `benchmarks/day_features.py`."""
    return with_usual(level(x) | clock(x))
