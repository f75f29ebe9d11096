"""Telling a table's header from its titles and from its first row of data."""

import re
from collections.abc import Collection, Sequence

from .numerals import is_missing, is_numeral

Row = list[str]

_ROWS_TO_JUDGE = 20
_SHORTEST_NUMBERING = 8


def name_key(name: str) -> str:
    """A column name without case, spaces and punctuation: `Subject ID` gives `subjectid`."""
    return re.sub(r"[\W_]+", "", name.casefold())


def find_header(rows: Sequence[Row], width: int, names: Collection[str]) -> tuple[Row | None, int]:
    """Return the header, if any, and the index of the first row of data.

    Args:
        rows: The first rows of a file, without their empty last cells.
        width: How many cells the rows of data have.
        names: Keys that only a header holds.
    """
    for index, row in enumerate(rows):
        below = rows[index + 1 : index + 1 + _ROWS_TO_JUDGE]
        if below and _is_title(row, below, width, names):
            continue
        if not is_header(row, below, names):
            return None, index
        # R writes no name above its column of row names.
        unnamed = len(row) == width - 1 and all(len(other) == width for other in below)
        return (["", *row] if unnamed and _numbers_rows(below) else row), index + 1
    return None, 0


def is_header(row: Row, below: Sequence[Row], names: Collection[str]) -> bool:
    """Whether a row names the columns of the rows below it."""
    if any(name_key(cell) in names for cell in row) or _is_numbering(row):
        return True
    above_numbers = [cell for column, cell in enumerate(row) if cell and _holds_numbers(below, column)]
    if above_numbers:
        return 2 * sum(map(_is_word, above_numbers)) > len(above_numbers)
    return not any(map(is_numeral, row)) and any(map(_is_word, row))


def _is_title(row: Row, below: Sequence[Row], width: int, names: Collection[str]) -> bool:
    if sum(map(_is_word, row)) < max(sum(map(is_numeral, row)), 1):
        return False
    if 2 * len(row) <= width:
        return True
    # A header further down shows that this row is not one; in one column, a title is as wide as a header.
    header_follows = not any(map(is_numeral, below[0])) and _holds_numbers(below[1:], width - 1)
    return (len(row) != width or width == 1) and header_follows and is_header(below[0], below[1:], names)


def _is_word(cell: str) -> bool:
    return not is_numeral(cell) and not is_missing(cell) and cell.lower().lstrip("+-") != "inf"


def _holds_numbers(rows: Sequence[Row], column: int) -> bool:
    cells = [row[column] for row in rows if column < len(row) and not is_missing(row[column])]
    return 2 * sum(map(is_numeral, cells)) > len(cells)


def _is_numbering(row: Row) -> bool:
    """Whether the row is 0, 1, 2, ... as pandas names columns, apart from a few names."""
    numbers = [cell for cell in row if is_numeral(cell)]
    enough = len(numbers) >= _SHORTEST_NUMBERING or (len(numbers) > 1 and row[0] == "")
    return enough and any(numbers == [str(first + i) for i in range(len(numbers))] for first in (0, 1))


def _numbers_rows(rows: Sequence[Row]) -> bool:
    firsts = [row[0] for row in rows]
    return all(map(str.isdecimal, firsts)) and len(set(firsts)) == len(firsts)
