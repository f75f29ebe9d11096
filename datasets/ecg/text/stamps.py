"""The columns of a sensor's log that tell the time, and their values."""

import re
import warnings
from dataclasses import dataclass

import numpy as np

from ...columns.names import words
from ...columns.unit import SECONDS, split_unit, unit_of
from ...discovery import AmbiguousError
from ...formats.text.dates import DAY_SECONDS, read_dates, with_decimal_point
from ...formats.text.headers import name_key
from ...formats.text.table import Table

_TIME_WORD = re.compile(
    r"time(stamp)?s?(ms|ns|us|sec)?|timer|datetime|date|elapsed|epoch|unix(time)?|utc|clock|t|ts|since|ticks?"
    r"|sec(ond)?s?|(milli|micro|nano)(s|seconds)|zeit(stempel)?|temps|tiempo|tempo|tijd"
)
_COUNTER = re.compile(r"|unnamed\d+|index|idx|n[or]?|n?seq|row|(sample|beat)(no|nr|number|index|id)|counter")
_TIME_OF_DAY = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:\.\d+)?)")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:")
# Seconds since 1970, from 2001 to 2065.
_EPOCH = (1e9, 3e9)


@dataclass(frozen=True)
class Stamps:
    """(rows,) `values`, NaN where a row has none, in units of `unit` seconds if the file shows that."""

    values: np.ndarray
    unit: float | None


def names_time(name: str) -> bool:
    """Whether a column of this name holds times."""
    return any(map(_TIME_WORD.fullmatch, words(name))) or name_key(name) in SECONDS


def names_counter(name: str) -> bool:
    """Whether a column of this name numbers the rows."""
    return _COUNTER.fullmatch(name_key(name)) is not None


def read_stamps(table: Table, column: int) -> Stamps:
    """Read numbers, dates with times, or times of day, which may pass midnight."""
    sample = [table.row(row)[column] for row in range(0, len(table), len(table) // 20 + 1)]
    if any(":" in cell for cell in sample):
        return Stamps(_written(table, column), 1.0)
    values = table.numbers([column])[:, 0]
    values[~(np.abs(values) < 1e20)] = np.nan
    middle = np.nanmedian(values) if np.isfinite(values).any() else 0
    name = table.name_with_unit(column)
    stated = split_unit(name, "time")[1]
    if unit := stated.size if stated else SECONDS.get(unit_of(name) or ""):
        return Stamps(values, unit)
    return Stamps(values, next((s for s in SECONDS.values() if _EPOCH[0] < middle * s < _EPOCH[1]), None))


def _written(table: Table, column: int) -> np.ndarray:
    cells = [cell.strip("'[]") for cell in table.text(column)]
    middle = with_decimal_point(cells[len(cells) // 2])
    if _ISO.match(middle):
        try:
            with warnings.catch_warnings(action="ignore"):  # of a zone, which is applied all the same
                return np.asarray(
                    (np.array(cells, "M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
                )
        except ValueError:
            pass
    if clock := _TIME_OF_DAY.fullmatch(middle):
        parts = (_TIME_OF_DAY.fullmatch(with_decimal_point(cell)) for cell in cells)
        seconds = np.array(
            [float(p[1] or 0) * 3600 + float(p[2]) * 60 + float(p[3]) if p else np.nan for p in parts]
        )
        return _unwrapped(seconds, DAY_SECONDS if clock[1] else 3600)
    if len(middle) < 16 and not re.search(r"\d[-/.]\d+[-/.]\d", middle):
        return _unwrapped(
            read_dates(table.path, [f"2000-01-01 {cell}" for cell in cells], "ymd"), DAY_SECONDS
        )
    try:
        return read_dates(table.path, cells)
    except AmbiguousError:
        # Only differences matter, so take the order of day and month that keeps the recording together.
        readings = read_dates(table.path, cells, "dmy"), read_dates(table.path, cells, "mdy")
        return min(readings, key=lambda seconds: np.nanmax(seconds) - np.nanmin(seconds))


def _unwrapped(seconds: np.ndarray, period: float) -> np.ndarray:
    known = np.isfinite(seconds)
    seconds[known] += period * np.cumsum(np.diff(seconds[known], prepend=-np.inf) < -period / 2)
    return seconds
