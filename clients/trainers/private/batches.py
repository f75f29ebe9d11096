"""Batches in which no record changes the result of another.

Rounding depends on a batch's size and on a row's place in it, and the coordinator's weights can magnify
it. So all batches have one size, and a record's place follows from its own values.
"""

import hashlib
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ....datasets.records import Records

_BLOCK = 128


def places_of(x: np.ndarray, y: np.ndarray, size: int) -> np.ndarray:
    """(n,) each record's place in a batch of `size`. Copies of one record take the places that follow."""
    copies: Counter[bytes] = Counter()
    places = np.empty(len(x), np.int64)
    for number, key in enumerate(_keys(x, y)):
        places[number] = (int.from_bytes(key) + copies[key]) % size
        copies[key] += 1
    return places


def batches_of(places: np.ndarray) -> list[np.ndarray]:
    """The records' numbers, in as few groups as leave no two at one place."""
    order = np.argsort(places, kind="stable")
    turns = np.arange(len(order)) - np.searchsorted(places[order], places[order])
    return np.split(order[np.argsort(turns, kind="stable")], np.cumsum(np.bincount(turns)))[:-1]


def filled(places: np.ndarray, size: int) -> np.ndarray:
    """(size,) which of a batch's records stands at each place. Its first also fills the gaps."""
    index = np.zeros(size, np.int64)
    index[places] = np.arange(len(places))
    return index


def in_even_blocks(records: Records, work: Callable[[Records], np.ndarray]) -> np.ndarray:
    """A row for each record, from a `work` that looks only at `x`, `y` and `measures`.

    With no records it works on blanks, so that it fails for none just as it would for one.
    """
    if not len(records):
        x, y = np.zeros((_BLOCK, *records.x.shape[1:])), np.zeros(_BLOCK)
        blanks = Records.of(x, y, classes=records.classes, features=records.features)
        if records.measures is not None:
            blanks = replace(blanks, measures=np.zeros((_BLOCK, *records.measures.shape[1:])))
        return work(blanks)[:0]
    # Copies share one result, since they may be different people's.
    rest = records.y if records.measures is None else np.column_stack([records.y, records.measures])
    _, first, copy_of = np.unique(_keys(records.x, rest), return_index=True, return_inverse=True)
    places = places_of(records.x[first], records.y[first], _BLOCK)
    batches = batches_of(places)
    rows = [work(records.take(first[own][filled(places[own], _BLOCK)]))[places[own]] for own in batches]
    return np.concatenate(rows)[np.argsort(np.concatenate(batches))[copy_of]]


def _keys(x: np.ndarray, y: np.ndarray) -> list[bytes]:
    pairs = zip(x, y, strict=True)
    return [hashlib.blake2b(row.tobytes() + label.tobytes(), digest_size=16).digest() for row, label in pairs]
