"""Visits, or any other examples, from a table or a folder of tables."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ...common.settings import nearest
from ..columns.classes import order_classes
from ..columns.labelling import with_ill_class, with_labels
from ..columns.names import find_name, find_role, listed
from ..columns.options import TableOptions
from ..columns.person_codes import running_numbers
from ..columns.sheets import Sheet, as_sheet, parse_headed
from ..columns.site_rules import in_force
from ..discovery import find_files, read_each, skipped_lines
from ..formats.text.lines import open_text
from ..formats.text.table import Table
from ..records import LEVEL_MARK, Records, Skipped
from ..remarks import chose, reader, warn
from ..splits import unit_count
from .dictionary import in_study_units, unnamed_units, with_study_units, within_ranges
from .doubts import far_off, look_repeated
from .features import check_choice, chosen, is_indicator, pick, usual_columns
from .mapping import mapped
from .prepared import is_prepared, read_prepared, with_classes, write_visits
from .rows import in_order_of_time, read_rows, say_person
from .units import conversions, in_same_units

__all__ = ["TableOptions", "read_visits", "write_visits"]


@reader
def read_visits(
    path: Path, options: TableOptions, *, features: Sequence[str] | None = None, keyed: bool = False
) -> Records:
    """Read (n, features) values, NaN where missing. `times` count from each person's first date.

    Args:
        features: A trained model's features, which are then given exactly. Columns that the options
            name for the subject, the date and the label may then be absent.
        keyed: The subjects are to be the ids by which others know each row, so none is guessed.
    """
    check_choice(path, options, features)
    tables, skipped = read_each(
        path,
        find_files(path),
        lambda file: parse_headed(open_text(file, path, options), options),
        expected="table",
        parallel=True,
    )
    return visits_of(path, tables, options, features, skipped, keyed=keyed)


def visits_of(
    path: Path,
    tables: Sequence[Table],
    options: TableOptions,
    features: Sequence[str] | None,
    skipped: Sequence[Skipped],
    *,
    keyed: bool = False,
) -> Records:
    """Put together the tables that were found under `path`."""
    tables = [mapped(table, options) for table in tables]
    parts = [
        with_study_units(
            read_prepared(table, options, whole=features is not None),
            dict(zip(table.header or (), table.units, strict=False)),
            options,
        )
        for table in tables
        if is_prepared(table)
    ]
    if others := [table for table in tables if not is_prepared(table)]:
        if parts:
            raise InputError(
                f"{path}: holds both a table that vitalfed wrote ({Path(parts[0].sources[0]).name}) and "
                f"another ({others[0].path.name}). Give one kind, or keep them in separate folders."
            )
        records = _read_tables(path, others, options, features, keyed=keyed)
    else:
        classes = order_classes(name for part in parts for name in part.classes)
        wanted = (options.columns or parts[0].features) if features is None else features
        parts = _aligned([_converted(part, wanted) for part in parts], options, features)
        records = Records.join([with_classes(part, classes) for part in parts])
        records = with_ill_class(records, options, path, lenient=features is not None)
    records = within_ranges(records, options, path, lenient=features is not None)
    for doubt in far_off(records):
        warn(Path(doubt.path), doubt.reason)
    if features is None:
        _check_labelled(path, records, options)
        if not keyed and unit_count(records) == len(records) and look_repeated(records):
            known = (
                "each row counts as another person"
                if records.subject_count()
                else "no column names the people"
            )
            warn(
                path,
                f"{known}, yet rows look like repeated visits. If so, a person is in both training and "
                "test, and the figures may leak. Name the people with --set subject_column=COLUMN.",
            )
    return replace(records, skipped=tuple(dict.fromkeys((*records.skipped, *skipped))))


def _converted(records: Records, wanted: Sequence[str]) -> Records:
    ways = conversions(Path(records.sources[0]), records.features, wanted, besides=(), loosely=True)
    x, names = records.x.copy() if ways else records.x, list(records.features)
    for column, way in ways.items():
        x[:, column], names[column] = x[:, column] * way.factor + way.offset, way.name
    return replace(records, x=x, features=tuple(names))


def _check_labelled(path: Path, records: Records, options: TableOptions) -> None:
    """Labels and measurements that stand in different rows teach nothing."""
    empty, labelled = np.isnan(records.x), records.y >= 0
    apart = empty[labelled].all(axis=0) & ~empty.all(axis=0)
    if not labelled.any() or not apart.any():
        return
    mend = "If a person's rows complete each other, join them with --set events=person."
    if not empty[labelled].all():
        names = [name.partition(LEVEL_MARK)[0] for name in np.array(records.features)[apart].tolist()]
        warn(path, f"no labelled row has a value of {listed(list(dict.fromkeys(names)))}. {mend}")
    elif in_force() or options.is_basic:
        warn(path, f"the labelled rows have no measurements. {mend}")
    else:
        raise InputError(f"{path}: the labelled rows have no measurements. {mend}")


def _with_people(
    sheets: Sequence[Sheet], options: TableOptions, features: Sequence[str] | None, *, keyed: bool
) -> list[Sheet]:
    """What one table's values show of a column holds for the column of that name in the others."""
    if keyed:
        sheets = [replace(s, subject=None if s.guessed and s.person is None else s.subject) for s in sheets]
        sheets = [
            replace(s, numbering=(*s.numbering, s.person)) if s.person is not None else s for s in sheets
        ]
        sheets = [replace(sheet, person=None, guessed=False, named=()) for sheet in sheets]
    rules, found = in_force(), []
    if rules and (people := [name for sheet in sheets for name in sheet.people_by_name()]):
        if rules.by_name_only or len(set(people) - {""}) < len(people) - people.count(""):
            rules.overruled |= options.subject_column.lower() != "auto"
        else:
            sheets = [replace(sheet, named=()) for sheet in sheets]
    guessed = [s.names[s.subject] for s in sheets if s.guessed and s.person is None and s.subject is not None]
    numbering = set()
    for sheet in sheets if features is None and not (options.columns or options.is_basic) else ():
        if len(columns := usual_columns(sheet, options)) > 1:
            own = running_numbers(sheet.table, columns)
            numbering |= {sheet.names[column] for column in own if len(own) < len(columns)}
    for sheet in sheets:
        if sheet.subject is None and guessed and (column := find_name(sheet.names, guessed[0])) is not None:
            sheet = replace(sheet, subject=column, guessed=True)
        own = [column for column, name in enumerate(sheet.names) if name in numbering]
        sheet = replace(sheet, numbering=(*sheet.numbering, *own))
        # It does not show that no two rows are one person's, so a site does not count people by it.
        alone = len(sheets) == 1 and not (rules or keyed) and options.subject_column.lower() == "auto"
        if own and alone and sheet.subject is None:
            sheet = replace(sheet, subject=own[0], guessed=True)
        found.append(sheet)
    return found


def _read_tables(
    path: Path, tables: Sequence[Table], options: TableOptions, features: Sequence[str] | None, *, keyed: bool
) -> Records:
    lenient = features is not None
    by_path = {table.path: table for table in tables}
    found, skipped = read_each(
        path,
        list(by_path),
        lambda file: as_sheet(by_path[file], options, lenient=lenient, features=features or ()),
        expected="table",
    )
    fixed = options.columns if features is None else features
    found = [in_study_units(sheet, options) for sheet in _with_people(found, options, features, keyed=keyed)]
    found = in_same_units(found, fixed, loosely=False)
    if not lenient:
        skipped += _check_names(path, found, options)
    labels = _label_table(path, found, options)
    if labels:
        skipped += skipped_lines(labels.path, labels.table.left_out)
        say_person(labels)
        chose(
            labels.path, columns={"label": labels.names[labels.label or 0]}, note="it labels the other tables"
        )
    measured = in_same_units([sheet for sheet in found if sheet is not labels], fixed, loosely=True)
    sheets = {sheet.path: sheet for sheet in measured}
    parts, unread = read_each(
        path,
        list(sheets),
        lambda file: read_rows(sheets[file], labels, options, features),
        expected="table",
        parallel=True,
    )
    records = Records.join(_aligned([part.records for part in parts], options, features), skipped + unread)
    if labels and features is None and not options.columns:
        records = _without_copied_columns(records, labels)
    records = replace(records, units=unnamed_units([*measured, *filter(None, [labels])], records.features))
    if source := labels or next((sheet for sheet in found if sheet.label is not None), None):
        cells = np.concatenate([part.labels for part in parts]).tolist()
        column = source.names[source.label or 0]
        records = with_labels(records, cells, options, path=source.path, column=column, lenient=lenient)
    return in_order_of_time(records, np.concatenate([part.moments for part in parts]))


def _without_copied_columns(records: Records, labels: Sheet) -> Records:
    """A label table is a questionnaire, so its columns are no features even where a copy stands elsewhere."""
    copied = [name for name in records.features if find_name(labels.names, name) is not None]
    if not copied or len(copied) == len(records.features):
        return records
    note = f"{listed(copied)} stand in this label table too, so they are features only if named in columns."
    kept = records.aligned(records.classes, [name for name in records.features if name not in copied])
    return replace(kept, skipped=(*kept.skipped, Skipped(str(labels.path), note)))


def _check_names(path: Path, sheets: Sequence[Sheet], options: TableOptions) -> list[Skipped]:
    """Refuse a role that names no column. A site may lack an excluded column, so that is only reported."""
    names = list(dict.fromkeys(name for sheet in sheets for name in sheet.names))

    def absent(name: str) -> bool:
        return all(find_role(sheet.names, name) is None for sheet in sheets)

    rules = in_force()
    shown = any((sheet.subject, sheet.owner) != (None, None) for sheet in sheets)
    settled = rules and rules.binds_person and (shown or rules.person_column)
    for setting in (*(() if settled else ("subject_column",)), "label_column", "date_column"):
        name = getattr(options, setting)
        if name.lower() not in ("auto", "none") and absent(name):
            spelled = {other.lower(): other for other in names}
            raise InputError(
                f"{path}: no single column is named '{name}'; the nearest is "
                f"'{spelled[nearest(name, spelled)]}'. Check the setting {setting}."
            )
    unknown = [
        name for name in options.exclude if absent(name) and name not in names and not is_indicator(name)
    ]
    coded = [column for code in options.missing if (column := code.rpartition("=")[0])]
    written = [name for sheet in sheets for name in sheet.table.header or ()]
    if lacking := [name for name in coded if absent(name) and find_name(list(set(written)), name) is None]:
        warn(path, f"has no column {listed(lacking)}, which the setting missing names.")
    return [Skipped(str(path), f"has no column {listed(unknown)} to exclude.")] if unknown else []


def _label_table(path: Path, sheets: Sequence[Sheet], options: TableOptions) -> Sheet | None:
    """The table that has the label column while tables of other measurements do not."""
    bare = [sheet for sheet in sheets if sheet.label is None and _measures(sheet, options)]
    found = [
        sheet
        for sheet in sheets
        if sheet.label is not None
        and any(find_name(sheet.names, name) is None for other in bare for name in _measures(other, options))
    ]
    if len(found) > 1:
        raise InputError(
            f"{path}: {listed([sheet.path.name for sheet in found])} all have labels, and "
            f"{bare[0].path.name} has other columns and no labels. Keep one label table, or move that file."
        )
    for sheet in (*found, *bare) if found else ():
        if sheet.subject is None:
            raise InputError(
                f"{sheet.path}: has no subject column by which {found[0].path.name} could label "
                f"{bare[0].path.name}. Set subject_column, or give one table alone."
            )
    return found[0] if found else None


def _measures(sheet: Sheet, options: TableOptions) -> list[str]:
    columns = usual_columns(sheet, options)
    numeric = np.isfinite(sheet.table.numbers(columns)).any(axis=0)
    asked = [
        name
        for name in (*options.columns, *options.category_columns())
        if find_name(sheet.names, name) is not None
    ]
    return [sheet.names[column] for column, has in zip(columns, numeric, strict=True) if has] + asked


def _aligned(
    parts: Sequence[Records], options: TableOptions, features: Sequence[str] | None
) -> list[Records]:
    """Give all parts the same features: the model's, or else all that any part has."""
    paths = [Path(part.sources[0]) if len(part) else Path() for part in parts]
    if features is None:
        names: list[str] = []
        for part, path in zip(parts, paths, strict=True):
            earlier = tuple(names)
            names += [
                name
                for name in chosen(part, options, path).features
                if (name not in earlier if is_indicator(name) else find_name(earlier, name) is None)
            ]
        features = names
    return [pick(part, features, path) for part, path in zip(parts, paths, strict=True)]
