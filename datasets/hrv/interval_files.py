"""Text files of RR intervals: one column, perhaps beside times and beat symbols."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from ...common.errors import InputError
from ..columns.label import find_label
from ..columns.measurements import is_measurement
from ..columns.names import words
from ..columns.person import names_person, several_people
from ..columns.time import TIME_NAMES
from ..columns.unit import states
from ..discovery import AmbiguousError, skipped_lines
from ..ecg.r_peaks import NORMAL_SYMBOLS
from ..formats.text.dates import read_dates
from ..formats.text.headers import name_key
from ..formats.text.lines import TextFile
from ..formats.text.table import Table
from ..records import Skipped
from .features import FEATURES

RrUnit = Literal["auto", "s", "ms"]

_RR = r"(rri?|nni?|ibi)s?(intervals?)?|(interbeat)?intervals?"
_BESIDE = frozenset({*TIME_NAMES, "elapsed", "beat", "hr", "bpm", "heart", "type", "annotation"})
_COMMA_DECIMAL = re.compile(r"\d+(,\d+)?")
_USUAL_SECONDS = (0.25, 2.5)
_MOST_COLUMNS = 5
_LEAST_BEATS = 20


@dataclass(frozen=True)
class Intervals:
    """A recording from start to end, its gaps included.

    Attributes:
        seconds: (n,) the length of each interval; 0 where it is not known.
        normal: (n,) False where an interval is known not to lie between two normal beats.
    """

    seconds: np.ndarray
    normal: np.ndarray
    skipped: tuple[Skipped, ...] = ()


def between_normal_beats(symbols: np.ndarray) -> np.ndarray:
    """(n - 1,) whether both beats of each interval are normal or have no symbol, from (n,) symbols."""
    normal = np.isin(symbols, (*NORMAL_SYMBOLS, ""))
    return normal[1:] & normal[:-1]


def read_plain(file: TextFile, unit: RrUnit) -> Intervals | None:
    """Read a file that is nothing but one number a line, quickly; None for any other file."""
    lines = list(filter(None, map(str.strip, file.lines)))
    try:
        if any("," in line for line in lines[:200]):
            if not all(map(_COMMA_DECIMAL.fullmatch, lines)):
                return None
            # In `1,812` and `2,790` the comma parts two columns, of which one counts beats or time.
            pairs = np.array([line.split(",") for line in lines[:200] if "," in line], np.float64)
            if len(pairs) > 5 and (_rises(pairs[:, 0]) or _rises(pairs[:, 1])):
                return None
            lines = [line.replace(",", ".") for line in lines]
        values = np.array(lines, np.float64)
    except ValueError:
        return None
    return Intervals(_in_seconds(file.path, values, unit), np.ones(len(values), bool)) if lines else None


def read_columns(table: Table, unit: RrUnit) -> Intervals | None:
    """Read a table of one person's intervals; None if it is a table of something else."""
    if table.width > _MOST_COLUMNS or (column := _rr_column(table)) is None:
        return None
    values = table.numbers([column])[:, 0]
    seconds, normal = _in_seconds(table.path, values, unit), np.ones(len(table), bool)
    problems = [*table.left_out, *((line, "holds no interval") for line in table.lines[np.isnan(values)])]
    gaps = np.zeros(len(table))
    for other in set(range(table.width)) - {column}:
        cells = table.text(other)
        if "N" in cells and max(map(len, cells)) == 1:
            normal = between_normal_beats(np.array(["N", *cells]))
        elif not gaps.any():
            stamps = table.numbers([other])[:, 0]
            if np.isnan(stamps).all():
                stamps = read_dates(
                    table.path, [c if len(c) > 15 else f"2000-01-01 {c}" for c in cells], "dmy"
                )
            gaps[1:] = _gaps(stamps, seconds)
    broken = gaps > 0
    broken[np.searchsorted(table.lines[:-1], [line for line, _ in table.left_out])] = True
    at = np.flatnonzero(broken)
    skipped = tuple(skipped_lines(table.path, problems))
    return Intervals(np.insert(seconds, at, gaps[at]), np.insert(normal, at, False), skipped)


def _rr_column(table: Table) -> int | None:
    if table.header is None:
        values = table.numbers(range(table.width))
        found = [c for c, column in enumerate(values.T) if _scale(column) and not _rises(column)]
        varied = [c for c in found if len(np.unique(values[:, c])) > 2]
        return (varied or found)[0] if len(varied or found) == 1 else None
    names = [name for name in table.header if name]
    if len(names) == 1 and name_key(names[0]) not in map(name_key, FEATURES):
        return table.header.index(names[0])
    found = [c for c, name in enumerate(table.header) if states(name, _RR)]
    others = [name for c, name in enumerate(table.header) if c not in found]
    if len(found) != 1 or any(is_measurement(n) and not _BESIDE.intersection(words(n)) for n in others):
        return None
    values = table.numbers(found)[:, 0]
    if np.isfinite(values).any() and not _scale(values):
        return None  # RR also stands for respiratory rate
    ids = [c for c, n in enumerate(table.header) if "id" in words(n) or names_person(n)]
    if any(several_people(table, c, rows_each=_LEAST_BEATS) for c in ids):
        raise AmbiguousError(f"{table.path}: holds several people's RR intervals. Give each person a file.")
    if any(len(set(table.text(c))) > 1 for c in ids) and find_label(table) is not None:
        return None  # a mean interval a visit
    return found[0]


def _rises(values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return len(steps) > 0 and bool((steps >= 0).all() and (steps > 0).mean() > 0.3)


def _scale(values: np.ndarray) -> float | None:
    """Seconds per unit, if the values are of the size of heartbeats in seconds or milliseconds."""
    positive = values[values > 0]
    middle = np.median(positive) if len(positive) else 0
    return next((s for s in (1, 1e-3) if _USUAL_SECONDS[0] <= middle * s <= _USUAL_SECONDS[1]), None)


def _in_seconds(path: Path, values: np.ndarray, unit: RrUnit) -> np.ndarray:
    if len(values) > 10 and _rises(values):
        raise InputError(f"{path}: the values only rise, like beat times. Give the intervals between beats.")
    small, large = values[(values > 0) & (values < 10)], values[values >= 10]
    whole = (np.floor(large) == large) & (large < 1000)
    if len(large) > len(small) / 100 and (small >= 1).all() and whole.all():
        values = np.where(values < 10, np.round(1000 * values), values)  # beside 950, 1.009 means 1009
    scale = _scale(values)
    if scale is None:
        raise InputError(
            f"{path}: the values are not RR intervals, which are mostly 0.25 to 2.5 s or 250 to 2500 ms. "
            "Export intervals, not heart rates or samples."
        )
    if unit != "auto" and (unit == "s") != (scale == 1):
        raise AmbiguousError(f"{path}: the values are not RR intervals in {unit}. Set rr_unit=auto.")
    return np.where((values > 0) & (values < 1e12), values * scale, 0)


def _gaps(stamps: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """(n - 1,) seconds that pass unrecorded between intervals; zeros if `stamps` are not their times."""
    steps = np.diff(stamps)
    known = np.isfinite(steps)
    if known.any() and (steps[known] != 1).any():
        # A stamp may mark an interval's end or its start, and may be rounded to whole seconds.
        errors = [steps * scale - rr for scale in (1, 1e-3) for rr in (seconds[1:], seconds[:-1])]
        error = min(errors, key=lambda e: np.median(np.abs(e[known])))
        usual = np.median(np.abs(error[known]))
        if usual < 0.01 or (usual < 1 and abs(np.mean(error[np.abs(error) < 2])) < 0.05):
            return np.where(known & (error > (0.25 if usual < 0.01 else 2)), error, 0)
    return np.zeros(len(steps))
