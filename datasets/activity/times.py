"""An activity file's timestamps as readings of the wearer's clock."""

import contextlib
import re
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from ...common.errors import InputError
from ..formats.text.dates import DAY_SECONDS, SPREADSHEET_DAY_OF_1970, DateOrder, read_dates
from ..formats.text.numerals import is_numeral
from ..formats.text.table import Table
from ..records import Skipped

_ISO_LINES = re.compile(r"(?:\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?\n)++")
_ZONED = re.compile(
    r"(.*:\d\d(?:[.,]\d+)?(?: ?[ap]m)?) ?(?:z|utc|gmt|(?:utc|gmt)?([+-])(\d\d?):?(\d\d)?)(?: ?\[.*\])?", re.I
)
_CLOCK_ALONE = re.compile(r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?", re.I)
_COMMA_FRACTION = re.compile(r"(:\d\d:\d\d),(?=\d)")
_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
_CELLS_TO_JUDGE = 200
# Numeric stamps are believed from 1980 to 2100, so that at most one unit fits.
_EARLIEST, _LATEST = 315_532_800, 4_102_444_800
_ZONE_STEP_SECONDS = 900


def read_clock(table: Table, column: int, time_zone: str) -> tuple[np.ndarray, list[Skipped]]:
    """(rows,) seconds since 1970 on the local clock, NaN where there is no time, and what was assumed."""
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
    if time_zone:
        zoned = np.isfinite(seconds + offsets)
        seconds[zoned] = _in_zone(seconds[zoned] - offsets[zoned], ZoneInfo(time_zone))
    elif (offsets[np.isfinite(seconds)] == 0).all():
        reason = "its times are in UTC and were taken as the wearer's clock. If they are not, set time_zone."
        return seconds, [Skipped(str(table.path), reason)]
    return seconds, []


def _sample(cells: list[str]) -> list[str]:
    return [cell for cell in cells[:: len(cells) // _CELLS_TO_JUDGE + 1] if cell]


def _dates(table: Table, clocks: int) -> list[str]:
    column = table.find("date", "day") if table.header else clocks - 1
    if column is None or column in (-1, clocks):
        raise InputError(f"{table.path}: its times have no date. Add a column 'date', or full timestamps.")
    return table.text(column)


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
    cells = [_COMMA_FRACTION.sub(r"\1.", cell) if "," in cell else cell for cell in cells]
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
