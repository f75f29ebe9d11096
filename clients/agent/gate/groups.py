"""Keeps every split, class and feature of a site from describing fewer people than it allows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ....datasets.records import Records, categories
from ....datasets.splits import unit_count, unit_ids
from ....protocol.run_settings import RunSettings
from .names import LEAST_HOLDERS, Holders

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


def without_small_classes(records: Records, least: int, *, each_row: bool) -> Records:
    """Leave out the classes that fewer than `least` people have."""
    holders, everyone = Holders(records, each_row=each_row), np.ones(len(records), bool)
    small = [label for label in np.unique(records.y) if holders.count(records.y == label, everyone) < least]
    return records.take(~np.isin(records.y, small)) if small else records


def without_rare_values(records: Records, least: int, *, each_row: bool) -> Records:
    """Hide the levels and the features that set fewer than `least` people apart from the rest."""
    if records.x.shape[1:] != (len(records.features),):
        return records
    units, holders = unit_ids(records), Holders(records, each_row=each_row)
    one_each = np.unique(units, return_index=True)[1]
    x = records.x.copy()

    def is_small(holds: np.ndarray, known: np.ndarray) -> bool:
        return 0 < holders.count(holds, known) < least

    for levels in categories(records.features).values():
        columns = np.array(list(levels.values()))
        held = x[:, columns] > 0
        # Were they left with no level, the other levels' counts would fall short by just these people.
        moved = held[:, [is_small(own, held.sum(axis=1) > 0) for own in held.T]].any(axis=1)
        commonest = max(range(len(columns)), key=lambda own: len(np.unique(units[held[:, own]])))
        x[np.ix_(moved, columns)] = np.arange(len(columns)) == commonest
    for values in x.T:
        known = ~np.isnan(values)
        if 0 < len(np.unique(units[known])) < least or (
            not known.all() and is_small(known, np.ones_like(known))
        ):
            values[:] = np.nan
        elif known.any() and len(np.unique(values[one_each[known[one_each]]])) <= least:
            # A column of zeros with a single one describes that person, whether or not it is a level.
            found, counts = np.unique(
                np.unique(np.stack([values[known], units[known]]), axis=1)[0], return_counts=True
            )
            if is_small(odd := known & (values != (usual := found[counts.argmax()])), known):
                values[odd] = usual
    return replace(records, x=x)


def without_small_splits(parts: Sequence[Records], known: Records) -> list[Records]:
    """Give the first part any other that has too few of the people whom `known` tells apart."""
    least, people = least_split(known, 1), dict(zip(places(known), unit_ids(known).tolist(), strict=True))
    small = [0 < len({people[own] for own in places(part)}) < least for part in parts]
    if not any(small):
        return list(parts)
    rest = [(part, own or small[0]) for part, own in zip(parts[1:], small[1:], strict=True)]
    first = Records.join([parts[0], *(part for part, joins in rest if joins)])
    return [first, *(part.take(np.zeros(len(part), bool)) if joins else part for part, joins in rest)]


def places(records: Records) -> list[tuple[str, int]]:
    """Each record's file and row."""
    return list(zip(records.sources.tolist(), records.rows.tolist(), strict=True))
