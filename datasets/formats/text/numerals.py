"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable

MISSING = frozenset({"", "?", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "--", "."})

_NUMERAL = re.compile(r"[+-]?(?:\d+(?:[.,'\u2019\xa0\u202f]\d+)*\.?|[.,]\d+)(?:[eE][+-]?\d+)?")
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[ '\u2019\xa0\u202f]\d{3})+(?:[.,]\d*)?")
_SPACES = str.maketrans("", "", " '\u2019\xa0\u202f")
# Typographic minus signs, and the full-width forms of East Asian keyboards.
_PLAIN = str.maketrans("\u2212\u2013", "--") | {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def is_missing(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return cell.lower() in MISSING


def is_numeral(cell: str) -> bool:
    """Whether a cell is a finite number in some locale."""
    return _NUMERAL.fullmatch(cell.translate(_PLAIN)) is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark, `.` or `,`, that the first telling cell proves; None if all are like `1,234` or `12`."""
    for cell in cells:
        if ("," in cell or "." in cell) and is_numeral(cell):
            cell = cell.translate(_PLAIN)
            mark, other = (",", ".") if cell.rfind(",") > cell.rfind(".") else (".", ",")
            if not _GROUPED[mark].fullmatch(cell):
                if cell.count(mark) == 1:
                    return mark
            elif cell.count(mark) > 1:
                return other
    return None


def to_number(cell: str, mark: str = ".") -> float:
    """The value of a cell in a table whose decimal mark is `mark`; NaN if it is not a number."""
    cell = cell.translate(_PLAIN)
    group = "," if mark == "." else "."
    if _SPACED.fullmatch(cell):
        cell = cell.translate(_SPACES)
    elif _GROUPED[group].fullmatch(cell):
        cell = cell.replace(group, "")
    try:
        return math.nan if "_" in cell else float(cell.replace(",", "."))
    except ValueError:
        return math.nan
