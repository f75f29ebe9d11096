"""Keeps every split, class and feature of a site from describing fewer people than it allows."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ....datasets.records import LEVEL_MARK, Records
from ....datasets.splits import unit_count, unit_ids
from ....protocol.run_settings import RunSettings
from .names import LEAST_HOLDERS

S = TypeVar("S", bound=RunSettings)

# From this many people on, the usual shares give splits of `LEAST_HOLDERS`, and no run gets a smaller one.
_LARGE_SITE = 50


def least_split(records: Records, min_people: int) -> int:
    """The fewest people that a site lets stand on either side of a split."""
    return max(min_people, LEAST_HOLDERS if unit_count(records) >= _LARGE_SITE else 1)


def with_safe_splits(settings: S, records: Records, least: int) -> S:
    """The settings with shares that hold out nobody, or at least `least` people, and leave as many."""
    if least == 1:
        return settings
    people, shares = unit_count(records), {}
    for name in ("test_fraction", "validation_fraction"):
        share = getattr(settings, name)
        asked = max(round(share * people), 1) if share else 0
        count = min(max(asked, least), people - least) if asked and people >= 2 * least else 0
        if count != asked or (count and round(share * people) < 1):
            shares[name] = count / people
        people -= count
    return settings.model_copy(update=shares) if shares else settings


def without_small_groups(records: Records, least: int) -> Records:
    """Leave out the classes that fewer than `least` people have, and blank such features and levels."""
    units = unit_ids(records)
    small = [label for label in np.unique(records.y) if len(np.unique(units[records.y == label])) < least]
    if small:
        kept = ~np.isin(records.y, small)
        records, units = records.take(kept), units[kept]
    if records.x.shape[1:] != (len(records.features),):
        return records
    x = records.x.copy()
    for name, values in zip(records.features, x.T, strict=True):
        # A level's absence describes a group as much as its presence does.
        for value in (1, 0) if LEVEL_MARK in name else ():
            if 0 < len(np.unique(units[values == value])) < least:
                values[values == value] = 1 - value
        if len(np.unique(units[~np.isnan(values)])) < least:
            values[:] = np.nan
    return replace(records, x=x)
