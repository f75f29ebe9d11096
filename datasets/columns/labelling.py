"""Cells of labels into classes, and the join with a label table."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ..formats.text.dates import DAY_SECONDS
from ..records import UNLABELLED, Records, Skipped
from .classes import BANDS, class_name, order_classes
from .label import scale_of
from .names import listed
from .options import TableOptions
from .sheets import Sheet

MOST_CLASSES = 30


def with_labels(
    records: Records, cells: Sequence[str], options: TableOptions, *, path: Path, column: str, lenient: bool
) -> Records:
    """Label records by one cell each, from the column so named. If `lenient`, absurd labels are dropped."""
    scale = scale_of(column) if options.bands == "auto" and not options.classes else options.bands
    spelled = {cell: class_name(cell) for cell in dict.fromkeys(cells)}
    if scale in BANDS:
        bands = BANDS[scale]
        classes, names = bands.names, {cell: bands.name_of(name) for cell, name in spelled.items()}
        fault = f"not a score from 0 to {bands.highest} (bands={scale})"
    else:
        classes, names = options.known_classes() or order_classes(filter(None, spelled.values())), spelled
        fault = "not in the setting classes"
        if len(classes) > MOST_CLASSES and not options.classes:
            if lenient:
                return records
            raise InputError(
                f"{path}: '{column}' has {len(classes)} different labels, too many for classes. If it is a "
                f"score, set bands ({', '.join(BANDS)}); otherwise set label_column, or list the classes."
            )
    index = {name: position for position, name in enumerate(classes)}
    y = np.array([index.get(names[cell], UNLABELLED) for cell in cells], np.int64)
    notes = []
    if odd := [cell for cell in spelled if spelled[cell] and names[cell] not in index]:
        reason = f"'{column}' holds {listed(odd, 5)}: {fault}"
        if (y == UNLABELLED).all() and not lenient:
            raise InputError(f"{path}: {reason}. Check label_column, bands and classes.")
        notes.append(Skipped(str(path), f"{reason}; those records have no label."))
    return replace(records, y=y, classes=classes, skipped=(*records.skipped, *notes))


def join_keys(sheet: Sheet, labels: Sheet, options: TableOptions) -> tuple[list[object], list[object]]:
    """For the rows of both tables, the visit or the date by which they are joined besides the subject."""
    for ours, theirs in ((sheet.visit, labels.visit), (sheet.date, labels.date)):
        if ours is not None and theirs is not None:
            (a, a_dated), (b, b_dated) = sheet.moments(ours, options), labels.moments(theirs, options)
            if not (a_dated and b_dated):
                return [*map(class_name, sheet.text(ours))], [*map(class_name, labels.text(theirs))]
            if not (np.nansum(a % DAY_SECONDS) and np.nansum(b % DAY_SECONDS)):
                a, b = a // DAY_SECONDS, b // DAY_SECONDS
            return a.tolist(), b.tolist()
    return [None] * len(sheet.table), [None] * len(labels.table)


def match_rows(labels: Sheet, theirs: Sequence[tuple[str, object]], ours: Sequence[object]) -> np.ndarray:
    """(n,) for each of our keys the row of the label table with that key, or -1.

    Args:
        theirs: For each row of the label table, its subject and its visit or date.
    """
    names = [class_name(cell) for cell in labels.text(labels.label)]
    rows: dict[object, int] = {}
    for row, key in enumerate(theirs):
        if not key[0]:
            continue
        earlier = rows.setdefault(key, row)
        if not names[earlier]:
            rows[key] = row
        elif names[row] and names[row] != names[earlier]:
            lines = labels.table.lines
            raise InputError(
                f"{labels.path}: lines {lines[earlier]} and {lines[row]} give '{key[0]}' different labels. "
                "Keep one, or give both tables a date or visit column that tells the rows apart."
            )
    return np.array([rows.get(key, -1) for key in ours], np.int64)


def unmatched(labels: Sheet, subjects: Sequence[str], rows: np.ndarray, *, lenient: bool) -> list[Skipped]:
    """Report the records that the label table has no row for. Having none at all is an error."""
    people = list(dict.fromkeys(subject for subject, row in zip(subjects, rows, strict=True) if row < 0))
    if (rows < 0).all() and not lenient:
        raise InputError(
            f"{labels.path}: no row matches the records of {listed(people, 3)}; it starts with "
            f"{listed(labels.subjects()[:3])}. Spell subjects and dates alike in both, or set "
            "date_column=none to join by subject alone."
        )
    reason = f"has no row for {(rows < 0).sum()} records, of {listed(people, 5)}; they have no label."
    return [Skipped(str(labels.path), reason)] if people else []
