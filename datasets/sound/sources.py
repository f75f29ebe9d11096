"""Which database, clinic or device each record is from: its folder, or what a column says.

Sources travel with the records as 0-or-1 columns, so that they survive `data split`. Nothing is learnt from
those columns but a threshold for each source.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import takewhile
from os.path import normpath
from pathlib import Path

import numpy as np

from ...common.settings import later
from ..columns.classes import class_name
from ..columns.names import column_at
from ..columns.options import TableOptions
from ..columns.site_rules import in_force
from ..formats.text.headers import name_key
from ..formats.text.table import Table
from ..records import LEVEL_MARK, Records
from ..remarks import warn
from .labels import label_of
from .names import SOUND_SUFFIXES

MARK = f"(source){LEVEL_MARK}"
# The source of a record that has none, among others that have.
UNKNOWN = "(unknown)"

_USUAL_COLUMNS = ("source", "database", "device", "stethoscope", "recorder")
# Smaller groups, on average, are people or visits.
_LEAST_SIZE = 5


class SourceOptions(TableOptions):
    """Where the guest's records say which source they are from."""

    source_column: str = later("auto", before="folders")
    """The column of each record's database or device: a name, folders, none, or auto to go by names."""


def asked_column(options: TableOptions) -> str | None:
    """A column's name, or `auto`; None if no column is to be read, as at a host."""
    name = options.source_column if isinstance(options, SourceOptions) else "none"
    if name.lower() in ("folders", "none") or in_force():
        return None
    return "auto" if name.lower() == "auto" else name


def source_column(table: Table, options: TableOptions, *, taken: Collection[int | None] = ()) -> int | None:
    """The table's column of sources. One that is `taken` for something else is never guessed."""
    if (name := asked_column(options)) != "auto":
        return None if name is None else column_at(table, name)
    keys = [name_key(own) for own in table.header or ()]
    found = (keys.index(key) for key in _USUAL_COLUMNS if key in keys)
    return next((column for column in found if column not in taken), None)


def with_column(
    records: Records, cells: Sequence[str], options: TableOptions, path: Path, *, new: bool
) -> Records:
    """The records with the sources that a column gives them, if any. A `new` model needs large groups."""
    sources, name = np.array(cells, str), asked_column(options)
    if not any(cells):
        if name not in ("auto", None):
            warn(path, f"has no sources in a column '{name}', so folders stand in. Check source_column.")
        return records
    if new and not look_like_sources(sources):
        warn(path, f"the column of sources has under {_LEAST_SIZE} records a value, so folders stand in.")
        return records
    return with_sources(records, sources)


def look_like_sources(names: np.ndarray) -> bool:
    """Whether the groups of these (n,) names are too large to be people."""
    return len(names) >= _LEAST_SIZE * len(set(names.tolist()))


def is_marked(records: Records) -> bool:
    """Whether the records have columns for their sources."""
    return any(name.startswith(MARK) for name in records.features)


def without_sources(records: Records) -> Records:
    """The records with only the columns that may be learnt from."""
    if not is_marked(records):
        return records
    kept = [place for place, name in enumerate(records.features) if not name.startswith(MARK)]
    return replace(records, x=records.x[:, kept], features=tuple(records.features[n] for n in kept))


def with_sources(records: Records, sources: np.ndarray, names: Sequence[str] | None = None) -> Records:
    """The records with a column for each of `names`, by default for each of their (n,) sources."""
    names = sorted(set(sources.tolist()) - {UNKNOWN, ""}) if names is None else names
    records, marks = without_sources(records), sources[:, None] == np.array(names, str)
    return replace(
        records,
        x=np.hstack([records.x, marks], dtype=np.float32),
        features=(*records.features, *(MARK + name for name in names)),
    )


def sources_of(records: Records, known: Sequence[str] = ()) -> np.ndarray:
    """(n,) each record's source.

    Args:
        known: A model's sources. One is recognised in any case, and as any folder above a record.
    """
    spelled = {class_name(name): name for name in known} | {name: name for name in known}

    def recognised(names: Sequence[str]) -> str:
        keys = (key for name in reversed(names) for key in (name, class_name(name)))
        return next((spelled[key] for key in keys if key in spelled), "")

    if is_marked(records):
        places = [place for place, name in enumerate(records.features) if name.startswith(MARK)]
        names = [records.features[place].removeprefix(MARK) for place in places]
        names = [recognised([name]) or name for name in names]
        marks = np.column_stack([records.x[:, places] == 1, np.ones(len(records), bool)])
        return np.asarray(np.array([*names, UNKNOWN])[marks.argmax(axis=1)])
    pairs = list(zip(records.sources.tolist(), records.subjects.tolist(), strict=True))
    folders = {pair: _folders(*pair) for pair in set(pairs)}
    names = [name for name in {name for own in folders.values() for name in own} if name not in known]
    # Beside a folder `2`, a folder `1` is no class.
    varying = [name for name in names if not all(name in own for own in folders.values())]
    numbered = any(name.isdecimal() and label_of(name) is None for name in varying)
    classes = {name for name in names if label_of(name) is not None and not (numbered and name.isdecimal())}
    folders = {pair: tuple(name for name in own if name not in classes) for pair, own in folders.items()}
    if known:
        return np.array([recognised(folders[pair]) for pair in pairs], str)
    levels = zip(*folders.values(), strict=False)
    shared = len(list(takewhile(lambda level: len(set(level)) == 1, levels)))
    found = np.array(["".join(folders[pair][: shared + 1][-1:]) for pair in pairs], str)
    return found if look_like_sources(found) else np.full(len(found), UNKNOWN)


def _folders(file: str, person: str) -> tuple[str, ...]:
    """The folders above a file, less those named after a format or its person."""
    return tuple(
        name
        for name in Path(normpath(Path(file).absolute())).parent.parts
        if f".{name.lower()}" not in SOUND_SUFFIXES and name.casefold() != person.casefold()
    )
