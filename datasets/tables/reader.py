"""Visits, or any other examples, from a table or a folder of tables."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ...common.settings import nearest
from ..columns.classes import order_classes
from ..columns.labelling import with_labels
from ..columns.names import find_name, listed
from ..columns.options import TableOptions
from ..columns.sheets import Sheet, as_sheet, parse_headed
from ..columns.site_rules import in_force
from ..discovery import find_files, read_each, skipped_lines
from ..formats.text.lines import open_text
from ..formats.text.table import Table
from ..records import Records, Skipped
from ..remarks import reader
from .features import check_choice, chosen, is_indicator, pick, usual_columns
from .prepared import is_prepared, read_prepared, with_classes, write_visits
from .rows import in_order_of_time, read_rows

__all__ = ["TableOptions", "read_visits", "write_visits"]


@reader
def read_visits(path: Path, options: TableOptions, *, features: Sequence[str] | None = None) -> Records:
    """Read (n, features) values, NaN where missing. `times` count from each person's first date.

    Args:
        features: A trained model's features, which are then given exactly. Columns that the options
            name for the subject, the date and the label may then be absent.
    """
    check_choice(path, options, features)
    tables, skipped = read_each(
        path,
        find_files(path),
        lambda file: parse_headed(open_text(file, path, options), options),
        expected="table",
    )
    return visits_of(path, tables, options, features, skipped)


def visits_of(
    path: Path,
    tables: Sequence[Table],
    options: TableOptions,
    features: Sequence[str] | None,
    skipped: Sequence[Skipped],
) -> Records:
    """Put together the tables that were found under `path`."""
    parts = [
        read_prepared(table, options, whole=features is not None) for table in tables if is_prepared(table)
    ]
    if others := [table for table in tables if not is_prepared(table)]:
        if parts:
            raise InputError(
                f"{path}: holds both a table that vitalfed wrote ({Path(parts[0].sources[0]).name}) and "
                f"another ({others[0].path.name}). Give one kind, or keep them in separate folders."
            )
        records = _read_tables(path, others, options, features)
    else:
        classes = order_classes(name for part in parts for name in part.classes)
        records = Records.join([with_classes(p, classes) for p in _aligned(parts, options, features)])
    return replace(records, skipped=tuple(dict.fromkeys((*records.skipped, *skipped))))


def _read_tables(
    path: Path, tables: Sequence[Table], options: TableOptions, features: Sequence[str] | None
) -> Records:
    lenient = features is not None
    by_path = {table.path: table for table in tables}
    found, skipped = read_each(
        path, list(by_path), lambda file: as_sheet(by_path[file], options, lenient=lenient), expected="table"
    )
    if not lenient:
        skipped += _check_names(path, found, options)
    labels = _label_table(path, found, options)
    if labels:
        skipped += skipped_lines(labels.path, labels.table.left_out)
    sheets = {sheet.path: sheet for sheet in found if sheet is not labels}
    parts, unread = read_each(
        path, list(sheets), lambda file: read_rows(sheets[file], labels, options, features), expected="table"
    )
    records = Records.join(_aligned([part.records for part in parts], options, features), skipped + unread)
    if labels and features is None and not options.columns:
        records = _without_copied_columns(records, labels)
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
        return all(find_name(sheet.names, name) is None for sheet in sheets)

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
    unknown = [name for name in options.exclude if absent(name) and not is_indicator(name)]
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
