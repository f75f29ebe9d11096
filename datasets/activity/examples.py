"""What a model sees of a person's days: augmented days, or features of each real one.

A person's examples depend only on the seed, their id and their own given days.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from ...common.seeds import generator
from ...common.settings import Settings
from ..records import Records
from ..splits import unit_ids
from .daily import known_mean
from .options import DAY_MINUTES
from .rhythm import Columns, rhythm

__all__ = ["DayOptions", "each_person", "examples", "filled", "hourly_means"]


class DayOptions(Settings):
    """How days become examples. These must be the same at every site."""

    day_features: Literal["augmented", "baseline", "rhythm"] = "augmented"
    """What the model sees: the minutes of augmented days, or three or many features of each real day."""

    augmented_days: int = Field(default=100, ge=1, le=10_000)
    """How many days are generated for each person."""

    augment_minutes: int = Field(default=10, ge=0, lt=DAY_MINUTES // 2)
    """A generated or missing minute is drawn from the person's minutes at most this far from it."""


def examples(days: Records, options: DayOptions, *, seed: int) -> Records:
    """Turn (n, 1440) days into (people * augmented_days, 1440) days or (n, features) rows.

    Call it on each side of a split, since a person's examples mix all of their given days.
    """
    if options.day_features == "baseline":
        return _described(days, _baseline)
    if options.day_features == "rhythm":
        return described(days, rhythm, options, seed=seed)
    n, people = options.augmented_days, each_person(days)
    x = np.empty((len(people), n, DAY_MINUTES), np.float32)
    for own, out in zip(people, x, strict=True):
        rng = generator(seed, "augmented days", str(days.subjects[own[0]]))
        out[:] = _draw(days.x[own], n, options.augment_minutes, rng)
    firsts = np.array([own[0] for own in people], np.int64)
    return replace(
        replace(days, x=days.x[:, :0]).take(np.repeat(firsts, n)),
        x=x.reshape(-1, DAY_MINUTES),
        rows=np.tile(np.arange(1, n + 1), len(people)),
        times=np.full(len(people) * n, np.nan),
        features=(),
        skipped=days.skipped,
    )


def filled(days: Records, options: DayOptions, *, seed: int) -> Records:
    """The real days, with each missing minute drawn as for an augmented day; NaN if none is near it."""
    x = days.x.copy()
    for own in each_person(days):
        rng = generator(seed, "filled days", str(days.subjects[own[0]]))
        x[own] = np.where(np.isnan(x[own]), _draw(x[own], len(own), options.augment_minutes, rng), x[own])
    return replace(days, x=x)


def described(
    days: Records, describe: Callable[[np.ndarray], Columns], options: DayOptions, *, seed: int
) -> Records:
    """Features of each person's filled days. A minute that cannot be filled takes its day's mean."""
    return _described(
        filled(days, options, seed=seed), lambda x: describe(np.where(np.isnan(x), known_mean(x)[:, None], x))
    )


def hourly_means(records: Records) -> np.ndarray:
    """(n, 24) mean counts a minute of (n, 1440) days; NaN for an hour with no measured minute."""
    return known_mean(records.x.reshape(-1, 24, 60))


def each_person(days: Records) -> list[np.ndarray]:
    """The positions of each person's days, in the order in which the people first appear."""
    units = unit_ids(days)
    return [np.flatnonzero(units == unit) for unit in dict.fromkeys(units.tolist())]


def _draw(x: np.ndarray, n: int, reach: int, rng: np.random.Generator) -> np.ndarray:
    """(n, 1440) values, each drawn evenly from the measured minutes of `x` within `reach` of its own."""
    # With the values in order of minute, every window is one stretch of a ring.
    by_minute = np.sort(x.T, axis=1)
    known = ~np.isnan(by_minute)
    ring = by_minute[known]
    edges = np.append(0, np.cumsum(np.tile(known.sum(axis=1), 3)))
    minutes = np.arange(DAY_MINUTES) + DAY_MINUTES
    starts = edges[minutes - reach]
    sizes = edges[minutes + reach + 1] - starts
    places = starts + (rng.random((n, DAY_MINUTES)) * sizes).astype(np.int64)
    return np.where(sizes > 0, np.append(np.tile(ring, 3), np.float32("nan"))[places], np.nan)


def _baseline(x: np.ndarray) -> Columns:
    mean = known_mean(x)
    zero = np.where(np.isnan(x), np.nan, x == 0)
    return {"mean": mean, "sd": np.sqrt(known_mean((x - mean[:, None]) ** 2)), "zero_share": known_mean(zero)}


def _described(days: Records, describe: Callable[[np.ndarray], Columns]) -> Records:
    names = tuple(describe(np.zeros((1, DAY_MINUTES))))
    x = np.empty((len(days), len(names)), np.float32)
    for own in each_person(days):
        x[own] = np.column_stack(list(describe(days.x[own].astype(np.float64)).values()))
    return replace(days, x=x, features=names)
