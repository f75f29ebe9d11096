"""A table with a header, and which of its columns say who, when and what label."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...common.cells import cell_text
from ...common.errors import InputError
from ..formats.text.dates import DAY_SECONDS, read_dates
from ..formats.text.headers import name_key
from ..formats.text.lines import TextFile, read_text
from ..formats.text.numerals import is_missing, is_numeral, to_number
from ..formats.text.options import TextOptions
from ..formats.text.table import Table, parse_table
from .names import (
    DATE_NAMES,
    LABEL_NAMES,
    PREPARED_NAMES,
    SUBJECT_NAMES,
    VISIT_NAMES,
    find_name,
    scale_of,
    words,
)
from .options import TableOptions

# Old workbooks are opened in a folder too, since the reader can say what to do with them.
_SPREADSHEET_DAY_OF_1970 = 25_569
_SUFFIXES = (
    ".csv",
    ".tsv",
    ".tab",
    ".txt",
    ".gz",
    ".rr",
    ".rri",
    ".ibi",
    ".dat",
    "",
    ".xlsx",
    ".awd",
    ".xls",
    ".ods",
)


@dataclass(frozen=True)
class Sheet:
    """A table, the names of its columns, and the positions of those with a role; None where it has none."""

    table: Table
    names: tuple[str, ...]
    subject: int | None
    label: int | None
    date: int | None
    visit: int | None

    @property
    def path(self) -> Path:
        return self.table.path

    def text(self, column: int | None) -> list[str]:
        """The cells of a column, all empty if there is no such column."""
        if column is None:
            return [""] * len(self.table)
        return [unicodedata.normalize("NFC", cell_text(cell)) for cell in self.table.text(column)]

    def subjects(self) -> list[str]:
        """Each row's person; empty where the row names none."""
        return ["" if is_missing(cell) else cell for cell in self.text(self.subject)]

    def moments(self, column: int, options: TableOptions) -> tuple[np.ndarray, bool]:
        """(rows,) numbers that rise with time, NaN where unknown, and whether they are seconds since 1970."""
        cells = self.text(column)
        seconds = read_dates(self.path, cells, options.date_order)
        if not np.isnan(seconds).all():
            return seconds, True
        # `V2` and `Week 4` count only among their like: week 4 may come before month 2.
        kinds = {tuple(words(cell)) for cell in cells if re.search(r"\d", cell) and not is_numeral(cell)}
        numbers = np.array([_visit_number(cell, counted=len(kinds) == 1) for cell in cells])
        known = numbers[~np.isnan(numbers)]
        if column == self.date and len(known) and ((known > 20_000) & (known < 80_000)).all():
            return (numbers - _SPREADSHEET_DAY_OF_1970) * DAY_SECONDS, True
        return numbers, False


def _visit_number(cell: str, *, counted: bool) -> float:
    if is_numeral(cell):
        return to_number(cell, "." if "." in cell else ",")
    if cell.lower() in ("baseline", "bl"):
        return -np.inf
    number = re.fullmatch(r"\D*(\d+)\D*", cell)
    return float(number[1]) if number and counted else np.nan


def open_text(file: Path, root: Path, options: TextOptions) -> TextFile:
    """Read a file that was named itself, or that was found in `root` and is named like a table."""
    if file != root and file.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{file}: not a table, going by its name.")
    return read_text(file, options)


def parse_headed(file: TextFile, options: TableOptions) -> Table:
    """Make a table, knowing its header by the names of the columns that have a role."""
    named = {options.subject_column, options.label_column, options.date_column} - {"auto", "none"}
    delimiter = "," if file.lines[0].startswith(",".join(PREPARED_NAMES)) else None
    return parse_table(
        file, names=(*SUBJECT_NAMES, *LABEL_NAMES, *filter(name_key, named)), delimiter=delimiter
    )


def as_sheet(table: Table, options: TableOptions, *, lenient: bool) -> Sheet:
    """Find the roles. If `lenient`, a subject column that is set but absent is sought by its usual names."""
    if table.header is None:
        raise InputError(f"{table.path}: has no header. Add a first row that names the columns.")
    names = tuple(" ".join(cell_text(name).split()) for name in table.header)

    def find(setting: str, usual: Sequence[str]) -> int | None:
        if setting.lower() in ("auto", "none"):
            return table.find(*usual) if setting.lower() == "auto" else None
        return find_name(names, setting)

    subject = find(options.subject_column, SUBJECT_NAMES)
    if subject is None and lenient and options.subject_column.lower() != "none":
        subject = table.find(*SUBJECT_NAMES)

    label = find(options.label_column, LABEL_NAMES)
    if options.label_column.lower() == "auto":
        scales = ("hamd", "phq9") if options.bands in ("auto", "none") else (options.bands[:4],)
        scores = [column for column, name in enumerate(names) if scale_of(name) in scales]
        if len(scores) == 1 and (label is None or len(scales) == 1):
            label = scores[0]

    dated = [n for n in names if "date" in words(n) and not {"birth", "death"}.intersection(words(n))]
    date = find(options.date_column, (*DATE_NAMES, *(dated if len(dated) == 1 else ())))
    visit = table.find(*VISIT_NAMES) if options.date_column.lower() == "auto" else None
    return Sheet(table, names, subject, label, date, visit)
