"""The measures of a whole recording's beats, and keeping them beside a table of those beats."""

import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....common.beat_measures import KIND, MEASURES, STATUS, Status
from ....common.files import read_arrays, write_arrays
from ...formats.lead import Lead
from ...records import Records
from ...remarks import chose, warn
from ..quality.mending import mended_blocks
from ..r_peaks import RPeaks
from .comparer import Comparer
from .windows import cut_windows

MEASURES_SUFFIX = ".measures.npz"

# The classes S and V of ANSI/AAMI EC57.
KIND_SYMBOLS = (("A", "a", "J", "S"), ("V", "E", "r"))


def measure_beats(lead: Lead, peaks: RPeaks) -> np.ndarray:
    """(beats, MEASURES) for all of `peaks`."""
    measures, comparer = np.zeros((len(peaks.times), len(MEASURES)), np.float32), Comparer()
    measures[:, STATUS] = Status.UNREADABLE
    for block, _ in mended_blocks(lead):
        own = slice(*np.searchsorted(peaks.times, [block.start, block.stop]))
        windows = cut_windows(block.signal, block.missing, lead.rate, peaks.times[own] - block.offset)
        measures[own] = comparer.measure(windows, peaks.times[own])
    for kind, symbols in enumerate(KIND_SYMBOLS, 1):
        measures[np.isin(peaks.symbols, symbols), KIND] = kind
    measures[peaks.symbols == "F", KIND] = -1
    return measures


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
