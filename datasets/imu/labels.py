"""The table that gives each IMU recording its person and its label."""

import csv
import io
import posixpath
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from ...common.cells import text_cell
from ...common.errors import InputError
from ...common.files import write_atomic
from ..columns.names import lacks
from ..columns.sheets import FILE_NAMES, LISTING_NAMES, as_listing
from ..columns.site_rules import site_names
from ..discovery import skipped_lines
from ..formats.text.options import TextOptions
from ..formats.text.table import read_table
from ..records import Skipped

LABELS_FILE = "labels.csv"


@dataclass(frozen=True)
class Entry:
    """Whose a recording is, and its label as written."""

    subject: str
    label: str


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
    sheet, file_column = as_listing(table), table.find(*FILE_NAMES)
    if file_column is None:
        raise lacks(table, "column 'file'", "Give it the header file,subject,label")
    index = _spellings(path.parent, files)
    entries: dict[Path, Entry] = {}
    problems, skipped = list(table.left_out), []
    if sheet.label is None:
        skipped.append(Skipped(str(path), "has no column 'label', so the recordings have no label."))
    for line, cell, subject, label in sheet.rows(file_column, sheet.label):
        name = _inside(path.parent, cell)
        found = index.get(name) or index.get(name.casefold(), [])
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
            if not subject:
                problems.append((line, "names no subject, so its file counts as a person of its own"))
            entry = Entry(subject or found[0].relative_to(path.parent).as_posix(), label)
            if entries.setdefault(found[0], entry) != entry:
                raise InputError(
                    f"{path}: line {line} lists '{cell}' again with another subject or label. Keep one row."
                )
    return entries, skipped + skipped_lines(path, problems)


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
    writer.writerow(("file", "subject", "label"))
    writer.writerows(map(text_cell, (name, entry.subject, entry.label)) for name, entry in entries.items())
    write_atomic(folder / LABELS_FILE, text.getvalue().encode())
