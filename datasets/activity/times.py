"""An activity file's timestamps as readings of the wearer's clock."""

import contextlib
import math
import re
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from ...common.errors import InputError
from .. import remarks
from ..columns.names import words
from ..formats.text.dates import (
    DAY_SECONDS,
    SPREADSHEET_DAY_OF_1970,
    DateOrder,
    read_dates,
    with_decimal_point,
)
from ..formats.text.numerals import is_numeral
from ..formats.text.table import Table
from ..records import Skipped
from .columns import clock_columns, column_name

_ISO_LINES = re.compile(r"(?:\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?\n)++")
_ZONED = re.compile(
    r"(.*:\d\d(?:[.,]\d+)?(?: ?[ap]m)?) ?(?:z|utc|gmt|(?:utc|gmt)?([+-])(\d\d?):?(\d\d)?)(?: ?\[.*\])?", re.I
)
_CLOCK_ALONE = re.compile(r"\d\d?:\d\d(?::\d\d(?:[.,:]\d+)?)?(?:\s?[ap]\.?\s?m\.?)?", re.I)
_OFFSET = re.compile(r"(?:utc|gmt)?([+-])(\d\d):(\d\d)", re.I)
_ZONE_NAMES = ("time zone", "tz", "zone", "utc offset", "time zone offset", "tz offset", "offset")
_NO_RECORDING_DATE = frozenset({"birth", "dob", "start", "end", "download", "export", "visit"})
_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
_CELLS_TO_JUDGE = 200
# Numeric stamps are believed from 1980 to 2100, so that at most one unit fits.
_EARLIEST, _LATEST = 315_532_800, 4_102_444_800
_ZONE_STEP_SECONDS = 900


def read_clock(table: Table, column: int, time_zone: str) -> tuple[np.ndarray, list[Skipped]]:
    """(rows,) seconds since 1970 on the local clock, NaN where there is no time. Doubts become remarks."""
    return local_seconds(table, column, time_zone), []


def local_seconds(
    table: Table, column: int, time_zone: str, *, start: float = math.nan, chosen: bool = True
) -> np.ndarray:
    """(rows,) seconds since 1970 on the wearer's clock, NaN where there is no time.

    Args:
        start: Seconds from midnight to the first row on the device's own clock, where that is stated.
        chosen: Whether the user named the column. If not, one with the local times takes its place.
    """
    seconds, offsets = _as_written(table, column)
    known = np.isfinite(seconds)
    utc, note = (offsets[known] == 0).all(), "times as written"
    if utc and abs(seconds[known][0] % DAY_SECONDS - start) < 1:
        note = "times as written: they are marked as UTC, but begin at the device's own start time"
    elif time_zone and np.isfinite(offsets).any():
        zoned = np.isfinite(seconds + offsets)
        seconds[zoned] = _in_zone(seconds[zoned] - offsets[zoned], ZoneInfo(time_zone))
        note = f"times moved to {time_zone}"
        if utc and table.find("axis1") is not None:
            reason = "its times were moved from UTC, but ActiLife marks local times with a Z too."
            remarks.warn(table.path, f"{reason} If it is from ActiLife, leave time_zone out.")
    elif not chosen and (local := _local_column(table, column, seconds, utc=bool(utc))):
        (column, seconds), note = local, "local times, rather than those in UTC"
    elif utc and (moved := _by_zone_column(table, seconds)) is not None:
        seconds, note = moved, "times moved from UTC by the file's column of zones"
    elif utc:
        reason = "its times are in UTC and were taken as the wearer's clock. If they are not, set time_zone."
        remarks.warn(table.path, reason)
        note = "times in UTC"
    remarks.chose(table.path, columns={"time": column_name(table, column)}, note=note)
    return seconds


def _local_column(
    table: Table, column: int, seconds: np.ndarray, *, utc: bool
) -> tuple[int, np.ndarray] | None:
    """Another column that gives the same moments in the wearer's zone, and its times."""
    named = [c for c, name in enumerate(table.header or ()) if "local" in words(name)]
    if column in named:
        return None
    for other in dict.fromkeys([*named, *(clock_columns(table) if utc else ())]):
        if other != column:
            with contextlib.suppress(InputError):
                local, offsets = _as_written(table, other)
                ahead = np.round((local - seconds)[np.isfinite(local - seconds)] / 60) * 60
                alike = (ahead % _ZONE_STEP_SECONDS == 0) & (np.abs(ahead) <= 14 * 3600)
                if alike.sum() > 0.9 * np.isfinite(seconds).sum() and (
                    other in named or (offsets != 0).all()
                ):
                    return other, local
    return None


def _by_zone_column(table: Table, utc: np.ndarray) -> np.ndarray | None:
    """The local times, if a column gives each row's zone as `Europe/Oslo` or `+01:00`."""
    if (column := table.find(*_ZONE_NAMES)) is None:
        return None
    zones, local = np.array(table.text(column)), utc.copy()
    for zone in set(zones[np.isfinite(utc)].tolist()):
        rows = (zones == zone) & np.isfinite(utc)
        if offset := _OFFSET.fullmatch(zone):
            local[rows] += int(f"{offset[1]}1") * (int(offset[2]) * 3600 + int(offset[3]) * 60)
        elif "/" not in zone:
            return None
        else:
            try:
                local[rows] = _in_zone(utc[rows], ZoneInfo(zone))
            except (KeyError, ValueError, OSError):
                return None
    return local


def _as_written(table: Table, column: int) -> tuple[np.ndarray, np.ndarray]:
    """What `_from_text` gives for a column. Its name may say that it is in UTC."""
    cells = table.text(column)
    sample = _sample(cells)
    if 2 * sum(map(is_numeral, sample)) > len(sample):
        seconds, offsets = _from_numbers(table, column)
    else:
        if 2 * sum(_CLOCK_ALONE.fullmatch(cell) is not None for cell in sample) > len(sample):
            cells = [
                f"{day} {clock}" if clock else ""
                for day, clock in zip(_dates(table, column), cells, strict=True)
            ]
        seconds, offsets = _from_text(table.path, cells)
    if not np.isfinite(seconds).any():
        raise InputError(
            f"{table.path}: line {table.lines[0]}: '{cells[0][:40]}' is no date and time. "
            "Set time_column, or write the times as 2024-12-31 23:59:00."
        )
    if {"utc", "gmt"}.intersection(words(column_name(table, column))):
        offsets = np.nan_to_num(offsets)
    return seconds, offsets


def _sample(cells: list[str]) -> list[str]:
    return [cell for cell in cells[:: len(cells) // _CELLS_TO_JUDGE + 1] if cell]


def _dates(table: Table, clocks: int) -> list[str]:
    """The dates of a column of clock times: the column `date`, or else the nearest that holds dates."""
    rows = [table.row(index) for index in range(0, len(table), len(table) // 8 + 1)]
    named = table.find("date", "day")
    nearest = sorted(range(table.width), key=lambda c: (c != named, abs(c - clocks + 0.25)))
    for column in nearest:
        cells = [row[column] for row in rows]
        if column == clocks or not any(cells) or any(":" in cell for cell in cells):
            continue
        if not _NO_RECORDING_DATE.intersection(words(column_name(table, column))) and any(
            2 * np.isfinite(read_dates(table.path, cells, order)).sum() > len(cells) for order in _ORDERS
        ):
            return table.text(column)
    if named in (None, clocks):
        raise InputError(f"{table.path}: its times have no date. Add a column 'date', or full timestamps.")
    return table.text(named or 0)


def _from_numbers(table: Table, column: int) -> tuple[np.ndarray, np.ndarray]:
    """Spreadsheet day numbers, which are local, or Unix times. Returns what `_from_text` does."""
    values = table.numbers([column])[:, 0]
    readings = [(np.round((values - SPREADSHEET_DAY_OF_1970) * DAY_SECONDS), np.nan)]
    for seconds, offset in readings + [(values / unit, 0.0) for unit in (1, 1e3, 1e6, 1e9)]:
        sound = (seconds > _EARLIEST) & (seconds < _LATEST)
        if 2 * sound.sum() > np.isfinite(values).sum():
            return np.where(sound, seconds, np.nan), np.full(len(values), offset)
    return np.full(len(values), np.nan), np.full(len(values), np.nan)


def _from_text(path: Path, cells: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """(n,) seconds on the clock as written, and (n,) seconds ahead of UTC; NaN where that is not written."""
    offsets = np.full(len(cells), np.nan)
    if (seconds := _from_iso(cells)) is not None:
        return seconds, offsets
    cells = list(map(with_decimal_point, cells))
    for index, zoned in enumerate(map(_ZONED.fullmatch, cells)):
        if zoned:
            cells[index], sign, hours, minutes = zoned.groups()
            offsets[index] = (int(hours or 0) * 3600 + int(minutes or 0) * 60) * (-1 if sign == "-" else 1)
    if (seconds := _from_iso(cells)) is not None:
        return seconds, offsets
    sample = _sample(cells) or cells[:1]
    order = min(_ORDERS, key=lambda order: _scatter(read_dates(path, sample, order)))
    seconds = read_dates(path, cells, order)
    return np.where(seconds < _LATEST, seconds, np.nan), offsets


def _from_iso(cells: list[str]) -> np.ndarray | None:
    """What `read_dates` gives, many times faster, if all cells are sound ISO 8601 times with no zone."""
    if _ISO_LINES.fullmatch("\n".join(cells) + "\n"):
        with contextlib.suppress(ValueError):
            seconds = np.array(cells, "datetime64[ms]").astype(np.int64) / 1000
            return np.where((seconds >= 0) & (seconds < _LATEST), seconds, np.nan)
    return None


def _scatter(seconds: np.ndarray) -> tuple[int, float]:
    """The right order of day, month and year reads most cells and keeps the recording together."""
    known = seconds[np.isfinite(seconds)]
    return -len(known), float(np.ptp(known)) if len(known) else 0.0


def _in_zone(utc: np.ndarray, zone: ZoneInfo) -> np.ndarray:
    steps, index = np.unique(utc // _ZONE_STEP_SECONDS * _ZONE_STEP_SECONDS, return_inverse=True)
    offsets = [datetime.fromtimestamp(step, zone).utcoffset() for step in steps]
    return utc + np.array([offset.total_seconds() if offset else 0 for offset in offsets])[index]
