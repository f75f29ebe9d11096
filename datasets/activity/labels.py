"""Who is a control and who has the condition, and how many of their days count."""

import os
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from .. import remarks
from ..columns.classes import class_name, healthy_or_ill
from ..columns.label import find_label
from ..columns.ownership import kept_column, site_column
from ..columns.person import SUBJECT_NAMES, person_in
from ..columns.sheets import FILE_NAMES, Sheet, usable_label
from ..columns.site_rules import EACH_FOLDER, in_force, site_names
from ..discovery import AmbiguousError, skipped_lines
from ..formats.text.table import Table
from ..records import UNLABELLED, Skipped
from .columns import column_name
from .options import CLASSES, ActivityOptions
from .quantities import count_columns

# Depresjon's table calls the person `number`.
PERSON_NAMES = (*SUBJECT_NAMES, "number")

_TABLE_FILES = ("scores.csv", "labels.csv", "scores.xlsx", "labels.xlsx")
_DEPRESSED = re.compile(r"depress(ed|ion|ive)|mdd|unipolar|bipolar|conditions|yes|y|true|1")
# A folder that was not searched gives a label only by these names: `patients` may well hold everybody.
_PLAIN_FOLDERS = ("control", "controls", "healthy", "condition", "depressed")
_TABLE_SUFFIX = re.compile(r"(\.(csv|tsv|tab|txt|dat|xlsx|awd|agd|mtn))?(\.gz)?$", re.I)


@dataclass(frozen=True)
class Listing:
    """What a table says of one person: the label as `class_name` spells it, and the days to keep.

    Attributes:
        person: Whose the file is, where the site's column of people is another than that of the files.
    """

    path: Path
    label: str
    days: int | None
    person: str = ""


def person_name(name: str) -> str:
    """A file's name or path without the suffix of a table, with accents spelt alike on every system."""
    return unicodedata.normalize("NFC", _TABLE_SUFFIX.sub("", name.replace("\\", "/"), count=1))


def is_table_name(file: Path) -> bool:
    """Whether a file is named like a table of people."""
    return person_name(file.name).lower() in ("scores", "labels")


def find_key(table: Table) -> int | None:
    """The column by which a table of people names their files."""
    own = site_column(table, needed=False)
    return table.find(*PERSON_NAMES) if own is None else table.find(*FILE_NAMES, "number", *site_names())


def lists_people(table: Table) -> bool:
    """Whether a table has a row a person, with a label or a number of days."""
    if (person := find_key(table)) is None or count_columns(table.header or ()):
        return False
    listing = find_label(table, listing=True) is not None or table.find("days") is not None
    return listing and (is_table_name(table.path) or 10 * len(set(table.text(person))) > len(table))


def tables_around(path: Path) -> list[Path]:
    """The tables of the layout that `path` is a part of: beside a lone file, and above a class folder."""
    path = Path(os.path.abspath(path))  # noqa: PTH100 (unlike `resolve`, it keeps a link's own name)
    folder = path if path.is_dir() else path.parent
    folders = [folder] * (folder != path) + [folder.parent] * (class_name(folder.name) in _PLAIN_FOLDERS)
    return [home / name for home in folders for name in _TABLE_FILES if os.path.isfile(home / name)]  # noqa: PTH113


def read_listings(table: Table) -> tuple[list[tuple[str, Listing]], list[Skipped]]:
    """Each person's name in lower case with their row, and the rows that were left out."""
    label_column = usable_label(table, find_label(table, listing=True))
    sheet = Sheet(table, table.header or (), find_key(table), label_column)
    own = kept_column(table, needed=False)
    people = replace(sheet, subject=None if own == sheet.subject else own).subjects()
    # In any other table, `days` may be those of an illness or a stay.
    limits = is_table_name(table.path) or person_name(table.path.name).lower() == "days"
    column = table.find("days") if limits else None
    days = np.full(len(table), np.nan) if column is None else table.numbers([column])[:, 0]
    rows = zip(sheet.subjects(), sheet.text(sheet.label), days.tolist(), people, strict=True)
    listings = [
        (
            person_name(name).casefold(),
            Listing(table.path, class_name(label), int(n) if 0 <= n < 1e9 else None, person),
        )
        for name, label, n, person in rows
    ]
    notes = skipped_lines(table.path, table.left_out)
    if not limits and table.find("days") is not None:
        reason = (
            "its column 'days' was not used: it limits the days only in a file named scores, labels or days."
        )
        notes.append(Skipped(str(table.path), reason))
    elif sheet.label is None and column is None:
        notes.append(Skipped(str(table.path), "has no column 'label' or 'days', so it was not used."))
    if sheet.label is None and column is None:
        remarks.forget(table.path)
    else:
        roles = {"person": sheet.subject, "label": sheet.label, "days to keep": column}
        named = {role: column_name(table, at) for role, at in roles.items() if at is not None}
        remarks.chose(table.path, format="table of people", columns=named)
    return listings, notes


def listed_days(file: Path, listings: Sequence[Listing]) -> int | None:
    """How many calendar days of a file count; None for all."""
    days = {item.days for item in listings if item.days is not None}
    if len(days) > 1:
        raise InputError(f"{file}: {listings[0].path.name} lists it with different days. Keep one row.")
    return min(days, default=None)


def label_of(file: Path, root: Path, listings: Sequence[Listing], options: ActivityOptions) -> int:
    """A file's index into `CLASSES`, or `UNLABELLED`: by a table, else by its folders, else by `label`."""
    if options.label == "none":
        return UNLABELLED
    names = [item.label for item in listings if item.label]
    if not names:
        folders = [class_name(name) for name in file.relative_to(root).parts[:-1]]
        home = class_name(Path(os.path.abspath(file)).parent.name)  # noqa: PTH100
        if rules := in_force():  # a person's folder is no label, whatever the run lists
            folders = [
                name for name in folders[: -1 if rules.each == EACH_FOLDER else None] if not person_in(name)
            ]
            home = "" if rules.each == EACH_FOLDER or person_in(home) else home
        names = [name for name in folders if _meaning(name, options) is not None][-1:]
        if not folders and home in (*_PLAIN_FOLDERS, *_further(options)):
            names = [home]
        elif not names and not listings:
            names = list(filter(None, folders[-1:]))
    meanings = {_meaning(name, options): name for name in names}
    if options.label != "auto":
        meanings.pop(None, None)
        meanings.setdefault(CLASSES.index(options.label), f"label={options.label}")
    if None in meanings:
        name = meanings[None]
        raise AmbiguousError(
            f"{file}: its label or folder '{name[:40]}' may mean control or condition. Add it to "
            "control_labels or condition_labels, or set label to control, condition or none."
        )
    if len(meanings) > 1:
        raise AmbiguousError(f"{file}: is labelled both '{meanings[0]}' and '{meanings[1]}'. Keep one label.")
    return next((number for number in meanings if number is not None), UNLABELLED)


def _further(options: ActivityOptions) -> dict[str, int]:
    lists = options.control_labels, options.condition_labels
    return {class_name(name): number for number, names in enumerate(lists) for name in names}


def _meaning(name: str, options: ActivityOptions) -> int | None:
    return _further(options).get(name, healthy_or_ill(name, ill=bool(_DEPRESSED.fullmatch(name))))
