"""A table that gives recordings their labels and people, with a row for each file or for each person."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from ...common.errors import InputError
from ..columns.classes import class_name
from ..columns.names import column_at, lacks
from ..columns.options import TableOptions
from ..columns.sheets import FILE_NAMES, LISTING_NAMES, Sheet, as_listing, usable_label
from ..columns.site_rules import check_signal, check_usable, in_force, site_names
from ..discovery import AmbiguousError, skipped_lines
from ..formats.text.headers import name_key
from ..formats.text.lines import open_text
from ..formats.text.numerals import is_missing
from ..formats.text.table import Table, parse_table
from ..records import UNLABELLED, Skipped
from ..remarks import chose, warn
from .labels import label_of
from .names import SOUND_SUFFIXES, Index, without_suffix
from .sources import source_column

_FILE_KEYS = frozenset(map(name_key, (*FILE_NAMES, "fname")))
_COLUMNS_TO_JUDGE = 100


class UnrelatedError(InputError):
    """A table names none of the recordings."""


@dataclass(frozen=True)
class Entry:
    """What a table says of a recording.

    Attributes:
        source: Where the person comes from.
        origin: The database, clinic or device.
    """

    label: int = UNLABELLED
    person: str = ""
    source: str = ""
    origin: str = ""


def read_listing(
    path: Path, root: Path, index: Index, options: TableOptions
) -> tuple[list[tuple[int, Path, Entry]], list[Skipped]]:
    """The line, the recording and the entry for all that a table lists, and what was left out."""
    table = parse_table(open_text(path, root, options), names=(*LISTING_NAMES, "fname", *site_names()))
    top = table.header or ()
    if any(label_of(cell) in (0, 1) for cell in top) and any(map(index.named, top)):
        table = table.without_header()  # `a0001,normal`
    key, by_person = _key_column(table, index)
    sheet = _roles(table, key, by_person, options)
    names = table.header or [f"column {column + 1}" for column in range(table.width)]
    source = "" if sheet.subject is None else f"column '{names[sheet.subject]}'"
    same, codes = (
        _same_people(sheet),
        set() if sheet.label is None else options.missing_in(names[sheet.label]),
    )
    home = source_column(table, options, taken=(key, sheet.label, sheet.subject))
    origins = dict(zip(table.lines.tolist(), sheet.text(home), strict=True))
    entries, absent, problems = [], [], list(table.left_out)
    for line, name, person, cell in sheet.rows(key, sheet.label):
        if (label := UNLABELLED if class_name(cell) in codes else label_of(cell)) is None:
            raise AmbiguousError(
                f"{path}: line {line}: the label '{cell[:40]}' is not known. Write normal or abnormal, or "
                "set label_column."
            )
        files = index.of_person(name) if by_person else _narrowed(index, name, person, path.parent)
        if not files:
            absent += [without_suffix(name)] if name else []
        elif len(files) > 1 and not by_person:
            problems.append((line, "fits several recordings of one name. Write each one's folder too"))
        else:
            entry = Entry(label, same.get(person, person), source, class_name(origins[line]))
            entries += [(line, file, entry) for file in files]
    roles = {
        "file": None if by_person else key,
        "person": sheet.subject,
        "label": sheet.label,
        "source": home,
    }
    chose(path, format="label table", columns={r: names[c] for r, c in roles.items() if c is not None})
    skipped = skipped_lines(path, problems)
    if absent:
        what = "people have no recording" if by_person else "labelled recordings are not there"
        skipped.append(Skipped(str(path), f"{len(set(absent))} {what}, such as '{min(absent)[:80]}'."))
    return entries, skipped


def _key_column(table: Table, index: Index) -> tuple[int, bool]:
    """The column whose cells name the most recordings, and whether it does so by naming their people."""
    rows = [table.row(row)[:_COLUMNS_TO_JUDGE] for row in range(len(table))]
    columns = list(zip(*rows, strict=True))
    keys = [name_key(name) for name in table.header or [""] * table.width]

    def count(column: int, find: Callable[[str], list[Path]]) -> int:
        return len({file for cell in set(columns[column]) for file in find(cell)})

    def rank(column: int) -> tuple[bool, bool, int, bool]:
        found = count(column, index.named)
        suffixed = any(cell.lower().endswith(SOUND_SUFFIXES) for cell in columns[column])
        usual = keys[column] in ("record", "id")
        return bool(found) and keys[column] in _FILE_KEYS, bool(found) and suffixed, found, usual

    ranks = [rank(column) for column in range(len(columns))]
    best = ranks.index(max(ranks))
    named, suffixed, found, usual = ranks[best]
    if table.header and not (named or suffixed or (usual and found)):
        # In a table of people, ages or a list of valves may happen to be the names of files.
        person = as_listing(table).subject
        for column in range(len(columns)) if person is None or person >= len(columns) else [person]:
            cells, people = set(columns[column]), count(column, index.of_person)
            once = len(cells) == len(rows) and any(label_of(cell) is None for cell in cells)
            fits = column == person or (once and 2 * sum(map(bool, map(index.of_person, cells))) > len(rows))
            if fits and (people > found or (once and people == found > 0 and column == person != best)):
                return column, True
    if not found:
        mend = "Add a column 'file' with their names"
        raise UnrelatedError(str(lacks(table, "column that names any of the recordings", mend)))
    if rivals := [c for c, own in enumerate(ranks) if own == ranks[best] and columns[c] != columns[best]]:
        raise AmbiguousError(
            f"{table.path}: columns {best + 1} and {rivals[0] + 1} may each name the recordings. Give the "
            "right one the header 'file'."
        )
    return best, False


def _roles(table: Table, key: int, by_person: bool, options: TableOptions) -> Sheet:
    sheet = as_listing(table, repeating=not by_person)
    label, person = sheet.label, key if by_person else sheet.subject
    murmur = usable_label(table, table.find("murmur"))
    if table.header is None:
        others = [column for column in range(min(table.width, _COLUMNS_TO_JUDGE)) if column != key]
        known = (c for c in others if all(label_of(cell) is not None for cell in set(table.text(c))))
        label = next(known, others[0] if others else None)
    if (asked := _asked(table, options, "label_column")) is not None:
        check_usable(table.path, [table.header[asked]] if table.header else [])
        label = asked
    elif options.label_column.lower() == "none":
        label = None
    elif label is None:
        label = murmur
    elif murmur is not None and [*map(label_of, table.text(murmur))] != [*map(label_of, table.text(label))]:
        warn(
            table.path,
            f"the labels are those of '{sheet.names[label]}', and '{sheet.names[murmur]}' gives others. "
            "Set label_column to the one that is meant.",
        )
    rules = in_force()
    if not (rules and rules.binds_person) and (asked := _asked(table, options, "subject_column")) is not None:
        if rules and asked != person:
            rules.unvouched = True
        person = asked
    if sheet.guessed and options.subject_column.lower() == "none" and not (rules or by_person):
        person = None
    if label is None and person is None:
        raise lacks(table, "column of labels", "Name it label, or set label_column")
    if label is not None:
        if label in (key, person):
            raise AmbiguousError(
                f"{table.path}: the labels' column names files or people. Check label_column."
            )
        check_signal(table, [label])
    return replace(sheet, subject=person, label=label)


def _asked(table: Table, options: TableOptions, setting: str) -> int | None:
    name = getattr(options, setting)
    if name.lower() in ("auto", "none"):
        return None
    if (column := column_at(table, name)) is None:
        warn(table.path, f"has no column '{name}', so the usual names were sought. Check {setting}.")
    return column


def _narrowed(index: Index, name: str, person: str, folder: Path) -> list[Path]:
    """Of several files of one name, those under the table's folder, of the row's person, and in its case."""
    files = index.named(name)
    tests: tuple[Callable[[Path], bool], ...] = (
        lambda file: file.is_relative_to(folder),
        lambda file: file in index.of_person(person),
        lambda file: file.stem in name,
    )
    for test in tests:
        if len(files) > 1:
            files = list(filter(test, files)) or files
    return files


def _same_people(sheet: Sheet) -> dict[str, str]:
    """CirCor gives a child who came to both of its campaigns two ids."""
    pairs = zip(sheet.subjects(), sheet.text(sheet.table.find("additional id")), strict=True)
    others = {own: other.removesuffix(".0") for own, other in pairs if own and not is_missing(other)}
    return {own: min(own, other) for own, other in others.items() if others.get(other) == own}
