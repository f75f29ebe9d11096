"""Dates and times as people and spreadsheets write them."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import numpy as np

from ...discovery import AmbiguousError

DateOrder = Literal["auto", "dmy", "mdy", "ymd"]

DAY_SECONDS = 86_400
SPREADSHEET_DAY_OF_1970 = 25_569

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# The same in German, French, Dutch, Spanish, Italian, Portuguese and Scandinavian, where they differ.
_OTHER_MONTHS = {
    word: number
    for number, spellings in enumerate(
        (
            *("jän ene enero gen gennaio", "fév févr février fev fevereiro", "mär märz mrz mrt maart"),
            *(
                "avr avril abr abril",
                "mai mei maj mag maggio maio",
                "juin giu giugno",
                "juil juillet lug luglio",
            ),
            *("aoû août ago agosto", "set settembre setembro", "okt oktober ott ottobre out outubro", ""),
            "dez dezember dezembro déc décembre dic diciembre dicembre des",
        ),
        1,
    )
    for word in spellings.split()
}
_HALF = re.compile(r"(?<=\d)\s*([ap])\.\s?m\b\.?")
_CLOCK = re.compile(r"t?(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(?:z|utc|([+-])(\d\d):?(\d\d)?)?")
# GENEActiv and some phones write milliseconds after a colon, and ISO 8601 allows a comma.
_FRACTION = re.compile(r"(?<![\d:])(\d\d?:\d\d:\d\d)(?::(?=\d{3})|,(?=\d++(?![./]|-\d\d?-)))")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")


def read_dates(path: Path, cells: Sequence[str], order: DateOrder = "auto") -> np.ndarray:
    """(n,) seconds since 1970; NaN where a cell is no date. A time with no zone counts as UTC.

    Raises:
        AmbiguousError: The cells do not show whether the day or the month comes first.
    """
    orders = ("dmy", "mdy") if order == "auto" else (order,)
    distinct, index = np.unique(np.asarray(cells, str), return_inverse=True)
    first, *others = (np.array([_seconds(str(cell), o) for cell in distinct])[index] for o in orders)
    for second in others:
        only_first, only_second = np.isnan(second) & ~np.isnan(first), np.isnan(first) & ~np.isnan(second)
        doubtful = np.flatnonzero(np.abs(first - second) > 0)
        if len(doubtful) and only_first.any() == only_second.any():
            raise AmbiguousError(
                f"{path}: in the date '{cells[doubtful[0]]}' the day or the month may come first. "
                "Set date_order to dmy or mdy, or write the dates as 2024-12-31."
            )
        if only_second.any():
            first = np.where(np.isnan(second), first, second)
    return first


def with_decimal_point(cell: str) -> str:
    """A time whose fraction of a second follows a colon or a comma, with a point instead."""
    return _FRACTION.sub(r"\1.", cell)


def _seconds(cell: str, order: str) -> float:
    text, seconds = _HALF.sub(r" \1m", with_decimal_point(cell).lower()), 0.0
    if clock := _CLOCK.search(text):
        hour, minute, second, half, sign, zone_hours, zone_minutes = clock.groups()
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        zone = (int(zone_hours or 0) * 60 + int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
        seconds = (hours * 60 + int(minute) - zone) * 60 + float(second or 0)
        text = f"{text[: clock.start()]} {text[clock.end() :]}".strip()
    compact = _COMPACT.fullmatch(text)
    parts = list(compact.groups()) if compact else re.findall(r"\d+", text)
    months = [_MONTHS.index(word[:3]) + 1 for word in re.findall(r"[a-z]+", text) if word[:3] in _MONTHS]
    if len(parts) == 2 and not months:
        months = [_OTHER_MONTHS[word] for word in re.findall(r"[^\W\d_]+", text) if word in _OTHER_MONTHS]
    if len(parts) + len(months) != 3 or len(months) > 1 or max(map(len, parts)) > 4:
        return np.nan
    if len(parts[0]) == 4 or (order == "ymd" and len(parts[-1]) < 4):
        order = "ymd"
    elif months or "." in text:  # nobody writes the month first with dots
        order = "dmy"
    if months:
        parts.insert(1, str(months[0]))
    year, month, day = (int(parts[order.index(letter)]) for letter in "ymd")
    if year < 100:
        year += 2000 if year < 69 else 1900
    try:
        return datetime(year, month, day, tzinfo=UTC).timestamp() + seconds
    except ValueError:
        return np.nan
