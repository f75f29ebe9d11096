"""The table that gives each IMU recording its person and its label."""

import csv
import io
import posixpath
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import astuple, dataclass, replace
from pathlib import Path, PureWindowsPath

from ...common.cells import cell_text, text_cell
from ...common.errors import InputError
from ...common.files import write_atomic
from .. import remarks
from ..columns.names import find_role, lacks, listed
from ..columns.ownership import kept_column
from ..columns.person import find_other_person, find_sure_person
from ..columns.sheets import FILE_NAMES, LISTING_NAMES, Sheet, as_listing
from ..columns.site_rules import check_usable, site_names, usable
from ..discovery import skipped_lines
from ..formats.text.numerals import is_missing
from ..formats.text.options import TextOptions
from ..formats.text.table import read_table
from ..records import Skipped
from .columns import column_name

LABELS_FILE = "labels.csv"

_TASK_NAMES = ("task", "task name", "task id", "exercise", "activity")


@dataclass(frozen=True)
class Entry:
    """Whose a recording is, and its label and its task as written."""

    subject: str
    label: str
    task: str = ""


def is_label_table(file: Path) -> bool:
    """Whether a file is named `labels.csv`, or so with another suffix of a table."""
    stem, _, suffix = file.name.lower().partition(".")
    return stem == "labels" and suffix in ("csv", "tsv", "txt", "csv.gz", "xlsx", "xls", "ods")


def read_labels(
    path: Path, files: Sequence[Path], options: TextOptions
) -> tuple[dict[Path, Entry], list[Skipped]]:
    """The entry of each recording that the table lists, in its order, and the rows that were left out.

    A cell only ever chooses among `files`, so no row can make anything else be read.
    """
    table = read_table(path, options, names=(*LISTING_NAMES, *site_names()))
    index = _spellings(path.parent, files)
    sheet = as_listing(table)
    file_column = _file_column(sheet, index)
    sheet = _with_repeating_person(sheet, file_column)
    roles = {"file": file_column, "person": sheet.subject, "label": sheet.label}
    roles["task"] = task_column = _task_column(sheet, getattr(options, "task_column", "auto"), roles.values())
    names = {role: column_name(table, column) for role, column in roles.items() if column is not None}
    remarks.chose(path, format="label table", columns=names)
    if sheet.subject is None:
        remarks.warn(
            path,
            "has no column for the person, so each file counts as one. If a person has several files, "
            "they may be in both training and test: name that column subject.",
        )
    entries: dict[Path, Entry] = {}
    problems, skipped = list(table.left_out), []
    if sheet.label is None:
        skipped.append(Skipped(str(path), "has no column 'label', so the recordings have no label."))
    rows = sheet.rows(file_column, sheet.label)
    for (line, cell, subject, label), task in zip(rows, sheet.text(task_column), strict=True):
        name = _inside(path.parent, cell)
        found = _meant(name, index)
        if not cell:
            problems.append((line, "names no file"))
        elif not name:
            problems.append((line, "names a file outside the folder. Move the file into it"))
        elif not found:
            skipped.append(
                Skipped(str(path.parent / name), f"is missing; line {line} of {path.name} lists it.")
            )
        elif len(found) > 1:
            problems.append((line, "fits several files. Write the path from this folder, with its suffix"))
        else:
            if not subject and sheet.subject is not None:
                problems.append((line, "names no subject, so its file counts as a person of its own"))
            person = subject or found[0].relative_to(path.parent).as_posix()
            first = entries.setdefault(found[0], Entry(person, label, "" if is_missing(task) else task))
            if (first.subject, first.label) != (person, label):
                raise InputError(
                    f"{path}: line {line} lists '{cell}' again with another subject or label. Keep one row."
                )
    return entries, skipped + skipped_lines(path, problems)


def _file_column(sheet: Sheet, index: dict[str, list[Path]]) -> int:
    """The column named for files if it finds any; else the one whose cells find the most."""
    table, named = sheet.table, sheet.table.find(*FILE_NAMES)
    rows = [table.row(row) for row in range(len(table))]

    def finds(column: int) -> list[Path | None]:
        cells = (unicodedata.normalize("NFC", cell_text(row[column])) for row in rows)
        return [next(iter(_meant(_inside(table.path.parent, cell), index)), None) for cell in cells]

    if named is not None and any(finds(named)):
        return named
    found = {column: finds(column) for column in range(table.width) if column != sheet.label}
    counts = {column: len(set(files) - {None}) for column, files in found.items()}
    best = [column for column, count in counts.items() if 0 < count == max(counts.values())]
    if any(found[column] != found[best[0]] for column in best):
        names = listed([column_name(table, column) for column in best])
        raise InputError(f"{table.path}: any of the columns {names} may name the files. Call that one file.")
    if (column := next(iter(best), named)) is None:
        raise lacks(table, "column 'file', nor another that names the files", "Add it")
    return column


def _task_column(sheet: Sheet, setting: str, taken: Collection[int | None]) -> int | None:
    """One that has no other role, and that the site allows."""
    if setting.lower() == "none":
        return None
    if setting.lower() == "auto":
        found = (find_role(sheet.names, name) for name in _TASK_NAMES)
        return next((c for c in found if c is not None and c not in taken and usable(sheet.names[c])), None)
    if (column := find_role(sheet.names, setting)) is None:
        remarks.warn(sheet.path, f"has no column '{setting}', so its tasks are not known. Check task_column.")
        return None
    if column in taken:
        raise InputError(f"{sheet.path}: '{setting}' names the file, person or label. Check task_column.")
    check_usable(sheet.path, [sheet.names[column]])
    return column


def _with_repeating_person(sheet: Sheet, file_column: int) -> Sheet:
    """A column such as `id` that never repeats only numbers the trials, if another names people who do."""
    table = sheet.table

    def repeats(column: int) -> bool:
        return len(set(table.text(column))) < len(table)

    if sheet.subject in (None, kept_column(table), find_sure_person(table)) or repeats(sheet.subject or 0):
        return sheet
    other = find_other_person(table, besides=[file_column, sheet.subject], repeating=False)
    return replace(sheet, subject=other) if other is not None and repeats(other) else sheet


def _meant(name: str, index: dict[str, list[Path]]) -> list[Path]:
    return index.get(name) or index.get(name.casefold(), [])


def _inside(folder: Path, cell: str) -> str:
    """A cell as a path from the folder, with forward slashes; empty if it leads outside."""
    name = posixpath.normpath(cell.replace("\\", "/"))
    name = name.removeprefix(f"{folder.absolute().as_posix()}/")
    return "" if PureWindowsPath(name).anchor or name.split("/")[0] == ".." else name


def _spellings(folder: Path, files: Sequence[Path]) -> dict[str, list[Path]]:
    """The files that each spelling may mean: a path, or else one without its case, suffix or folders."""
    exact: dict[str, list[Path]] = {}
    loose: dict[str, list[Path]] = {}
    for file in files:
        if file.is_relative_to(folder):
            name = unicodedata.normalize("NFC", file.relative_to(folder).as_posix())
            exact[name] = [file]
            forms = name.casefold(), posixpath.splitext(name.casefold())[0]
            for form in {*forms, *map(posixpath.basename, forms)}:
                loose.setdefault(form, []).append(file)
    return loose | exact


def write_labels(folder: Path, entries: dict[str, Entry]) -> None:
    """Write the table for recordings named by their paths from the folder."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    width = 3 + any(entry.task for entry in entries.values())
    writer.writerow(("file", "subject", "label", "task")[:width])
    writer.writerows(map(text_cell, (name, *astuple(entry))[:width]) for name, entry in entries.items())
    write_atomic(folder / LABELS_FILE, text.getvalue().encode())
