"""Which columns of a table are features, and their values."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ..columns.classes import class_name, order_classes
from ..columns.measurements import is_measurement
from ..columns.names import find_name, listed
from ..columns.options import TableOptions
from ..columns.sheets import Sheet
from ..discovery import AmbiguousError
from ..formats.text.numerals import is_missing
from ..formats.text.table import Table
from ..records import LEVEL_MARK, Records, Skipped

MOST_LEVELS = 30

_LONGEST_LEVEL = 40


def usual_columns(sheet: Sheet, options: TableOptions) -> list[int]:
    """The columns that are features unasked, provided that they hold numbers."""
    named = (find_name(sheet.names, name) for name in (*options.exclude, *options.categories))
    taken = {sheet.subject, sheet.label, sheet.date, sheet.visit, *named}
    return [c for c, name in enumerate(sheet.names) if c not in taken and is_measurement(name)]


def read_features(
    sheet: Sheet, options: TableOptions, features: Sequence[str] | None, *, usual: bool
) -> Records:
    """One record a row, with the features asked for that the sheet has, or else perhaps the usual ones."""
    names = sheet.names
    asked = options.columns if features is None else features
    grouped = (
        options.categories
        if features is None
        else [n.partition(LEVEL_MARK)[0] for n in asked if LEVEL_MARK in n]
    )
    categories = _positions(names, grouped)
    required = [c for c in _positions(names, asked) if c not in categories]
    if features is None and sheet.label in (*required, *categories):
        raise AmbiguousError(
            f"{sheet.path}: '{names[sheet.label or 0]}' is the label, so it cannot be a feature. "
            "Take it out of columns and categories, or set label_column."
        )
    columns = usual_columns(sheet, options) if usual and not asked else required
    values, texts, notes = read_numbers(sheet.table, names, columns)
    if wrong := [names[c] for c in texts if c in required]:
        mend = "Name it in categories rather than columns." if features is None else "Check its cells."
        raise AmbiguousError(f"{sheet.path}: {listed(wrong)} should hold numbers, but holds text. {mend}")
    found = [(names[c], values[:, i]) for i, c in enumerate(columns) if c not in texts]
    for column in categories:
        found += _indicators(sheet, column, limited=features is None)
    kept = [name for name, _ in found]
    folded = [name.casefold() for name in kept]
    if twice := [name for name in dict.fromkeys(kept) if folded.count(name.casefold()) > 1]:
        raise AmbiguousError(f"{sheet.path}: several columns are named {listed(twice)}. Rename all but one.")
    x = np.column_stack([np.empty((len(sheet.table), 0)), *(values for _, values in found)])
    return Records.of(x, classes=(), source=str(sheet.path), features=kept, skipped=notes)


def _positions(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    found = (find_name(names, name) for name in dict.fromkeys(wanted))
    return list(dict.fromkeys(column for column in found if column is not None))


def read_numbers(
    table: Table, names: Sequence[str], columns: Sequence[int], *, may_be_text: bool = True
) -> tuple[np.ndarray, list[int], list[Skipped]]:
    """(rows, columns) values, the columns that hold more words than numbers, and a note of stray words."""
    values = table.numbers(columns)
    with np.errstate(over="ignore"):
        values[np.isinf(values.astype(np.float32))] = np.nan
    missing = np.isnan(values)
    strays: dict[int, list[tuple[int, str]]] = {}
    for row in np.flatnonzero(missing.any(axis=1)).tolist():
        cells = table.row(row)
        for i in np.flatnonzero(missing[row]).tolist():
            if not is_missing(cells[columns[i]]):
                strays.setdefault(i, []).append((table.lines[row], cells[columns[i]]))
    texts, notes = [], []
    for i, odd in sorted(strays.items()):
        if may_be_text and len(odd) > (~missing[:, i]).sum():
            texts.append(columns[i])
        else:
            (line, cell), more = odd[0], f", like {len(odd) - 1} more cells" * (len(odd) > 1)
            reason = f"line {line}: '{cell[:40]}' in '{names[columns[i]]}' is not a number"
            notes.append(Skipped(str(table.path), f"{reason} and counts as missing{more}."))
    return values, texts, notes


def _indicators(sheet: Sheet, column: int, *, limited: bool) -> list[tuple[str, np.ndarray]]:
    cells = np.array([class_name(cell) for cell in sheet.text(column)])
    levels = order_classes(filter(None, cells.tolist()))
    if limited and (len(levels) > MOST_LEVELS or any(len(level) > _LONGEST_LEVEL for level in levels)):
        raise AmbiguousError(
            f"{sheet.path}: '{sheet.names[column]}' looks like free text: a category has at most "
            f"{MOST_LEVELS} values of up to {_LONGEST_LEVEL} characters. Take it out of categories."
        )
    name = sheet.names[column]
    # A column with no value at all leaves a nameless level, by which `pick` knows that the column is there.
    return [
        (f"{name}{LEVEL_MARK}{level}", np.where(cells == "", np.nan, cells == level))
        for level in levels or [""]
    ]


def pick(records: Records, features: Sequence[str], path: Path) -> Records:
    """Give exactly these features. A level of a category that no record has is 0."""
    groups = [name.partition(LEVEL_MARK)[0] if LEVEL_MARK in name else "" for name in records.features]
    distinct = list(dict.fromkeys(groups))
    plain = [name if LEVEL_MARK not in name else "" for name in records.features]
    exact = {name.casefold(): column for column, name in enumerate(records.features)}
    x, absent = np.empty((len(records), len(features)), np.float32), []
    for i, name in enumerate(features):
        group, indicator, level = name.partition(LEVEL_MARK)
        column = exact.get(name.casefold())
        if column is None and not indicator:
            column = find_name(plain, name)
        if column is None and indicator and (known := find_name(distinct, group)) is not None:
            column = exact.get(f"{distinct[known]}{LEVEL_MARK}{level}".casefold())
            if column is None:
                x[:, i] = 0 * records.x[:, groups.index(distinct[known])]
                continue
        if column is None:
            absent.append(group)
        else:
            x[:, i] = records.x[:, column]
    if absent:
        raise InputError(
            f"{path}: lacks the columns {listed(list(dict.fromkeys(absent)))}; it has "
            f"{listed(records.features) or 'none of those needed'}. Add them, with empty cells if need be, "
            "or check their names."
        )
    return replace(records, x=x, features=tuple(features))


def chosen(records: Records, options: TableOptions, path: Path) -> Records:
    """Apply the settings `columns`, `categories` and `exclude` to the features that were read."""
    groups = [name.partition(LEVEL_MARK)[0] for name in records.features]
    distinct = list(dict.fromkeys(groups))
    asked = [
        name for name in (*options.columns, *options.categories) if find_name(options.exclude, name) is None
    ]
    if absent := [n for n in asked if find_name(distinct, n) is None and n not in records.features]:
        raise InputError(f"{path}: lacks the columns {listed(absent)}. Check columns and categories.")
    wanted = {distinct[i] for i in _positions(distinct, asked)} if options.columns else set(groups)
    wanted -= {distinct[i] for i in _positions(distinct, options.exclude)}
    names = [
        name
        for name, group in zip(records.features, groups, strict=True)
        if (group in wanted or name in asked)
        and not name.endswith(LEVEL_MARK)
        and name not in options.exclude
    ]
    if not names:
        raise InputError(f"{path}: no column is left as a feature. Check columns, categories and exclude.")
    return pick(records, names, path)


def is_indicator(name: str) -> bool:
    """Whether a feature stands for one level of a category."""
    return LEVEL_MARK in name
