"""Records that other institutions know by an id: recordings, or the rows of any table."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from ...common.errors import InputError
from ...common.settings import later
from ..columns.classes import class_name, seems_healthy
from ..columns.labelling import with_ill_class
from ..columns.options import TableOptions
from ..columns.sheets import as_sheet, parse_headed
from ..columns.site_rules import in_force, site_names
from ..discovery import find_files
from ..formats.text.headers import name_key
from ..formats.text.lines import open_text
from ..records import LEVEL_MARK, Records
from ..remarks import chose, reader
from ..tables.mapping import mapped
from ..tables.prepared import is_prepared
from ..tables.reader import read_visits, write_visits
from .recordings import CLASSES, holds_recordings, read_audio
from .sources import MARK, SourceOptions, asked_column, source_column, with_column


class SoundOptions(SourceOptions):
    """How recordings become columns. In a table, `subject_column` is the shared id."""

    feature_set: Literal["builtin", "compare"] = "builtin"
    """For recordings, selecting the trees: 165 built-in features, or ComParE's 6,373 (opensmile extra)."""

    known_sources: tuple[str, ...] | None = later(None)
    """Filled in by a run: the sources that have a threshold of their own in its model."""


@reader
def read_keyed(path: Path, options: TableOptions, *, features: Sequence[str] | None = None) -> Records:
    """Records with unique `ids` and two classes, the second ill. Recordings have no columns yet."""
    files = find_files(path)
    if holds_recordings(files):
        records = with_ill_class(read_audio(path, files, options, new=features is None), options, path)
    else:
        records = _with_source_column(path, files, options, features)
    if twice := [key for key, count in Counter(records.ids.tolist()).items() if count > 1]:
        raise InputError(
            f"{path}: several records have the id '{twice[0]}'. Each needs one of its own; in a table, the "
            "setting subject_column names the column of ids."
        )
    return records


def _with_source_column(
    path: Path, files: Sequence[Path], options: TableOptions, features: Sequence[str] | None
) -> Records:
    """A column that is a feature stays one, unless `source_column` names it."""
    cells, columns, prepared = dict[str, str](), set[str](), set[str]()
    wanted = [name for name in features or () if not name.startswith(MARK)]
    asked = asked_column(options)
    for file in files if asked or len(wanted) < len(features or ()) else ():
        with suppress(InputError):  # the reading proper says what is wrong with a file
            table = mapped(parse_headed(open_text(file, path, options), options), options)
            if is_prepared(table):
                prepared.update(name for name in table.header or () if name.startswith(MARK))
            elif table.header and source_column(table, options) is not None:
                sheet = as_sheet(table, options, lenient=True)
                if (column := source_column(table, options, taken=(sheet.subject, sheet.label))) is not None:
                    columns.add(sheet.names[column])
                    cells |= zip(sheet.subjects(), map(class_name, sheet.text(column)), strict=True)
                    chose(file, columns={"source": sheet.names[column]})
    if asked != "auto":
        options = options.changed(exclude=(*options.exclude, *columns))
    records = _read_table(path, options, None if features is None else [*wanted, *sorted(prepared)])
    if prepared or columns & {name.partition(LEVEL_MARK)[0] for name in records.features}:
        return records
    return with_column(
        records, [cells.get(key, "") for key in records.ids.tolist()], options, path, new=features is None
    )


def _read_table(path: Path, options: TableOptions, features: Sequence[str] | None) -> Records:
    rules = in_force()
    if rules is None:
        return _keyed_table(path, read_visits(path, options, features=features, keyed=True), options)
    # `subject_column` is the shared id here, so the site's person takes a reading of its own.
    people = None
    if rules.person and name_key(rules.person) != name_key(options.subject_column):
        people = read_visits(path, options.changed(subject_column="auto"), features=features)
    options = options.changed(exclude=(*options.exclude, *site_names()))
    with replace(rules, person=None, keep_person=False).applied():
        records = _keyed_table(path, read_visits(path, options, features=features, keyed=True), options)
    if people is None:
        return records
    whose = dict(
        zip(zip(people.sources.tolist(), people.rows.tolist(), strict=True), people.subjects, strict=True)
    )
    places = zip(records.sources.tolist(), records.rows.tolist(), strict=True)
    return replace(records, subjects=np.array([whose.get(place, "") for place in places], str))


def _keyed_table(path: Path, table: Records, options: TableOptions) -> Records:
    if (table.subjects == "").any():
        raise InputError(
            f"{path}: not every row has an id. Name the column of ids with the setting subject_column."
        )
    if len(table.classes) > 2:
        raise InputError(f"{path}: has {len(table.classes)} classes, and this recipe takes two. Merge them.")
    classes = table.classes or CLASSES
    if len(classes) == 1:
        ill = class_name(options.ill_class)
        healthy = classes[0] != ill if ill else seems_healthy(classes[0])
        classes = (classes[0], ill or CLASSES[1]) if healthy else (CLASSES[0], classes[0])
    return replace(
        table.aligned(classes, table.features), ids=table.subjects, subjects=np.full(len(table), "")
    )


def write_keyed(records: Records, folder: Path) -> None:
    """Write a table that `read_keyed` reads back with the same ids, labels and columns."""
    write_visits(replace(records, subjects=records.ids), folder)
