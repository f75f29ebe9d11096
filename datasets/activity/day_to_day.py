"""How a person's days differ: the mean and the spread of each daily measure, and interdaily stability.

A person's features depend only on their own given days.
"""

from dataclasses import replace
from math import exp, lgamma, sqrt

import numpy as np

from ..pooling import pooled
from ..records import Records
from .daily import daily_measures, known_mean
from .examples import each_person, hourly_means

WHOLE_DAY_HOURS = 20
SPREAD, STABILITY = " spread", "stability"

# For each daily measure: the least and the greatest mean, and the greatest spread. They are from Depresjon's
# 55 people, without their labels: about 3 deviations to each side, within what the measure can be.
_RANGES = {
    "log mean": (4.0, 7.0, 0.6),
    "log SD": (4.8, 7.0, 0.45),
    "log peak": (6.3, 8.3, 0.45),
    "log M10": (4.5, 7.3, 0.6),
    "log L5": (1.0, 4.0, 1.4),
    "variation": (0.7, 2.5, 0.7),
    "amplitude": (0.75, 1.0, 0.2),
    "fragmentation": (0.3, 1.6, 0.6),
    "M10 onset": (5.0, 15.5, 6.0),
    "L5 onset": (-3.0, 6.0, 5.5),
    "log night/day": (-4.5, 0.2, 2.0),
    "morning share": (0.0, 0.25, 0.15),
    "still": (0.0, 0.75, 0.18),
    "still at night": (0.0, 1.0, 0.4),
    "still by day": (0.0, 0.55, 0.25),
    "lag 1 min": (0.6, 0.9, 0.12),
    "lag 5 min": (0.25, 0.7, 0.18),
    "lag 30 min": (0.0, 0.45, 0.18),
    "log active bout": (1.2, 2.1, 0.35),
    "log max active": (3.0, 4.5, 0.8),
    "log rest bout": (1.8, 2.9, 0.36),
    "log max rest": (4.1, 6.4, 0.8),
    "log still bout": (0.4, 3.1, 0.45),
    "log max still": (0.9, 6.5, 0.9),
}
SCALES = (
    {name: (low, high) for name, (low, high, _) in _RANGES.items()}
    | {name + SPREAD: (0.0, most) for name, (_, _, most) in _RANGES.items()}
    | {STABILITY: (0.0, 0.8)}
)


def day_rows(days: Records) -> Records:
    """A row for each of the (n, 1440) days: its own measures, then its person's spreads and stability.

    The mean of a person's rows is that person's row. Only whole days count, if the person has one; their
    other days get the mean of those.
    """
    columns, hours, whole = daily_measures(days.x), hourly_means(days), is_whole(days)
    measures, width = np.column_stack(list(columns.values())), len(columns)
    x = np.full((len(days), 2 * width + 1), np.nan, np.float32)
    for own in each_person(days):
        used = own[whole[own]] if whole[own].any() else own
        x[own, :width] = known_mean(measures[used].T)
        x[used, :width] = np.where(np.isnan(measures[used]), x[used, :width], measures[used])
        x[own, width:] = *_spreads(measures[used]), _stability(hours[used])
    return replace(days, x=x, features=(*columns, *(name + SPREAD for name in columns), STABILITY))


def person_rows(days: Records) -> Records:
    """One row for each person, or for each of their labels if those differ."""
    return pooled(day_rows(days))


def is_whole(days: Records) -> np.ndarray:
    """(n,) which days are measured for long enough to stand for 24 hours."""
    return np.asarray((~np.isnan(days.x)).sum(axis=1) >= 60 * WHOLE_DAY_HOURS)


def _spreads(values: np.ndarray) -> np.ndarray:
    """(measures,) the standard deviation over days, corrected so that few days do not lower it."""
    counts = (~np.isnan(values)).sum(axis=0)
    squares = np.nansum((values - known_mean(values.T)) ** 2, axis=0)
    chi_means = [sqrt(2) * exp(lgamma(n / 2) - lgamma((n - 1) / 2)) if n > 1 else np.nan for n in counts]
    return np.asarray(np.sqrt(squares) / chi_means)


@np.errstate(invalid="ignore")
def _stability(hours: np.ndarray) -> float:
    """The share of the hourly means' variance that two days have in common.

    For n days without gaps it is (n IS - 1) / (n - 1). The usual IS is 1 / n for days with nothing in common.
    """
    centred, counts = hours - known_mean(hours.ravel()), (~np.isnan(hours)).sum(axis=0)
    products = (np.nansum(centred, axis=0) ** 2 - np.nansum(centred**2, axis=0)).sum()
    pairs = (counts * (counts - 1)).sum()
    return float(products / pairs / known_mean(centred.ravel() ** 2)) if pairs else np.nan
