"""The rows of one table as visits: whose they are, when they took place, and their features."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...common.errors import InputError
from ..columns.classes import class_name
from ..columns.labelling import join_keys, match_rows, unmatched
from ..columns.measurements import is_measurement
from ..columns.names import as_setting, find_name, listed
from ..columns.options import TableOptions
from ..columns.ownership import site_column
from ..columns.person_codes import rows_above_total
from ..columns.sheets import Sheet
from ..columns.site_rules import usable
from ..columns.unit import split_unit
from ..discovery import skipped_lines
from ..records import Records, Skipped
from ..remarks import chose, warn
from .events import has_events, join_events, redcap_columns
from .false_headers import check_header
from .features import read_features

_FEW_LEVELS = 10


@dataclass(frozen=True)
class Visits:
    """Records that have no classes yet.

    Attributes:
        labels: (n,) the label cells as written.
        moments: (n,) numbers that rise with time; NaN where unknown.
    """

    records: Records
    labels: np.ndarray
    moments: np.ndarray


def read_rows(
    sheet: Sheet, labels: Sheet | None, options: TableOptions, features: Sequence[str] | None
) -> Visits:
    """Read a table, with its labels and any columns asked for from the label table, if there is one."""
    table, subjects = sheet.table, np.array(sheet.subjects())
    records = read_features(sheet, options, features, usual=True)
    if not records.features:
        mend = "Name the features in columns or categories."
        wanted = options.columns if features is None else features
        cause = f"lacks the columns {listed(wanted)}. Check their names." if wanted else None
        raise InputError(f"{sheet.path}: {cause or f'has no column of measurements. {mend}'}")
    site_column(table)
    if features is None:
        check_header(table)
    notes = [*records.skipped, *(_unused(sheet, records, options) if features is None else ())]

    keep = (subjects != "") | (subjects == "").all()
    problems = [*table.left_out, *((line, "names no subject") for line in table.lines[~keep])]
    if rows_above_total(table) < len(table) and keep[-1]:
        keep[-1] = False
        problems.append((table.lines[-1], "sums up the others"))

    cells = np.array(sheet.text(sheet.label))
    if labels and sheet.label is None:
        ours, theirs = join_keys(sheet, labels, options)
        keys = list(zip(subjects.tolist(), ours, strict=True))
        rows = match_rows(labels, list(zip(labels.subjects(), theirs, strict=True)), keys)
        notes += unmatched(labels, subjects[keep].tolist(), rows[keep], lenient=features is not None)
        cells = np.array([*labels.text(labels.label), ""])[rows]
        records = with_joined(records, labels, rows, options, features)
        notes += records.skipped

    _say_roles(sheet, records)
    if sheet.person is not None or sheet.named:
        own = sheet.people_by_name() if sheet.named else replace(sheet, subject=sheet.person).subjects()
        people = np.array(own)
        subjects = np.where(people == "", subjects, people)
    joined_by = subjects
    if sheet.owner is not None:
        subjects = np.full(len(table), sheet.owner)
    moments, dated = np.full(len(table), np.nan), False
    column = sheet.visit if sheet.date is None else sheet.date
    if column is not None and len(set(subjects[keep])) < keep.sum() and (subjects != "").any():
        moments, dated = sheet.moments(column, options)
        if (unknown := np.isnan(moments[keep])).any():
            effect = (
                "rows stay in the file's order" if unknown.all() else "they stand last of their subject's"
            )
            reason = f"'{sheet.names[column]}' gives no date or number in {unknown.sum()} rows; {effect}."
            notes.append(Skipped(str(sheet.path), reason))

    if options.events == "person" or (options.events == "auto" and has_events(sheet)):
        source = labels if labels and sheet.label is None else sheet
        codes = {"", *(() if source.label is None else source.codes(source.label, options))}
        cells = np.array(["" if class_name(cell) in codes else cell for cell in cells.tolist()])
        rows, x, whole = np.flatnonzero(keep), records.x.copy(), options.events == "person"
        rows = rows[np.argsort(moments[rows], kind="stable")] if whole else rows
        x[rows], cells[rows], keep[rows] = join_events(
            x[rows], cells[rows], joined_by[rows].tolist(), whole=whole
        )
        records = replace(records, x=x)
        if whole:
            chose(
                sheet.path, note="a person's rows are joined: each feature's first value, and the last label"
            )
        elif keep.sum() < len(rows):
            chose(
                sheet.path,
                note="REDCap events that complete each other are joined; events=rows keeps them apart",
            )

    times = moments if dated else records.times
    records = replace(
        replace(records, subjects=subjects, rows=table.places() + 1, times=times).take(keep),
        skipped=(*skipped_lines(sheet.path, problems), *notes),
        synthetic=any(cell.lower() in ("true", "yes", "1") for cell in sheet.text(table.find("synthetic"))),
    )
    return Visits(records, cells[keep], moments[keep])


def say_person(sheet: Sheet) -> None:
    """Say where a table's people come from."""
    column = sheet.subject if sheet.person is None else sheet.person
    if sheet.owner is not None:
        person = "the file, its folder or each row, by the site's rules"
    elif sheet.named:
        person = f"by {listed([sheet.names[own] for own in sheet.named])}, as no id names the people"
    elif column is None:
        person = "not known"
    else:
        how = ", guessed from its values"
        person = f"column '{sheet.names[column]}'{how * sheet.guessed}"
    chose(sheet.path, person=person)


def _say_roles(sheet: Sheet, records: Records) -> None:
    say_person(sheet)
    roles = {"label": sheet.label, "date": sheet.date, "visit": sheet.visit}
    used = set(records.features)
    columns = (c for c, name in enumerate(sheet.names) if name in used and c not in sheet.settled)
    names = [sheet.table.name_with_unit(c) if sheet.table.units else sheet.names[c] for c in columns]
    stated = [f"{stem} in {unit.name}" for stem, unit in map(split_unit, names) if unit]
    chose(
        sheet.path,
        columns={role: sheet.names[column] for role, column in roles.items() if column is not None},
        units=f"{', '.join(stated[:8])}{' and more' * (len(stated) > 8)}, as the header states"
        if stated
        else None,
    )


def with_joined(
    records: Records, labels: Sheet, rows: np.ndarray, options: TableOptions, features: Sequence[str] | None
) -> Records:
    """Add the columns that are asked for and that only the label table has, from its (n,) `rows`."""
    extra = read_features(labels, options, features, usual=False)
    have = [name.partition(" = ")[0] for name in records.features]
    new = [i for i, name in enumerate(extra.features) if find_name(have, name.partition(" = ")[0]) is None]
    x = np.where(rows[:, None] < 0, np.float32("nan"), extra.x[rows][:, new])
    names = (*records.features, *(extra.features[i] for i in new))
    return replace(records, x=np.hstack([records.x, x]), features=names, skipped=extra.skipped)


def _unused(sheet: Sheet, records: Records, options: TableOptions) -> list[Skipped]:
    named = (find_name(sheet.names, name) for name in (*options.exclude, *options.category_columns()))
    taken = {sheet.subject, sheet.label, sheet.date, sheet.visit, sheet.table.find("synthetic"), *named}
    taken.add(sheet.person)
    used = {*records.features, *options.exclude}
    unused = [n for c, n in enumerate(sheet.names) if n and c not in taken and n not in used]
    if options.columns or not unused:
        return []
    own = {sheet.names[column] for column in redcap_columns(sheet)}
    numbering = [name for name in unused if name in {sheet.names[column] for column in sheet.numbering}]
    free = [name for name in unused if usable(name) and name not in own and name not in numbering]
    if few := [name for name in free if is_measurement(name) and _has_few_levels(sheet, name)]:
        setting = as_setting("categories", [*options.categories, *few])
        warn(
            sheet.path,
            f"text with few values is not used: {listed(few)}. To learn from it, use {setting}; to leave "
            "it out, name it in exclude.",
        )
    reasons = {
        "To use one, name it in columns or categories.": free,
        "They seem to number rows or people. To use one, name it in columns.": numbering,
        "They are REDCap's own.": [name for name in unused if name in own and usable(name)],
        "They name a person, or the site keeps them.": [name for name in unused if not usable(name)],
    }
    return [
        Skipped(str(sheet.path), f"not used as features: {listed(names)}. {why}")
        for why, names in reasons.items()
        if names
    ]


def _has_few_levels(sheet: Sheet, name: str) -> bool:
    column = sheet.names.index(name)
    cells = [sheet.table.row(row)[column] for row in range(min(len(sheet.table), 2000))]
    levels = set(map(class_name, set(cells))) - {""}
    return 2 <= len(levels) <= min(_FEW_LEVELS, len(cells) / 2) and max(map(len, levels)) <= 40


def in_order_of_time(records: Records, moments: np.ndarray) -> Records:
    """Sort each person's records within the places that they hold, and count `times` from their first."""
    _, person = np.unique(records.subjects, return_inverse=True)
    order = np.empty(len(records), np.int64)
    order[np.argsort(person, kind="stable")] = np.lexsort((moments, person))
    first = np.full(len(records), np.nan)
    np.fmin.at(first, person, records.times)
    return replace(replace(records, times=records.times - first[person]).take(order), skipped=records.skipped)
