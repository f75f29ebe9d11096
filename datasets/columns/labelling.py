"""Cells of labels into classes, and the join with a label table."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ..formats.text.dates import DAY_SECONDS
from ..formats.text.numerals import is_numeral
from ..records import UNLABELLED, Records, Skipped
from ..remarks import warn
from .classes import BANDS, class_name, is_usual_class, order_classes, with_ill_second
from .label import scale_of
from .missing import suspect_labels
from .names import as_setting, listed, words
from .options import TableOptions
from .person import person_in
from .sheets import Sheet
from .site_rules import in_force

log = logging.getLogger(__name__)

MOST_CLASSES = 30

_YES_OR_NO = (("0", "1"), ("no", "yes"), ("n", "y"), ("false", "true"))
_GOOD_NEWS = re.compile(r"surviv(ed|al|or)|alive|healthy|normal|recovered|cured|remission|control")


def with_labels(
    records: Records, cells: Sequence[str], options: TableOptions, *, path: Path, column: str, lenient: bool
) -> Records:
    """Label records by one cell each, from the column so named. If `lenient`, absurd labels are dropped.

    Under a site's rules no label is an error, since that would tell the coordinator who is there.
    """
    notes, ruled = [], in_force() is not None
    if ruled and (own := _own_names(records, cells)).any():
        cells = np.where(own, "", cells).tolist()
        notes.append(
            Skipped(str(path), f"'{column}' names the person in {own.sum()} records; they have no label.")
        )
    scale = scale_of(column) if options.bands == "auto" and not options.classes else options.bands
    codes = options.missing_in(column)
    spelled = {cell: "" if class_name(cell) in codes else class_name(cell) for cell in dict.fromkeys(cells)}
    if scale in BANDS:
        bands = BANDS[scale]
        classes, names = bands.names, {cell: bands.name_of(name) for cell, name in spelled.items()}
        fault = f"not a score from 0 to {bands.highest} (bands={scale})"
    else:
        classes, names = options.known_classes() or order_classes(filter(None, spelled.values())), spelled
        fault = "not in the setting classes"
        if len(classes) > MOST_CLASSES and not options.classes:
            reason = (
                f"'{column}' has {len(classes)} different labels, too many for classes. If it is a "
                f"score, set bands ({', '.join(BANDS)}); otherwise set label_column, or list the classes."
            )
            if ruled:
                notes.append(Skipped(str(path), reason))
            elif lenient:
                return records
            else:
                raise InputError(f"{path}: {reason}")
    index = {name: position for position, name in enumerate(classes)}
    y = np.array([index.get(names[cell], UNLABELLED) for cell in cells], np.int64)
    if odd := [cell for cell in spelled if spelled[cell] and names[cell] not in index]:
        reason = f"'{column}' holds {listed(odd, 5)}: {fault}"
        if (y == UNLABELLED).all() and not lenient and not ruled:
            raise InputError(f"{path}: {reason}. Check label_column, bands and classes.")
        notes.append(Skipped(str(path), f"{reason}; those records have no label."))
    records = replace(records, y=y, classes=classes, skipped=(*records.skipped, *notes))
    if lenient:
        return with_ill_class(records, options, path, lenient=True)
    if not options.classes and (odd := suspect_labels(classes)):
        setting = as_setting("missing", [f"{column}={code}" for code in odd])
        warn(
            path, f"{listed(odd)} in '{column}' may stand for no label, but is a class. If so, use {setting}."
        )
    if classes in _YES_OR_NO and not options.ill_class and any(map(_GOOD_NEWS.fullmatch, words(column)[:1])):
        setting = as_setting("ill_class", classes[:1])
        warn(path, f"'{classes[1]}' in '{column}' counts as ill. If it means well, use {setting}.")
    return with_ill_class(records, options, path)


def with_ill_class(records: Records, options: TableOptions, path: Path, *, lenient: bool = False) -> Records:
    """Put the class that the setting `ill_class` names second. If `lenient`, it may name none."""
    if options.is_basic:
        records = records.aligned(order_classes(records.classes, basic=True), records.features)
    ill, classes = class_name(options.ill_class), records.classes
    if not ill or len(classes) < 2:
        return records
    if len(classes) > 2 or ill not in classes:
        fault = (
            f"ill_class={options.ill_class} must name one of two classes, and there are {listed(classes)}."
        )
        if len(classes) == 2 and in_force() is None and not lenient:
            raise InputError(f"{path}: {fault} Check the setting.")
        warn(path, f"{fault} It has no effect.")
    return records.aligned(with_ill_second(classes, ill), records.features)


def _own_names(records: Records, cells: Sequence[str]) -> np.ndarray:
    """(n,) whether each label is its record's person, or an id that its file or folder is named after."""

    @cache
    def own(cell: str, subject: str, source: str) -> bool:
        name, file = class_name(cell), Path(source)
        if not name or is_numeral(name) or is_usual_class(name):
            return False
        places = map(person_in, (file.stem, file.parent.name))
        return name == class_name(subject) or (person_in(name) or "") in places

    return np.array(list(map(own, cells, records.subjects.tolist(), records.sources.tolist())), bool)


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
    disputed = set()
    for row, key in enumerate(theirs):
        if not key[0]:
            continue
        earlier = rows.setdefault(key, row)
        if not names[earlier]:
            rows[key] = row
        elif names[row] and names[row] != names[earlier]:
            lines = labels.table.lines
            reason = (
                f"{labels.path}: lines {lines[earlier]} and {lines[row]} give '{key[0]}' different labels. "
                "Keep one, or give both tables a date or visit column that tells the rows apart."
            )
            if in_force() is None:
                raise InputError(reason)
            log.warning("%s Until then they have no label.", reason)
            disputed.add(key)
    return np.array([-1 if key in disputed else rows.get(key, -1) for key in ours], np.int64)


def unmatched(labels: Sheet, subjects: Sequence[str], rows: np.ndarray, *, lenient: bool) -> list[Skipped]:
    """Report the records that the label table has no row for. Having none at all is an error."""
    people = list(dict.fromkeys(subject for subject, row in zip(subjects, rows, strict=True) if row < 0))
    if (rows < 0).all() and not lenient and in_force() is None:
        raise InputError(
            f"{labels.path}: no row matches the records of {listed(people, 3)}; it starts with "
            f"{listed(labels.subjects()[:3])}. Spell subjects and dates alike in both, or set "
            "date_column=none to join by subject alone."
        )
    reason = f"has no row for {(rows < 0).sum()} records, of {listed(people, 5)}; they have no label."
    return [Skipped(str(labels.path), reason)] if people else []
