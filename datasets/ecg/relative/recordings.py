"""Measures that come from a whole recording, and keeping all measures beside a table of beats."""

import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....common.beat_measures import MEASURES
from ....common.files import read_arrays, write_arrays
from ...records import Records
from ...remarks import chose, warn

MEASURES_SUFFIX = ".measures.npz"

# The classes S and V of ANSI/AAMI EC57.
KIND_SYMBOLS = (("A", "a", "J", "S"), ("V", "E", "r"))


def kinds_of(symbols: np.ndarray) -> np.ndarray:
    """(beats,) the measure `kind`, for WFDB's symbols."""
    kinds = np.where(symbols == "F", -1, 0)
    for kind, own in enumerate(KIND_SYMBOLS, 1):
        kinds[np.isin(symbols, own)] = kind
    return kinds


def less_template(x: np.ndarray) -> np.ndarray:
    """One person's (n, samples) beats, each less the median of up to 128 before it, renewed every 8."""
    medians = [np.median(x[max(n - 128, 0) : max(n, 1)], axis=0) for n in range(0, len(x), 8)]
    return np.asarray(x - np.repeat(medians, 8, axis=0)[: len(x)])


def write_measures(beats: Records, table: Path) -> None:
    """Keep the measures of beats that were written to `table`, if they have any."""
    if beats.measures is not None:
        header = {"format": 1, "beats": _fingerprint(beats)}
        write_arrays(table.with_suffix(MEASURES_SUFFIX), header, {"measures": beats.measures}, private=True)


def with_stored_measures(beats: Records, table: Path) -> Records:
    """The beats of a table, with what `write_measures` kept beside it."""
    if not (path := table.with_suffix(MEASURES_SUFFIX)).is_file():
        return beats
    header, arrays = read_arrays(path, newest=1)
    chose(path, format="measures of a table's beats in their recordings")
    measures = arrays.get("measures", np.empty(0))
    if header.get("beats") == _fingerprint(beats) and measures.shape == (len(beats), len(MEASURES)):
        return replace(beats, measures=measures)
    warn(path, f"is not used, since {table.name} has changed. Only AnoFed can train on that table.")
    return beats


def _fingerprint(beats: Records) -> str:
    return hashlib.sha256(np.ascontiguousarray(beats.x[:, ::20]).tobytes()).hexdigest()
