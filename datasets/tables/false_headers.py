"""Telling a first row of data from a header, because the names of features leave a site."""

import re
from collections.abc import Sequence

from ..columns.label import LABEL_NAMES
from ..columns.person import identifies, person_in
from ..columns.site_rules import in_force
from ..discovery import AmbiguousError
from ..formats.text.headers import name_key
from ..formats.text.numerals import is_missing, is_numeral, to_number
from ..formats.text.table import Table

_ROWS_TO_JUDGE = 200
_PREAMBLE_ROWS = 20
_LABELS = frozenset(map(name_key, LABEL_NAMES))
_USUAL = re.compile(r"age|sex|gender|bmi|weight|height|hr|heartrate|sdnn|rmssd|p?nn50|v?lf|hf|sbp|dbp|group")
_CORNER = re.compile(r"(feature|variable|measure(ment)?|parameter|metric|analyte|gene|probe)s?(name|id)?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?[./-]\d\d?[./-]\d{4}.*")


def check_header(table: Table) -> None:
    """At a site that has not listed its columns, refuse a table whose header seems to hold data."""
    rules = in_force()
    if rules is None or rules.columns is not None or table.header is None:
        return
    rows = [table.row(index) for index in range(min(len(table), _ROWS_TO_JUDGE))]
    rows = [row for row in rows if tuple(row) != table.header]  # files put end to end repeat their header
    columns = [[cell for cell in column if not is_missing(cell)] for column in zip(*rows, strict=True)]
    if not columns:
        return
    if _is_transposed(table.header, columns):
        fault = "seems to have a column for each person. Give each a row"
    elif _is_preamble(table.header, rows, columns):
        fault = "seems to start with a note on a person. Remove the lines above the column names"
    elif _is_data(table.header, columns):
        fault = "seems to start with data. Add a first row that names the columns"
    else:
        return
    raise AmbiguousError(f"{table.path}: {fault}, or list the columns in the site's policy.")


def _has_role(name: str) -> bool:
    return name_key(name) in _LABELS or identifies(name)


def _numeric(cells: Sequence[str]) -> bool:
    return 2 * sum(map(is_numeral, cells)) > len(cells)


def _is_transposed(header: Sequence[str], columns: Sequence[list[str]]) -> bool:
    if _LABELS.intersection(map(name_key, header[1:])):
        return False
    first = columns[0]
    if _numeric(first) or len(set(first)) < len(first):
        return False
    known = sum(_has_role(cell) or _USUAL.fullmatch(name_key(cell)) is not None for cell in first)
    numbers = [re.sub(r"\D", "", name) for name in filter(None, map(person_in, header))]
    # Beside a column of ids, `p1`, `p2` and `p3` are questions.
    items = identifies(header[0]) and all(int(n[-9:]) == i for i, n in enumerate(numbers, 1))
    return (
        known > 1
        or bool(_LABELS.intersection(map(name_key, first)) or _CORNER.fullmatch(name_key(header[0])))
        or (2 * len(numbers) > len(header) and not items and not any(map(person_in, first)))
    )


def _is_preamble(header: Sequence[str], rows: Sequence[list[str]], columns: Sequence[list[str]]) -> bool:
    pairs = (re.split(r":", name, maxsplit=1) for name in header)
    if any(len(pair) == 2 and identifies(pair[0]) and pair[1].strip() for pair in pairs):
        return True
    if _LABELS.intersection(map(name_key, header)):
        return False
    numeric = [c for c, cells in enumerate(columns) if _numeric(cells[_PREAMBLE_ROWS:] or cells[-1:])]
    return any(
        any(map(_has_role, row)) and not any(is_numeral(row[c]) or is_missing(row[c]) for c in numeric)
        for row in (rows[:_PREAMBLE_ROWS] if numeric else ())
    )


def _is_data(header: Sequence[str], columns: Sequence[list[str]]) -> bool:
    pairs = [(name, cells) for name, cells in zip(header, columns, strict=True) if name]
    recurring = [name for name, cells in pairs if name in cells and not is_numeral(name)]
    if any(name_key(name) in _LABELS and name not in recurring for name in header):
        return False
    above = [name for name, cells in pairs if _numeric(cells)]
    numbers = [to_number(name) for name in above if is_numeral(name)]
    # Wavelengths, years and positions rise from column to column.
    if numbers and (recurring or len(numbers) < 2 or numbers != sorted(set(numbers))):
        return True
    if any(map(_DATE.fullmatch, header)):
        return True
    named = any(_has_role(name) and name not in recurring for name in header)
    return bool(recurring) and not above and not named
