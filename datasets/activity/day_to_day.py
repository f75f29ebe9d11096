"""How a person's days differ: the mean and the spread of each daily measure, and interdaily stability.

A person's features depend only on their own given days, and no feature's expected value on how many there are.
"""

from dataclasses import replace

import numpy as np

from ..records import Records
from .daily import daily_measures, known_mean
from .examples import each_person, hourly_means

WHOLE_DAY_HOURS = 20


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
    return replace(days, x=x, features=(*columns, *(f"{name} spread" for name in columns), "stability"))


def is_whole(days: Records) -> np.ndarray:
    """(n,) which days are measured for long enough to stand for 24 hours."""
    return np.asarray((~np.isnan(days.x)).sum(axis=1) >= 60 * WHOLE_DAY_HOURS)


@np.errstate(invalid="ignore")
def _spreads(values: np.ndarray) -> np.ndarray:
    """(measures,) the mean absolute difference between two days. Unlike an SD, few days do not lower it."""
    counts = (~np.isnan(values)).sum(axis=0)
    weights = 2 * np.arange(len(values))[:, None] + 1 - counts
    return np.asarray(2 * np.nansum(weights * np.sort(values, axis=0), axis=0) / (counts * (counts - 1)))


@np.errstate(invalid="ignore")
def _stability(hours: np.ndarray) -> float:
    """The share of the hourly means' variance that two days have in common.

    For n days without gaps it is (n IS - 1) / (n - 1). The usual IS is 1 / n for days with nothing in common.
    """
    centred, counts = hours - known_mean(hours.ravel()), (~np.isnan(hours)).sum(axis=0)
    products = (np.nansum(centred, axis=0) ** 2 - np.nansum(centred**2, axis=0)).sum()
    pairs = (counts * (counts - 1)).sum()
    return float(products / pairs / known_mean(centred.ravel() ** 2)) if pairs else np.nan
