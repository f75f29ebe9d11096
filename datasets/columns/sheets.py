"""A table with a header, and which of its columns say who, when and what label."""

import logging
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...common.cells import cell_text
from ...common.errors import InputError
from ..formats.text.dates import DAY_SECONDS, SPREADSHEET_DAY_OF_1970, read_dates
from ..formats.text.headers import name_key
from ..formats.text.lines import TextFile
from ..formats.text.numerals import is_missing, is_numeral, to_number
from ..formats.text.table import Table, parse_table
from .label import LABEL_NAMES, find_label, scale_of
from .names import find_name, words
from .options import TableOptions
from .ownership import choose_person, kept_column, site_column
from .person import SUBJECT_NAMES, find_person
from .site_rules import in_force, site_names, usable
from .time import find_date_and_visit

log = logging.getLogger(__name__)

# The first columns of a table that `write_visits` wrote; the number is its format version.
PREPARED_NAMES = ("row (vitalfed 1)", "subject", "label", "seconds", "synthetic")
FILE_NAMES = ("file", "file name", "path", "file path", "recording")
# The names by which the header of a table that lists files is known.
LISTING_NAMES = (*FILE_NAMES, *SUBJECT_NAMES, *LABEL_NAMES)


@dataclass(frozen=True)
class Sheet:
    """A table, the names of its columns, and the positions of those with a role; None where it has none.

    Attributes:
        owner: The person of every row, where a site says that `subject` only serves to join tables.
    """

    table: Table
    names: tuple[str, ...]
    subject: int | None
    label: int | None
    date: int | None = None
    visit: int | None = None
    owner: str | None = None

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

    def rows(self, file: int, label: int | None) -> list[tuple[int, str, str, str]]:
        """Each row's line, file, person and label."""
        cells = self.text(file), self.subjects(), self.text(label)
        return list(zip(self.table.lines.tolist(), *cells, strict=True))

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
            return (numbers - SPREADSHEET_DAY_OF_1970) * DAY_SECONDS, True
        return numbers, False


def _visit_number(cell: str, *, counted: bool) -> float:
    if is_numeral(cell):
        return to_number(cell, "." if "." in cell else ",")
    if cell.lower() in ("baseline", "bl"):
        return -np.inf
    number = re.fullmatch(r"\D*(\d+)\D*", cell)
    return float(number[1]) if number and counted else np.nan


def parse_headed(file: TextFile, options: TableOptions) -> Table:
    """Make a table, knowing its header by the names of the columns that have a role."""
    named = {options.subject_column, options.label_column, options.date_column} - {"auto", "none"}
    named |= set(site_names())
    delimiter = "," if file.lines[0].startswith(",".join(PREPARED_NAMES)) else None
    return parse_table(
        file, names=(*SUBJECT_NAMES, *LABEL_NAMES, *filter(name_key, named)), delimiter=delimiter
    )


def as_sheet(table: Table, options: TableOptions, *, lenient: bool, listing: bool = False) -> Sheet:
    """Find the roles. If `lenient`, a subject column that is set but absent is sought by its usual names.

    In a `listing` of recordings, `subject` names the recording, which a site's rules leave as it is.
    """
    if table.header is None:
        raise InputError(f"{table.path}: has no header. Add a first row that names the columns.")
    names = tuple(" ".join(cell_text(name).split()) for name in table.header)

    def given(setting: str) -> int | None:
        return None if setting.lower() in ("auto", "none") else find_name(names, setting)

    subject, label = given(options.subject_column), given(options.label_column)
    asked = options.subject_column.lower()
    if subject is None and (asked == "auto" or (lenient and asked != "none")):
        subject = find_person(table)
    owner = None
    if in_force() and not listing:
        subject, owner = choose_person(table, subject, find_person(table), asked=asked != "auto")
    elif (own := site_column(table, needed=False)) is not None and given(options.subject_column) is None:
        subject = own if (file := table.find(*FILE_NAMES)) is None else file
    if options.label_column.lower() == "auto":
        label = find_label(table)
        scales = ("hamd", "phq9") if options.bands in ("auto", "none") else (options.bands[:4],)
        scores = [column for column, name in enumerate(names) if scale_of(name) in scales]
        if len(scores) == 1 and (label is None or len(scales) == 1):
            label = scores[0]
        label = usable_label(table, label)
    if options.date_column.lower() == "auto":
        return Sheet(table, names, subject, label, *find_date_and_visit(table, names), owner)
    return Sheet(table, names, subject, label, given(options.date_column), owner=owner)


def usable_label(table: Table, column: int | None) -> int | None:
    """A column of labels that was found by its name, unless the site keeps it."""
    if column is None or usable(name := (table.header or ())[column]):
        return column
    log.warning(
        "%s: '%s' names a person or is not among the site's columns, so it gives no labels.", table.path, name
    )
    return None


def as_listing(table: Table, *, repeating: bool = False) -> Sheet:
    """Find the person and the label in a table that lists files."""
    if (subject := kept_column(table)) is None:
        subject = find_person(table, besides=[*map(table.find, FILE_NAMES)], repeating=repeating)
    return Sheet(table, table.header or (), subject, usable_label(table, find_label(table, listing=True)))
