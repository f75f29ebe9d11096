"""What stands above a table's data: a preamble, the header, and rows of units or labels."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from .headers import Row, find_header, name_key
from .second_header import (
    COLUMNS_TO_JUDGE,
    is_import_ids,
    is_labels,
    is_units,
    is_value,
    is_wording,
    unit_in,
    value_columns,
)

_ROWS_BELOW = 20
# What a line of a preamble starts with, as `name_key` spells it.
_KEY = re.compile(
    r"(patient|subject|participant|user|device|study|first|last|full|sur|file|recording|start|export)?"
    r"(name|id|code|date|time)?|dob|dateofbirth|birthdate|age|sex|gender|weight|height|serial(no|number)?"
    r"|(exported|created|recorded|generated|printed)(by|on|at|date)?|sampl(e|ing)(rate|frequency)(hz)?"
    r"|(software|firmware)?version|site|clinic|hospital|ward|operator|physician|project|title|notes?|units?"
)
_USUAL_NAME = re.compile(
    r"time(stamp)?(s|ms)?|date(time)?|[txyz]|id|age|sex|gender|bmi|weight|height|hr|rr(ms)?|ibi|ecg|value"
    r"|activity|counts?|sdnn|rmssd|[sd]bp|group|visit"
)


@dataclass(frozen=True)
class Heading:
    """Positions are among the rows that were given.

    Attributes:
        start: The first row below the header, or the first of data if there is no header.
        further: Why each row from `start` on is no data, for those that are not.
        units: What a row of units gives for each column.
    """

    header: Row | None
    start: int
    further: tuple[str, ...] = ()
    units: tuple[str, ...] = ()


def find_heading(rows: Sequence[Row], width: int, names: Collection[str]) -> Heading:
    """Take apart the first rows of a file; the arguments are those of `find_header`."""
    header, start = find_header(rows, width, names)
    if header and start > 1 and _names_above_units(rows[start - 2 :], names):
        header, start = rows[start - 2], start - 1
    while (later := _later_header(rows, header, start, width, names)) is not None:
        header, start = rows[later], later + 1
    if (data := _end_of_notes(rows, header, start)) is not None:
        return Heading(None, data)
    if header is None:
        return Heading(None, start)
    further, units = _further_rows(header, rows[start:])
    return Heading(_told_apart(header, units, rows[start + len(further) :]), start, further, units)


def _further_rows(header: Row, rows: Sequence[Row]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    reasons: list[str] = []
    units: tuple[str, ...] = ()
    for index, row in enumerate(rows[: min(3, len(rows) - 1)]):
        below = rows[index + 1 : index + 1 + _ROWS_BELOW]
        if not units and is_units(row, below):
            units = tuple(map(unit_in, row))
            reasons.append("gives the columns' units")
        elif is_import_ids(row) or is_labels(row, header, below):
            reasons.append("describes the columns")
        else:
            break
    return tuple(reasons), units


def _names_above_units(rows: Sequence[Row], names: Collection[str]) -> bool:
    """Whether what passed for a title and a header are a header and its units: `rr` above `ms`."""
    known = _known(rows[0], names) > _known(rows[1], names) and len(rows[0]) >= len(rows[1])
    return known and not _is_note(rows[0]) and is_units(rows[1], rows[2 : 2 + _ROWS_BELOW])


def _known(row: Row, names: Collection[str]) -> int:
    keys = {name_key(re.sub(r"[(\[].*", "", cell)) for cell in row[:COLUMNS_TO_JUDGE]}
    return sum(key in names or _USUAL_NAME.fullmatch(key) is not None for key in keys)


def _is_key(cell: str) -> bool:
    key = name_key(cell.partition(":")[0])
    return bool(key) and _KEY.fullmatch(key) is not None


def _is_note(row: Row) -> bool:
    """Whether a row can only be a key and its value: `Name:,Smith`, `Name: Smith` or `Born,1970-01-31`."""
    if not row or not _is_key(row[0]):
        return False
    key, colon, value = row[0].partition(":")
    if value:
        return not value.strip().startswith(("mm", "ss"))
    if not colon:
        return len(row) == 2 and is_value(row[1])
    if [cell.endswith(":") for cell in row] != [True, False] * (len(row) // 2) or _known(row[1::2], ()):
        return False
    # REDCap's labels end in a colon too: `Patient ID:,Score`.
    return not name_key(key).endswith("id") or any(map(str.isdigit, row[1]))


def _is_data(row: Row, columns: Sequence[int]) -> bool:
    values = sum(is_value(row[column]) for column in columns if column < len(row))
    return 2 * values > len(columns) and not _is_key(row[0])


def _later_header(
    rows: Sequence[Row], header: Row | None, start: int, width: int, names: Collection[str]
) -> int | None:
    """A row further down that names the columns, which shows that the rows above it are a preamble."""
    ours = _known(header or [], names)
    further = len(_further_rows(header, rows[start:])[0]) if header else 0
    for index in range(start + further, len(rows) - 1):
        row, below = rows[index], rows[index + 1 : index + 1 + _ROWS_BELOW]
        if len(row) < width or row == header or _is_note(row) or any(map(is_value, row[:COLUMNS_TO_JUDGE])):
            continue
        between, theirs = rows[start + further : index], _known(row, names)
        if not (columns := value_columns(below)):
            if theirs > max(ours, 1) and all(len(own) < width or _is_key(own[0]) for own in between):
                return index
            continue
        if any(_is_data(other, columns) for other in between):
            return None
        if not is_wording(row, below) or is_units(row, below):
            continue
        noted = header is None or _is_note(header) or any(_is_key(other[0]) for other in between)
        if (noted and (theirs or width > 1)) or (theirs >= ours and (width > 1 or theirs > ours)):
            return index
    return None


def _end_of_notes(rows: Sequence[Row], header: Row | None, start: int) -> int | None:
    """The first row of data, where keys and their values stand above it and no header does."""
    end = start
    while end < len(rows) and _is_key(rows[end][0]) and rows[end] != header:
        end += 1
    if end == len(rows) or not (any(map(_is_note, rows[start:end])) or _is_note(header or [])):
        return None
    if header and not _is_key(header[0]):
        return None
    return end if is_value(rows[end][0]) else None


def _told_apart(header: Row, units: Sequence[str], data: Sequence[Row]) -> Row:
    """Add its unit to the name of a column of numbers that shares the name with another."""
    columns = (
        [column for column in value_columns(data[:_ROWS_BELOW]) if column < len(header)] if units else []
    )
    counts = Counter(header[column].casefold() for column in columns)
    named = list(header)
    for column in columns:
        if header[column] and counts[header[column].casefold()] > 1 and any(units[column : column + 1]):
            named[column] = f"{header[column]} ({units[column]})"
    return named
