"""A table with a header, and which of its columns say who, when and what label."""

import logging
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...common.cells import cell_text
from ...common.errors import InputError
from ...privacy.site_map import pairs
from ..formats.text.dates import DAY_SECONDS, SPREADSHEET_DAY_OF_1970, read_dates
from ..formats.text.headers import name_key
from ..formats.text.lines import TextFile
from ..formats.text.numerals import is_missing, is_numeral, to_number
from ..formats.text.table import Table, parse_table
from ..records import LEVEL_MARK
from ..remarks import chose
from .label import LABEL_NAMES, find_label, scale_of
from .names import find_role, words
from .options import TableOptions
from .ownership import choose_person, kept_column, naming_columns, site_column
from .person import PERSON_NAMES, SUBJECT_NAMES, find_other_person, find_person, find_sure_person
from .person_codes import repeating_code
from .site_maps import map_of
from .site_rules import check_usable, in_force, site_names, usable
from .time import find_date_and_visit

log = logging.getLogger(__name__)

# The first columns of a table that `write_visits` wrote; the number is its format version.
PREPARED_NAMES = ("row (vitalfed 1)", "subject", "label", "seconds", "synthetic")
FILE_NAMES = ("file", "file name", "path", "file path", "recording")
# The names by which the header of a table that lists files is known.
LISTING_NAMES = (*FILE_NAMES, *SUBJECT_NAMES, *LABEL_NAMES)


@dataclass(frozen=True)
class Conversion:
    """The name under which a column is read, and what turns its values into that name's unit."""

    name: str
    factor: float = 1
    offset: float = 0


@dataclass(frozen=True)
class Sheet:
    """A table, the names of its columns, and the positions of those with a role; None where it has none.

    Attributes:
        owner: The person of every row, where a site says that `subject` only serves to join tables.
        person: The column of people, where `subject` only numbers the rows and serves to join tables.
        guessed: Whether the people are known by a column's values rather than by its name.
        numbering: Columns that number the rows or the people, and so are no features unasked.
        settled: Columns whose unit the study or the site's map has settled.
        named: Columns such as `first name` that together tell the person, at a site where no id does.
    """

    table: Table
    names: tuple[str, ...]
    subject: int | None
    label: int | None
    date: int | None = None
    visit: int | None = None
    owner: str | None = None
    person: int | None = None
    guessed: bool = False
    numbering: tuple[int, ...] = ()
    converted: Mapping[int, Conversion] = field(default_factory=dict)
    settled: tuple[int, ...] = ()
    named: tuple[int, ...] = ()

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

    def people_by_name(self) -> list[str]:
        """Each row's person by the columns `named`; empty where they are."""
        rows = zip(*map(self.table.cells, self.named), strict=True)
        return [" ".join(" ".join(c for c in row if not is_missing(c)).casefold().split()) for row in rows]

    def codes(self, column: int, options: TableOptions) -> set[str]:
        """What stands for no value in a column, under its name in the file or the one that it is given."""
        return options.missing_in(self.names[column], cell_text((self.table.header or self.names)[column]))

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
    if site := map_of(file.path):
        named |= {own for own, _ in pairs(site.entries.rename)}
    delimiter = "," if file.lines[0].startswith(",".join(PREPARED_NAMES)) else None
    return parse_table(
        file, names=(*SUBJECT_NAMES, *LABEL_NAMES, *filter(name_key, named)), delimiter=delimiter
    )


def as_sheet(
    table: Table, options: TableOptions, *, lenient: bool, listing: bool = False, features: Sequence[str] = ()
) -> Sheet:
    """Find the roles. If `lenient`, a subject column that is set but absent is sought by its usual names.

    In a `listing` of recordings, `subject` names the recording, which a site's rules leave as it is.
    A model's `features`, like the columns that settings name, are not taken for the person.
    """
    if table.header is None:
        raise InputError(f"{table.path}: has no header. Add a first row that names the columns.")
    names = tuple(" ".join(cell_text(name).split()) for name in table.header)

    def given(setting: str) -> int | None:
        return None if setting.lower() in ("auto", "none") else find_role(names, setting)

    subject, label = given(options.subject_column), given(options.label_column)
    # The settings were checked by name, which a number does not show.
    numbered = (given(own) for own in (options.label_column, options.date_column) if own.isdecimal())
    check_usable(table.path, [names[column] for column in numbered if column is not None])
    asked, rules = options.subject_column.lower(), in_force()
    seeks = subject is None and (asked == "auto" or (lenient and asked != "none"))
    stated = (
        *features,
        *options.columns,
        *options.category_columns(),
        options.label_column,
        options.date_column,
    )
    # A run must not hide a site's people by naming their column as something else.
    spared = set() if rules else {given(name.partition(LEVEL_MARK)[0]) for name in stated}
    usual, person, guessed = (
        _people(table, spared, listing=listing) if seeks or rules else (None, None, False)
    )
    if seeks:
        subject = table.find(*SUBJECT_NAMES) if options.is_basic else usual
    owner, kept = None, tuple(c for c in (usual, person) if c is not None and rules)
    wanted = seeks and not options.is_basic
    if rules and not listing:
        subject, owner = choose_person(table, subject, usual, asked=asked != "auto")
        if subject != usual or owner is not None or rules.person or not (wanted or rules.keep_person):
            person, guessed = None, False
        rules.overruled |= person is not None and not wanted
    elif (own := site_column(table, needed=False)) is not None and given(options.subject_column) is None:
        subject = own if (file := table.find(*FILE_NAMES)) is None else file
    if not (wanted or rules):
        person, guessed = None, False
    if options.label_column.lower() == "auto":
        label = find_label(table)
        scales = ("hamd", "phq9") if options.bands in ("auto", "none") else (options.bands[:4],)
        scores = [column for column, name in enumerate(names) if scale_of(name) in scales]
        if len(scores) == 1 and (label is None or len(scales) == 1):
            label = scores[0]
        label = usable_label(table, label)
    dated = options.date_column.lower() == "auto"
    date, visit = find_date_and_visit(table, names) if dated else (given(options.date_column), None)
    named = (
        () if listing or owner is not None or person is not None else naming_columns(table, subject, usual)
    )
    return Sheet(table, names, subject, label, date, visit, owner, person, guessed, kept, named=named)


def _people(table: Table, spared: set[int | None], *, listing: bool) -> tuple[int | None, int | None, bool]:
    """A sheet's `subject`, `person` and `guessed`, as the table alone shows them."""
    subject = table.find(*SUBJECT_NAMES)
    if subject is None:
        subject = find_other_person(table, besides=spared, repeating=False)
    if listing or (subject is not None and subject in (table.find(*PERSON_NAMES), find_sure_person(table))):
        return subject, None, False
    if subject is None:
        code = repeating_code(table, besides=spared)
        return code, None, code is not None
    if len(table) > len(set(table.text(subject))):
        return subject, None, False
    # An `id` that never repeats may only number the visits.
    besides = {*spared, subject}
    named = find_other_person(table, besides=besides, repeating=False)
    if named is not None and len(set(table.text(named))) < len(table):
        return subject, named, False
    code = repeating_code(table, besides=besides)
    return subject, code, code is not None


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
    guessed = subject is None and (subject := repeating_code(table)) is not None
    if guessed:
        chose(
            table.path,
            note=f"'{(table.header or ())[subject or 0]}' is taken for the person: its codes repeat",
        )
    label = usable_label(table, find_label(table, listing=True))
    return Sheet(table, table.header or (), subject, label, guessed=guessed)
