"""The one reader of delimited text. Cells stay text until a caller asks for numbers."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ....common.errors import InputError
from ...remarks import chose
from ..limits import check_columns
from .delimited import check_width, declared_delimiter, find_delimiter, split_rows
from .headers import is_header, name_key
from .heading import Heading, find_heading
from .lines import TextFile, read_text
from .numerals import decimal_mark, is_numeral, to_number
from .options import AUTO, TextOptions

# A row is kept as one string, a fifth of the memory of a list of cells. No text file holds a NUL.
_JOINT = "\0"
_CELLS_AT_ONCE = 20_000
_ROWS_TO_JUDGE = 100
_HEAD_LINES = 24
_DELIMITED = {",": "CSV", ";": "CSV with semicolons", "\t": "text with tabs", " ": "text with spaces"}
_PLAIN_CELL = r"[0-9.:eETZ+/-]++(?: [0-9.:+-]++)?+"


@dataclass(frozen=True)
class Table:
    """Rows of equal width.

    Attributes:
        header: The column names as written, or None.
        lines: (rows,) the line on which each row starts, from 1.
        left_out: The line and the reason for each row that is not in the table. Report them.
        units: Each column's unit, from a row below the header or a variable's label; empty if there is none.
    """

    path: Path
    header: tuple[str, ...] | None
    width: int
    lines: np.ndarray
    left_out: tuple[tuple[int, str], ...]
    delimiter: str
    legacy: bool
    decimal_mark: str | None
    _rows: list[str]
    units: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self._rows)

    def find(self, *names: str) -> int | None:
        """The column with the first of `names` that the header has, ignoring case and punctuation.

        Columns that share the name must hold the same cells, as the keys of joined tables do.
        """
        for name in names:
            if columns := self._columns.get(name_key(name)):
                if len(columns) > 1 and any(len(set(self._cells([row], columns))) > 1 for row in self._rows):
                    raise InputError(
                        f"{self.path}: several columns are named '{name}': numbers "
                        f"{', '.join(str(column + 1) for column in columns[:8])}. Rename all but one, or "
                        "give the number of the right one in the setting for that column."
                    )
                return columns[0]
        return None

    @cached_property
    def _columns(self) -> dict[str, list[int]]:
        columns: dict[str, list[int]] = {}
        for column, name in enumerate(self.header or ()):
            columns.setdefault(name_key(name), []).append(column)
        return columns

    def name_with_unit(self, column: int) -> str:
        """A column's name, as `rr (ms)` if a row of units gives its unit; empty if there is no header."""
        name, unit = self.header[column] if self.header else "", self.units[column] if self.units else ""
        return f"{name} ({unit})" if unit and not name.endswith((")", "]")) else name

    def without_header(self) -> "Table":
        """The same table with its header as its first row, for a caller who knows that to be data."""
        if self.header is None:
            return self
        lines = np.append(self.lines[0] - 1, self.lines)
        return replace(self, header=None, lines=lines, _rows=[_JOINT.join(self.header), *self._rows])

    def with_cells(self, changes: Mapping[int, Callable[[str], str]]) -> "Table":
        """The same table with the cells of some columns passed through a function each."""
        rows = [row.split(_JOINT) for row in self._rows]
        for column, change in changes.items():
            for cells in rows:
                cells[column] = change(cells[column])
        return replace(self, _rows=[_JOINT.join(cells) for cells in rows])

    def places(self) -> np.ndarray:
        """(rows,) each row's place in the file, from 0. A row that was left out keeps its place."""
        return np.arange(len(self)) + np.searchsorted([line for line, _ in self.left_out], self.lines)

    def row(self, index: int) -> list[str]:
        """The cells of one row."""
        return self._rows[index].split(_JOINT)[: self.width]

    def cells(self, column: int) -> list[str]:
        """The cells of one column, for a caller that only compares them."""
        return [row.split(_JOINT, column + 1)[column] for row in self._rows]

    def text(self, column: int) -> list[str]:
        """The cells of one column. Letters whose code page is unknown are refused, not guessed."""
        cells = self.cells(column)
        if self.legacy:
            for line, cell in zip(self.lines, cells, strict=True):
                if not cell.isascii():
                    raise InputError(
                        f"{self.path}: line {line}: '{cell[:40]}' may be misread, because the file does "
                        "not say which code page it is in. Set encoding, such as cp1252, or save it as UTF-8."
                    )
        return cells

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """(rows, columns) float64; NaN where a cell is empty or is not a number."""
        mark = self.decimal_mark or self._find_decimal_mark(columns)
        values = np.empty((len(self), len(columns)))
        step = _CELLS_AT_ONCE // max(len(columns), 1) + 1
        for start in range(0, len(self), step):
            rows, block = self._rows[start : start + step], values[start : start + step]
            plain = _plain_numbers(rows, columns) if mark == "." else None
            found = _convert(list(self._cells(rows, columns)), mark) if plain is None else plain
            block[:] = found.reshape(block.shape)
        return values

    def _cells(self, rows: Iterable[str], columns: Sequence[int]) -> Iterable[str]:
        return (cells[column] for cells in (row.split(_JOINT) for row in rows) for column in columns)

    def _find_decimal_mark(self, columns: Sequence[int]) -> str:
        with_commas = [index for index, row in enumerate(self._rows) if "," in row]
        cells = ((i, cell) for i in with_commas for cell in self._cells([self._rows[i]], columns))
        doubtful = next(((i, cell) for i, cell in cells if "," in cell and is_numeral(cell)), None)
        if doubtful is None:
            return "."
        mark = decimal_mark(self._cells(self._rows, columns))
        if mark is None and self.delimiter != ";":
            raise InputError(
                f"{self.path}: line {self.lines[doubtful[0]]}: the comma in '{doubtful[1]}' may mark "
                "decimals or thousands. Set decimal_mark to comma or point."
            )
        return mark or ","


def read_table(path: Path, options: TextOptions = AUTO, *, names: Collection[str] = ()) -> Table:
    """Read a delimited file. A first row that holds one of `names` is the header, whatever else it holds."""
    return parse_table(read_text(path, options), names=names)


def parse_table(file: TextFile, *, names: Collection[str] = (), delimiter: str | None = None) -> Table:
    """Make a table of lines. A preamble, comments, empty rows and empty last columns are passed over."""
    source = file.lines
    check_width(file.path, source)
    if declared := declared_delimiter(source[0]):
        source, delimiter = ["", *source[1:]], declared
    delimiter = delimiter or file.delimiter or find_delimiter(source)
    rows: list[tuple[int, str]] = []
    comments: list[tuple[int, str]] = []
    for line, cells, comment in split_rows(source, delimiter):
        (comments if comment else rows).append((line, _JOINT.join(cells)))
    if not rows:
        raise InputError(f"{file.path}: is empty. Check that it was saved or copied completely.")

    width = _usual_width([row for _, row in rows])
    check_columns(file.path, width, rows=sum(_count(row) >= width for _, row in rows[:_ROWS_TO_JUDGE]))
    keys = {name_key(name) for name in names}
    top = [row.rstrip(_JOINT).split(_JOINT) for _, row in rows[:_ROWS_TO_JUDGE]]
    heading = Heading(top[0], 1, units=file.units) if file.units else find_heading(top, width, keys)
    header, start = heading.header, heading.start
    if start == len(rows):
        raise InputError(f"{file.path}: has a header but no rows. Check that it was saved completely.")
    first_line, rows = rows[max(start - 1, 0)][0], rows[start:]
    above = [row.split(_JOINT) for line, row in comments if line < first_line]
    if header is None and above and len(above[-1]) == width > 1 and is_header(above[-1], top[start:], keys):
        header = above[-1]  # as NumPy's `savetxt` writes it
    width = max(width, len(header or ()))

    kept, left_out = [], [(line, reason) for (line, _), reason in zip(rows, heading.further, strict=False)]
    for line, row in rows[len(left_out) :]:
        if _filled(row) <= width <= _count(row):
            kept.append((line, row))
        else:
            left_out.append((line, f"does not have {width} cells like the other rows"))
    left_out += [(n, "is commented out") for n, row in comments if n > first_line and _is_row(row, width)]
    if not kept:
        raise InputError(
            f"{file.path}: no row has the header's {width} cells. Check the header, or set delimiter."
        )
    chose(
        file.path, format=file.format or _DELIMITED.get(delimiter, "delimited text") * (width > 1) or "text"
    )
    if start > (heading.header is not None):
        chose(file.path, note="the lines above the table are passed over")
    return Table(
        path=file.path,
        header=None if header is None else (*header, *[""] * (width - len(header))),
        width=width,
        lines=np.array([line for line, _ in kept]),
        left_out=tuple(sorted(left_out)),
        delimiter=delimiter,
        legacy=file.legacy,
        decimal_mark=file.decimal_mark,
        _rows=[row for _, row in kept],
        units=(*heading.units, *[""] * width)[:width] if heading.units else (),
    )


def parse_plain_table(file: TextFile, *, names: Collection[str]) -> Table:
    """What `parse_table` gives, but faster where the rows below the first are plain numbers and times."""
    if rest := _plain_rows(file.lines):
        head = parse_table(replace(file, lines=file.lines[:_HEAD_LINES]), names=names)
        if head.delimiter == "," and head.width == _count(rest[0]):
            lines = np.append(head.lines, _HEAD_LINES + 1 + np.arange(len(rest)))
            return replace(head, lines=lines, _rows=head._rows + rest)
    return parse_table(file, names=names)


def _plain_rows(lines: list[str]) -> list[str]:
    """The rows below the head, if all lines but the first hold equally many plain cells between commas."""
    end = len(lines) - (not lines[-1])
    if end <= _HEAD_LINES or not (commas := lines[_HEAD_LINES].count(",")):
        return []
    plain = re.compile(rf"(?:{_PLAIN_CELL}(?:,{_PLAIN_CELL}){{{commas}}}\n)++")
    rows: list[str] = []
    step = _CELLS_AT_ONCE // commas + 1
    for start in range(1, end, step):
        text = "\n".join(lines[start : min(start + step, end)]) + "\n"
        if "//" in text or not plain.fullmatch(text):
            return []
        rows += text.replace(",", _JOINT).splitlines()
    del rows[: _HEAD_LINES - 1]
    return rows


def _count(row: str) -> int:
    return row.count(_JOINT) + 1


def _filled(row: str) -> int:
    """How many cells a row has up to its last one that is not empty."""
    return _count(row.rstrip(_JOINT))


def _is_row(comment: str, width: int) -> bool:
    """Whether a comment looks like a row. A sentence with one comma has two cells as well."""
    return _count(comment) == width > 1 and (width > 2 or any(map(is_numeral, comment.split(_JOINT))))


def _usual_width(rows: Sequence[str]) -> int:
    """The commonest number of cells (of two as common, the later), less columns that are always empty."""
    usual = Counter(map(_count, reversed(rows))).most_common(1)[0][0]
    return max(filled for filled in map(_filled, rows) if filled <= usual)


def _plain_numbers(rows: list[str], columns: Sequence[int]) -> np.ndarray | None:
    """The cells' values if all are plain numbers, without a string for each."""
    # `loadtxt` would pass over an empty row.
    if not (len(columns) and all(rows)):
        return None
    try:
        return np.loadtxt(rows, delimiter=_JOINT, comments=None, usecols=list(columns))
    except ValueError:
        return None


def _convert(cells: list[str], mark: str) -> np.ndarray:
    text = _JOINT.join(cells)
    if "_" not in text and (mark == "." or "." not in text):
        try:
            return np.array(cells if mark == "." else text.replace(",", ".").split(_JOINT), np.float64)
        except ValueError:
            pass
    return np.array([to_number(cell, mark) for cell in cells])
