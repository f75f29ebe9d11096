"""A row below a table's header that gives units, or the labels of Qualtrics or REDCap."""

import re
from collections.abc import Sequence

from .headers import Row, name_key
from .numerals import is_missing

_AMOUNT = (
    r"[kcdmnpfu\u00b5\u03bc]?(?:g|l|m|s|v|mol|eq|hz|pa|iu|u|w|j|cal|t|osm)(?:\^?-?[23]|[\u00b2\u00b3])?"
    r"|(?:milli|micro|nano|kilo|centi)?(?:sec(?:ond)?|volt|gram|met(?:er|re))s?|msec|min(?:ute)?s?|h|hrs?"
    r"|hours?|d|days?|weeks?|months?|y|yrs?|years?|mm ?hg|cmh2o|bpm|rpm|dps|lbs?|in|ft|db|lux|lx|%|percent"
    r"|(?:\u00b0|deg ?)[cf]?|degrees?|rad|gauss|beats|breaths|counts?|steps|cells|points|score|ratio|a\.?u\.?"
    r"|n\.?u\.?|adu|lsb|ticks|no_units|units?|x?10[\^*e]\d+|1\.73 ?m[2\u00b2]"
)
_UNIT = re.compile(
    rf"(?:in )?(?:1?/)?(?:{_AMOUNT})(?: ?[/*\u00b7] ?\(?(?:{_AMOUNT})\)?)*"
    r"|(?:yyyy|yy|mmm|mm|dd|hh|ss)(?:[-/.: T]+(?:yyyy|yy|mmm|mm|dd|hh|s+|0+))+",
    re.IGNORECASE,
)
_BRACKETED = re.compile(r"\((.*)\)|\[(.*)\]|'(.*)'")
_VALUE = re.compile(r"[<>=~\u2264\u2265]*\s*[-+\u2212]?[.,]?\d(?:[\d\W]|[eETZ]|[AP]M)*+")
_NO_ANSWER = re.compile(
    r"refused|declined|pending|missing|unknown|unk|nd|nk|not(done|known|measured|available|applicable)"
    r"|error|invalid|yes|no|true|false|withdrawn|inf"
)
_ID_WORDS = frozenset(("id", "subject", "patient", "participant", "record", "number", "code", "person"))
# Enough to judge by, however wide the table.
COLUMNS_TO_JUDGE = 256


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date or a time, or a result such as `<0.5` or `120/80`."""
    return _VALUE.fullmatch(cell) is not None


def value_columns(rows: Sequence[Row]) -> list[int]:
    """The columns of which most filled cells are values."""
    columns = []
    for column in range(min(max(map(len, rows), default=0), COLUMNS_TO_JUDGE)):
        cells = [row[column] for row in rows if column < len(row) and not is_missing(row[column])]
        if 2 * sum(map(is_value, cells)) > len(cells):
            columns.append(column)
    return columns


def unit_in(cell: str) -> str:
    """A cell of a row of units, without its brackets; empty if it gives none."""
    match = _BRACKETED.fullmatch(cell)
    unit = match[match.lastindex or 0].strip() if match else cell
    return "" if is_missing(unit) else unit.removeprefix("in ")


def is_units(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row gives the units of the values below it."""
    row = row[:COLUMNS_TO_JUDGE]
    if any(map(is_value, row)):
        return False
    above = [row[column] for column in value_columns(below) if column < len(row) and unit_in(row[column])]
    units = sum(bool(_UNIT.fullmatch(unit_in(cell)) or _BRACKETED.fullmatch(cell)) for cell in above)
    return units > 0 and 2 * units >= len(above) and not _resembles(row, below)


def is_import_ids(row: Row) -> bool:
    """Whether a row is the third of a Qualtrics export."""
    return bool(row) and row[0].startswith(('{"ImportId"', "{'ImportId'"))


def is_wording(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row has words of its own above the values below it, as a header has and a record has not."""
    row = row[:COLUMNS_TO_JUDGE]
    if any(map(is_value, row)):
        return False
    above = [row[column] if column < len(row) else "" for column in value_columns(below)]
    words = [cell for cell in above if not is_missing(cell) and not _NO_ANSWER.fullmatch(name_key(cell))]
    return 2 * len(set(words)) > len(above) and not _resembles(row, below)


def is_labels(row: Row, header: Row, below: Sequence[Row]) -> bool:
    """Whether a row says at more length what the header's names mean."""
    if below and is_import_ids(below[0]):
        return True
    if not is_wording(row, below):
        return False
    pairs = [pair for pair in zip(header[:COLUMNS_TO_JUDGE], row, strict=False) if all(pair)]
    echoes = [_echoes(name, label) for name, label in pairs]
    if len(pairs) > 1 and 2 * sum(echoes) >= len(pairs) + (len(pairs) == 2):
        return True
    longer = sum(len(label) > len(name) + 3 for name, label in pairs)
    variables = all(re.fullmatch(r"[\w.]+", name) for name, _ in pairs)
    # `Patient,Smith` above `Time (s),RR interval` is a note above a header.
    names = any(name.istitle() and name.isalpha() for name, _ in pairs[1:])
    about_the_same = bool(pairs) and (echoes[0] or not _words(pairs[0][0]) & _ID_WORDS)
    return variables and not names and about_the_same and 2 * longer >= len(pairs)


def _words(cell: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).casefold()))


def _echoes(name: str, label: str) -> bool:
    ours, theirs = _words(name), _words(label)
    initials = "".join(word[0] for word in label.casefold().split())
    return (
        name_key(name) in (name_key(label), initials)
        or any(len(word) > 1 and word in theirs for word in ours)
        or bool(ours & _ID_WORDS and theirs & _ID_WORDS)
    )


def _resembles(row: Row, below: Sequence[Row]) -> bool:
    """Whether a cell comes again in its column, but for its digits: `control`, or `P01` above `P02`."""
    shapes = {column: _shape(cell) for column, cell in enumerate(row) if not is_missing(cell)}
    others = (other for other in below if other[:COLUMNS_TO_JUDGE] != row)
    return any(shapes.get(c) == _shape(cell) for other in others for c, cell in enumerate(other[: len(row)]))


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", cell)
