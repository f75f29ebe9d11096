"""Text files of RR intervals: one column, perhaps beside times, beat symbols and a strap's other values."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from ...common.errors import InputError
from ..columns.unit import SECONDS, unit_of
from ..devices.heart.export import RrExport
from ..discovery import AmbiguousError, skipped_lines
from ..ecg.r_peaks import NORMAL_SYMBOLS
from ..ecg.text.rate import column_name
from ..formats.text.lines import TextFile
from ..formats.text.table import Table
from ..records import Skipped
from ..remarks import chose, warn
from .clock import DOUBTFUL, FALSE, Fit
from .log_columns import best_clock, find_rr_column, names_intervals, read_values, rises, scale_of
from .plausible import RESAMPLED, check_intervals

RrUnit = Literal["auto", "s", "ms"]

_COMMA_DECIMAL = re.compile(r"\d+(,\d+)?")
# Bluetooth straps count in 1/1024 s, which some loggers call milliseconds.
_TICKS = 1.024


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
            if len(pairs) > 5 and (rises(pairs[:, 0]) or rises(pairs[:, 1])):
                return None
            lines = [line.replace(",", ".") for line in lines]
        values = np.array(lines, np.float64)
    except ValueError:
        return None
    if not lines:
        return None
    values = values[values != 0] if 2 * np.count_nonzero(values) < len(values) else values
    check_intervals(file.path, values, vouched=unit != "auto")
    chose(file.path, format="RR intervals, one a line")
    return Intervals(_in_seconds(file.path, values, unit), np.ones(len(values), bool))


def read_columns(table: Table, unit: RrUnit) -> Intervals | None:
    """Read a table of one person's intervals; None if it is a table of something else."""
    column = find_rr_column(table)
    return None if column is None else read_export(RrExport("", table, column), unit)


def read_export(export: RrExport, unit: RrUnit) -> Intervals:
    """Read a known column of intervals, with the gaps that the file's times show."""
    table, column, path = export.table, export.column, export.table.path
    name = table.name_with_unit(column)
    rows, values = read_values(table, column)
    filled = (values != 0) & ~np.isnan(values)
    if 2 * filled.sum() < len(values):  # a log of another sensor, with an interval where a beat falls
        rows, values, filled = rows[filled], values[filled], filled[filled]
    vouched = bool(export.device) or unit != "auto" or names_intervals(name)
    if scale_of(values, name) is None:
        check_intervals(path, values, vouched=vouched)
    seconds = _in_seconds(path, values, unit, name)
    clock, fit = best_clock(table, column, rows, seconds)
    if fit and not fit.precise and fit.misfit < DOUBTFUL / 2 and filled.mean() < 0.97:
        # The rest fill the time, so the empty rows are seconds in which no beat fell.
        rows, values, seconds = rows[filled], values[filled], seconds[filled]
        clock, fit = best_clock(table, column, rows, seconds)
    device = export.device or ("RR log" if table.width > 1 else "RR intervals, one a line")
    chose(
        path,
        format=device,
        columns={"intervals": column_name(table, column)} if name or table.width > 1 else None,
    )
    if clock is not None and fit:
        chose(path, columns={"time": column_name(table, clock)})
        if fit.span > 120 and abs(fit.total / fit.span - _TICKS) < 0.004 and not (values % 1).any():
            seconds = seconds / _TICKS
            fit = best_clock(table, column, rows, seconds)[1] or fit
            chose(path, units="1/1024 s, going by the times")
        fits = [fit]
        if fit.misfit and not seconds.all():  # a row without a value may stand for a beat
            patched = np.where(seconds > 0, seconds, np.median(seconds[seconds > 0]))
            fits.append(best_clock(table, column, rows, patched)[1] or fit)
        _check_sum(path, min(fits, key=lambda own: own.misfit))
    if not fit or not fit.precise:
        check_intervals(path, values, vouched=vouched or fit is not None)

    gaps = fit.gaps if fit else np.zeros(len(rows))
    broken, lines = gaps > 0, table.lines[rows]
    lost = [line for line, _ in table.left_out if line > lines[0]]
    broken[np.searchsorted(lines[:-1], lost)] = True
    problems = [*table.left_out, *((line, "holds no interval") for line in lines[np.isnan(values)])]
    at, normal = np.flatnonzero(broken), _normal(export)[rows]
    skipped = tuple(skipped_lines(path, problems))
    return Intervals(np.insert(seconds, at, gaps[at]), np.insert(normal, at, False), skipped)


def _normal(export: RrExport) -> np.ndarray:
    table = export.table
    if export.doubted is not None:
        chose(table.path, note="the intervals that the device distrusts are removed")
        return ~export.doubted
    for other in sorted(set(range(table.width)) - {export.column}):
        if (
            len(table.row(0)[other]) <= 1
            and "N" in (cells := table.text(other))
            and max(map(len, cells)) == 1
        ):
            chose(table.path, columns={"beat symbols": column_name(table, other)})
            return between_normal_beats(np.array(["N", *cells]))
    return np.ones(len(table), bool)


def _check_sum(path: Path, fit: Fit) -> None:
    sums = f"the intervals add up to {fit.total:,.0f} s while the times advance by {fit.span:,.0f} s"
    cause = "Rows repeat beats or lie between them." if fit.total > fit.span else "Beats are missing."
    if fit.misfit > FALSE:
        numbered = " If the times only number the beats, name their column beat." * fit.counted
        raise InputError(f"{path}: {sums}. {cause} {RESAMPLED}{numbered}")
    if fit.misfit > DOUBTFUL:
        warn(path, f"{sums}. {cause} Check that the log has one interval a beat.")


def _in_seconds(path: Path, values: np.ndarray, unit: RrUnit, name: str = "") -> np.ndarray:
    if len(values) > 10 and rises(values):
        raise InputError(f"{path}: the values only rise, like beat times. Give the intervals between beats.")
    small, large = values[(values > 0) & (values < 10)], values[values >= 10]
    whole = (np.floor(large) == large) & (large < 1000)
    if len(large) > len(small) / 100 and (small >= 1).all() and whole.all():
        values = np.where(values < 10, np.round(1000 * values), values)  # beside 950, 1.009 means 1009
    scale = scale_of(values, name)
    if scale is None:
        raise InputError(
            f"{path}: the values are not RR intervals, which are mostly 0.25 to 2.5 s or 250 to 2500 ms. "
            "Export intervals, not heart rates or samples."
        )
    found = next(key for key, size in SECONDS.items() if size == scale)
    if unit not in ("auto", found):
        raise AmbiguousError(f"{path}: the values are not RR intervals in {unit}. Set rr_unit=auto.")
    known = "stated" if unit_of(name) == found else "set" if unit == found else "guessed from their size"
    chose(path, units=f"{found}, {known}")
    return np.where((values > 0) & (values < 1e12), values * scale, 0)
