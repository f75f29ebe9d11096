"""One sheet of an `.xlsx` workbook as the lines of a tab-separated file, a line for each row."""

import datetime as dt
import io
import re
import warnings
import zipfile
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from ...common.errors import InputError
from ..discovery import AmbiguousError
from .limits import check_columns, check_lines, checked_blocks

_ROWS_TO_JUDGE = 200
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_UNCALCULATED = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
)
_CELL_PARTS = re.compile(r"xl/(worksheets/[^/]*|sharedStrings)\.xml", re.IGNORECASE)
# What starts a row, a shared text, or one of the ranges that are listed below the rows.
_STARTS = (b"<row", b":row", b"<si", b":si", b' ref="')
_PADDED = re.compile(r"0{2,}")


def sheet_lines(path: Path, data: bytes, sheet: str, *, limit: int) -> tuple[list[str], bool]:
    """The lines, and whether there are several columns. A number shown as `007` is written so.

    Args:
        limit: The most bytes that the workbook may unpack to.
    """
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if not any(name.startswith("xl/") and name.endswith(".xml") for name in archive.namelist()):
                raise InputError(f"{path}: an archive, but no .xlsx workbook. Save it as one, or unpack it.")
            if sum(member.file_size for member in archive.infolist()) > limit:
                raise InputError(f"{path}: unpacks to more than {limit / 2**20:,.0f} MB. Save it as CSV.")
            for name in filter(_CELL_PARTS.fullmatch, archive.namelist()):
                with archive.open(name) as part:
                    deque(checked_blocks(path, part, _STARTS), maxlen=0)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            rows, width = [], 0
            for row in _rows(path, _choose(path, book.worksheets, sheet)):
                rows.append(row)
                width = max(width, len(row))
                check_lines(path, len(rows))
                check_columns(path, width, rows=len(rows))
                if width * len(rows) > limit:
                    raise InputError(f"{path}: spans more than {limit:,} cells. Delete any stray, far ones.")
    except InputError:
        raise
    except Exception as error:  # openpyxl raises every kind on a damaged file
        raise InputError(f"{path}: a damaged .xlsx workbook. Save it again, or save it as CSV.") from error
    if width <= 1:
        return ["".join(row) for row in rows] or [""], False
    return [tab_line(row) + "\t" * (width - max(len(row), 1)) for row in rows], True


def _choose(path: Path, sheets: list[Any], wanted: str) -> Any:
    """The sheet that is asked for, or else the only visible one with a table."""
    for own in sheets:
        own.reset_dimensions()  # some programs state a wrong size
    if wanted.lower() != "auto":
        named = [own for own in sheets if own.title.strip().casefold() == wanted.casefold()]
        if named := named or [own for number, own in enumerate(sheets, 1) if str(number) == wanted]:
            return named[0]
    visible = [own for own in sheets if own.sheet_state == "visible"]
    tables = [own for own in visible if _is_table(own)] or [own for own in visible if _top(own)] or visible
    if len(tables) > 1 and _top(tables[1]):
        names = ", ".join(f"'{own.title}'" for own in tables[:10])
        raise AmbiguousError(f"{path}: the sheets {names} each hold a table. Name one in the setting sheet.")
    return tables[0]


def _top(sheet: Any) -> list[list[Any]]:
    rows = islice(sheet.iter_rows(values_only=True), _ROWS_TO_JUDGE)
    return [cells for row in rows if (cells := [value for value in row if value is not None])]


def _is_table(sheet: Any) -> bool:
    """Notes are a few rows, or one column of words."""
    return sum(len(row) > 1 or not isinstance(row[0], str) for row in _top(sheet)) > 1


def _rows(path: Path, sheet: Any) -> Iterator[list[str]]:
    """Cells without the empty last ones. A cell that is merged downwards stands in each of its rows."""
    merged, held = _merged_down(path, sheet), dict[int, tuple[int, str]]()
    for number, cells in enumerate(sheet.iter_rows(), 1):
        row = [_text(cell) for cell in cells]
        for column, last in merged.get(number, ()):
            held[column] = last, "".join(row[column : column + 1])
        for column, (last, text) in held.items():
            if number <= last:
                row += [""] * (column + 1 - len(row))
                row[column] = text
        while row and not row[-1]:
            row.pop()
        yield row


def _merged_down(path: Path, sheet: Any) -> dict[int, list[tuple[int, int]]]:
    """By first row, the column from 0 and the last row. A streaming reader hides these, and formulas."""
    from openpyxl.utils import range_boundaries

    ranges, text = set(), b""
    with sheet._get_source() as source:
        while block := source.read(2**20):
            text = text[-10_000:] + block
            if b"<f" in text and (formula := _UNCALCULATED.search(text)):
                raise InputError(
                    f"{path}: the formula in {formula[1].decode()} has never been worked out. Open the "
                    "workbook in a spreadsheet, and save it."
                )
            ranges |= set(_MERGED.findall(text))
    merged: dict[int, list[tuple[int, int]]] = {}
    for column, first, _, last in (range_boundaries(own.decode()) for own in ranges):
        if column and first and last and last > first:
            merged.setdefault(first, []).append((column - 1, last))
    return merged


def _text(cell: Any) -> str:
    match value := cell.value:
        case None:
            return ""
        case str():
            return " ".join(value.split()) if "\n" in value or "\r" in value else value.strip()
        case bool():
            return str(value).upper()
        case dt.datetime() if value.time() == dt.time() and "h" not in cell.number_format.lower():
            return value.date().isoformat()
        case dt.timedelta():
            return repr(value.total_seconds())
        case int() | float() if value == int(value):
            padded = _PADDED.fullmatch(cell.number_format)
            return f"{int(value):0{len(padded[0]) if padded else 1}}"
        case _:
            return str(value)


def tab_line(cells: Iterable[str]) -> str:
    """A row as a line that is split into the same cells again."""
    return "\t".join(map(_quoted, cells))


def _quoted(cell: str) -> str:
    return (
        '"' + cell.replace('"', '""') + '"'
        if '"' in cell or "\t" in cell or cell.startswith(("#", "%", "//"))
        else cell
    )
