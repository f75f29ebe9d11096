"""Which columns of a table are features, and their values."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ..columns.classes import class_name, order_classes
from ..columns.measurements import is_measurement
from ..columns.names import find_name, listed
from ..columns.options import OTHER_LEVEL, TableOptions
from ..columns.person import person_in
from ..columns.sheets import Conversion, Sheet
from ..columns.site_rules import check_usable, in_force, usable
from ..discovery import AmbiguousError
from ..records import LEVEL_MARK, Records
from .cells import read_numbers
from .events import redcap_columns

MOST_LEVELS = 30

_LONGEST_LEVEL = 40
# An error would tell that one more person is there, so a site folds what is past this; it bounds memory.
_MOST_LEVELS_AT_A_SITE = 200


def usual_columns(sheet: Sheet, options: TableOptions) -> list[int]:
    """The columns that are features unasked, provided that they hold numbers."""
    named = (find_name(sheet.names, name) for name in (*options.exclude, *options.category_columns()))
    taken = {sheet.subject, sheet.label, sheet.date, sheet.visit, *named}
    taken |= {c for c, name in enumerate(sheet.names) if name in options.exclude}
    taken |= {sheet.person, *sheet.numbering, *(() if options.is_basic else redcap_columns(sheet))}
    if options.subject_column.lower() not in ("auto", "none"):  # even where a site has set it aside
        taken.add(find_name(sheet.names, options.subject_column))
    return [
        c for c, name in enumerate(sheet.names) if c not in taken and is_measurement(name) and usable(name)
    ]


def check_choice(path: Path, options: TableOptions, features: Sequence[str] | None) -> None:
    """Refuse settings, or at a site a model's features, that name a column which is not to be learnt from.

    A model that was trained on such a column still predicts on its user's own machine.
    """
    if features is not None and in_force() is None:
        return
    asked = [*options.columns, *options.category_columns()] if features is None else [*features]
    if options.label_column.lower() not in ("auto", "none"):
        asked.append(options.label_column)
    check_usable(path, asked)
    person = [] if options.subject_column.lower() in ("auto", "none") else [options.subject_column]
    if any(find_name(person, name.partition(LEVEL_MARK)[0]) is not None for name in asked):
        raise AmbiguousError(
            f"{path}: '{person[0]}' is the subject_column, so it is never a label, category or feature. "
            "Choose another column for one of them."
        )
    if (rules := in_force()) and rules.is_person(options.date_column):
        check_usable(path, [options.date_column])


def read_features(
    sheet: Sheet, options: TableOptions, features: Sequence[str] | None, *, usual: bool
) -> Records:
    """One record a row, with the features asked for that the sheet has, or else perhaps the usual ones."""
    names = sheet.names
    asked = options.columns if features is None else features
    grouped = (
        options.category_columns()
        if features is None
        else [n.partition(LEVEL_MARK)[0] for n in asked if LEVEL_MARK in n]
    )
    categories = _positions(names, grouped)
    required = [c for c in _positions(names, asked) if c not in categories]
    unclear = (
        [n for n in (*asked, *grouped) if usual and names.count(n) > 1]
        if len(set(names)) < len(names)
        else []
    )
    if features is None and sheet.label in (*required, *categories):
        raise AmbiguousError(
            f"{sheet.path}: '{names[sheet.label or 0]}' is the label, so it cannot be a feature. "
            "Take it out of columns and categories, or set label_column."
        )
    columns = usual_columns(sheet, options) if usual and not asked else required
    if in_force() and (own := {sheet.subject, sheet.person} & {*required, *categories, sheet.label} - {None}):
        raise AmbiguousError(
            f"{sheet.path}: '{names[own.pop() or 0]}' names the person here, so it is never a label, "
            "category or feature. Choose another column, or set the policy's person_column."
        )
    codes = [sheet.codes(column, options) for column in columns] if options.missing else []
    ranges = {find_name(names, name): ends for name, ends in options.known_ranges().items()}

    def plausible(column: int, value: float) -> bool:
        way, (low, high) = sheet.converted.get(column, Conversion("")), ranges.get(column, (-np.inf, np.inf))
        return low <= value * way.factor + way.offset <= high

    values, texts, notes = read_numbers(
        sheet.table, names, columns, codes=codes, basic=options.is_basic, plausible=plausible
    )
    for i, column in enumerate(columns):
        if way := sheet.converted.get(column):
            values[:, i] = values[:, i] * way.factor + way.offset
    if wrong := [names[c] for c in texts if c in required]:
        mend = "Name it in categories rather than columns." if features is None else "Check its cells."
        raise AmbiguousError(f"{sheet.path}: {listed(wrong)} should hold numbers, but holds text. {mend}")
    found = [(names[c], values[:, i]) for i, c in enumerate(columns) if c not in texts]
    for column in categories:
        known = options.levels_of(names[column]) if features is None else _levels_in(features, names[column])
        found += _indicators(sheet, column, known, sheet.codes(column, options))
    kept = [name for name, _ in found]
    folded = Counter(name.casefold() for name in kept)
    _refuse_shared(sheet, [*(name for name in kept if folded[name.casefold()] > 1), *unclear])
    x = np.column_stack([np.empty((len(sheet.table), 0)), *(values for _, values in found)])
    return Records.of(x, classes=(), source=str(sheet.path), features=kept, skipped=notes)


def _refuse_shared(sheet: Sheet, names: Sequence[str]) -> None:
    for name in (name.partition(LEVEL_MARK)[0] for name in names):
        numbers = [str(c + 1) for c, own in enumerate(sheet.names) if own.casefold() == name.casefold()]
        raise AmbiguousError(
            f"{sheet.path}: several columns are named '{name[:40]}': numbers {', '.join(numbers[:8])}. "
            "Rename all but one, or leave them out with exclude."
        )


def _positions(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    found = (find_name(names, name) for name in dict.fromkeys(wanted))
    return list(dict.fromkeys(column for column in found if column is not None))


def _ids_of(file: Path) -> set[str]:
    return set(filter(None, map(person_in, (file.stem, file.parent.name))))


def _levels_in(features: Sequence[str], column: str) -> tuple[str, ...]:
    parts = (name.partition(LEVEL_MARK) for name in features)
    own = [level for group, mark, level in parts if mark and find_name([column], group) is not None]
    return tuple(dict.fromkeys((*own, OTHER_LEVEL)))


def _indicators(
    sheet: Sheet, column: int, known: Sequence[str], codes: set[str]
) -> list[tuple[str, np.ndarray]]:
    """One feature a level: those `known`, into whose last all others fold, or else those that are found."""
    spelled = ["" if level in codes else level for level in map(class_name, sheet.text(column))]
    counts = Counter(filter(None, spelled))
    short = [level for level, _ in counts.most_common() if len(level) <= _LONGEST_LEVEL]
    if not known and in_force() is None and (len(counts) > MOST_LEVELS or len(short) < len(counts)):
        raise AmbiguousError(
            f"{sheet.path}: '{sheet.names[column]}' looks like free text: a category has at most "
            f"{MOST_LEVELS} values of up to {_LONGEST_LEVEL} characters. Take it out of categories, or list "
            "its levels."
        )
    kept = {"", *(known or short[:_MOST_LEVELS_AT_A_SITE])}
    if not known and in_force():
        ids = _ids_of(sheet.path)
        kept = {level for level in kept if person_in(level) not in ids}
    cells = np.array([level if level in kept else OTHER_LEVEL for level in spelled])
    levels = known or order_classes(filter(None, cells.tolist()))
    name = sheet.names[column]
    # A column with no value at all leaves a nameless level, by which `pick` knows that the column is there.
    return [
        (f"{name}{LEVEL_MARK}{level}", np.where(cells == "", np.nan, cells == level))
        for level in levels or [""]
    ]


def pick(records: Records, features: Sequence[str], path: Path) -> Records:
    """Give exactly these features. A level of a category that no record has is 0.

    Levels that are not among them count as `OTHER_LEVEL`, if their category has that indicator.
    """
    groups = [name.partition(LEVEL_MARK)[0] if LEVEL_MARK in name else "" for name in records.features]
    distinct = list(dict.fromkeys(groups))
    plain = [name if LEVEL_MARK not in name else "" for name in records.features]
    exact = {name.casefold(): column for column, name in enumerate(records.features)}
    x, absent = np.empty((len(records), len(features)), np.float32), []
    used, others = set(), {}
    for i, name in enumerate(features):
        group, indicator, level = name.partition(LEVEL_MARK)
        if level == OTHER_LEVEL and (known := find_name(distinct, group)) is not None:
            others[i] = distinct[known]
            continue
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
            used.add(column)
    for i, group in others.items():
        own = [column for column, name in enumerate(groups) if name == group]
        x[:, i] = 0 * records.x[:, own[0]] + records.x[:, [c for c in own if c not in used]].sum(axis=1)
    if absent:
        raise InputError(
            f"{path}: lacks the columns {listed(list(dict.fromkeys(absent)))}; it has "
            f"{listed(records.features) or 'none of those needed'}. Add them, with empty cells if need be, "
            "or check their names."
        )
    return replace(records, x=x, features=tuple(features))


def chosen(records: Records, options: TableOptions, path: Path) -> Records:
    """Apply the settings `columns`, `categories`, `levels` and `exclude` to the features that were read."""
    groups = [name.partition(LEVEL_MARK)[0] for name in records.features]
    distinct, ruled = list(dict.fromkeys(groups)), in_force() is not None
    asked = [
        name
        for name in (*options.columns, *options.category_columns())
        if find_name(options.exclude, name) is None
    ]
    # At a site, no error tells whether anyone holds a level.
    sought = [name.partition(LEVEL_MARK)[0] for name in asked] if ruled else asked
    if absent := [n for n in sought if find_name(distinct, n) is None and n not in records.features]:
        raise InputError(f"{path}: lacks the columns {listed(absent)}. Check columns and categories.")
    wanted = {distinct[i] for i in _positions(distinct, asked)} if options.columns else set(groups)
    wanted -= {distinct[i] for i in _positions(distinct, options.exclude)}
    found: list[str] = []
    for name, group in zip(records.features, groups, strict=True):
        if group in wanted and is_indicator(name) and (levels := options.levels_of(group)):
            found += [f"{group}{LEVEL_MARK}{level}" for level in levels]
        elif group in wanted or name in asked:
            found.append(name)
    found += filter(is_indicator, asked)
    names = [n for n in dict.fromkeys(found) if not n.endswith(LEVEL_MARK) and n not in options.exclude]
    if ruled and not names:
        names = [
            f"{name.partition(LEVEL_MARK)[0]}{LEVEL_MARK}{OTHER_LEVEL}"
            for name in found[:1]
            if is_indicator(name)
        ]
    if not names:
        raise InputError(f"{path}: no column is left as a feature. Check columns, categories and exclude.")
    return pick(records, names, path)


def is_indicator(name: str) -> bool:
    """Whether a feature stands for one level of a category."""
    return LEVEL_MARK in name
