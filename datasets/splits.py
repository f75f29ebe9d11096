"""Splits that keep a person whole and the classes in proportion.

A unit is a person where the person is known, and a single record where not.
"""

import hashlib

import numpy as np

from .records import LEVEL_MARK, Records


def unit_ids(records: Records) -> np.ndarray:
    """(n,) the unit of each record, numbered from 0."""
    known = records.subjects != ""
    people, person = np.unique(records.subjects[known], return_inverse=True)
    units = np.empty(len(records), np.int64)
    units[known] = person
    units[~known] = len(people) + np.arange((~known).sum())
    return units


def unit_count(records: Records) -> int:
    """How many parts the records can be dealt into at the most."""
    return records.subject_count() + int((records.subjects == "").sum())


def _ranks(records: Records, rng: np.random.Generator) -> np.ndarray:
    """(n,) each record's unit's place in an order that is by commonest label, then random."""
    units = unit_ids(records)
    votes = np.zeros((unit_count(records), len(records.classes) + 1), np.int64)
    np.add.at(votes, (units, records.y + 1), 1)
    order = np.lexsort((rng.random(len(votes)), votes.argmax(axis=1)))
    return np.argsort(order)[units]


def deal(records: Records, parts: int, rng: np.random.Generator) -> np.ndarray:
    """(n,) the part, from 0, that each record falls to. Parts differ by one unit at the most."""
    return _ranks(records, rng) % parts


def hold_out(records: Records, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """(n,) mask of `fraction` of the units: at least one and never all, given two or more."""
    units = unit_count(records)
    if fraction == 0 or units < 2:
        return np.zeros(len(records), bool)
    count = min(max(round(fraction * units), 1), units - 1)
    chosen = ((np.arange(count) + rng.random()) * units / count).astype(np.int64)
    return np.isin(_ranks(records, rng), chosen)


def latest(records: Records, fraction: float) -> np.ndarray:
    """(n,) mask of the last `fraction` of each person's records; the first is always left."""
    units = unit_ids(records)
    sizes = np.bincount(units)
    order = np.argsort(units, kind="stable")
    place = np.empty(len(records), np.int64)
    place[order] = np.arange(len(records)) - (np.cumsum(sizes) - sizes)[units[order]]
    kept = np.maximum(sizes - np.round(fraction * sizes), 1)
    return place >= kept[units]


def fixed_draws(records: Records, seed: int, *, by_person: bool) -> np.ndarray:
    """(n,) uniform numbers below 1, each a hash of the record's person or else of its own values.

    A split made from these leaves every other record where it was when one is added or removed. A
    category counts by the name of the record's own level, since another record may bring a further column.
    """
    key = seed.to_bytes(8)
    is_level = np.array([LEVEL_MARK in name for name in records.features], bool)
    levels = [name.casefold().encode(errors="replace") for name in records.features if LEVEL_MARK in name]

    def values(row: np.ndarray) -> bytes:
        if not levels:
            return row.tobytes()
        marks = row[is_level]
        held = sorted(levels[i] + marks[i].tobytes() for i in np.flatnonzero(abs(marks) > 0))
        return b"".join([row[~is_level].tobytes(), *held])

    things = (
        subject.encode(errors="replace") if by_person and subject else values(row)
        for subject, row in zip(records.subjects.tolist(), records.x, strict=True)
    )
    return np.array(
        [int.from_bytes(hashlib.blake2b(t, key=key, digest_size=6).digest()) / 2**48 for t in things]
    )
