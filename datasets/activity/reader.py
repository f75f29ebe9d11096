"""Days of activity counts from the Depresjon layout or any files of timestamps and counts."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ..columns.ownership import with_owners
from ..columns.person import one_file_each
from ..columns.site_rules import site_names
from ..columns.time import CLOCK_NAMES
from ..devices.exports import read_export
from ..discovery import AmbiguousError, find_files, read_each, skipped_lines
from ..formats.text.dates import DAY_SECONDS
from ..formats.text.lines import open_text
from ..formats.text.table import Table, parse_plain_table, parse_table
from ..records import UNLABELLED, Records, Skipped
from ..remarks import reader
from .columns import COUNT_NAMES, export_columns, find_columns, read_counts
from .labels import (
    PERSON_NAMES,
    Listing,
    find_key,
    is_table_name,
    label_of,
    listed_days,
    lists_people,
    person_name,
    read_listings,
    tables_around,
)
from .minutes import not_worn, to_minutes
from .options import CLASSES, DAY_MINUTES, ActivityOptions
from .prepared import PREPARED_NAMES, is_prepared, read_prepared, write_activity
from .times import read_clock

__all__ = ["CLASSES", "ActivityOptions", "read_activity", "write_activity"]

_HEADER_NAMES = (*CLOCK_NAMES, *COUNT_NAMES, *PERSON_NAMES, PREPARED_NAMES[0])


@dataclass(frozen=True)
class _Recording:
    """(m,) rising minutes since 1970 on the local clock, and (m,) their counts."""

    minutes: np.ndarray
    counts: np.ndarray
    notes: list[Skipped]


@reader
def read_activity(path: Path, options: ActivityOptions) -> Records:
    """Read (days, 1440) counts a minute by the local clock, NaN where missing. A file is one person.

    The classes are always `CLASSES`, so that they say nothing about the site. `times` are seconds from
    the person's first day, and `rows` count calendar days from it.
    """
    if is_table_name(path) and path.is_file():
        path = path.parent
    files = [*find_files(path), *tables_around(path)]
    expected = "file of timestamps and counts"
    found, skipped = read_each(
        path, files, lambda file: (file, _read(file, path, options)), expected=expected
    )
    reasons = {Path(item.path): item.reason for item in skipped}
    table_notes: list[Skipped] = []
    listings: dict[str, list[Listing]] = defaultdict(list)
    for table in (item for _, item in found if isinstance(item, Table)):
        rows, notes = read_listings(table)
        table_notes += notes
        for name, listing in rows:
            listings[name].append(listing)
    people = {file: item for file, item in found if not isinstance(item, Table)}
    subjects = one_file_each(
        [f for f, item in people.items() if isinstance(item, _Recording)], path, person_name
    )
    labelled_by = next((row.path for rows in listings.values() for row in rows if row.label), None)

    def days_of(file: Path) -> Records:
        item = people.get(file)
        if item is None:
            raise InputError(f"{file}: {reasons[file]}")
        if isinstance(item, Records):
            return replace(item, y=np.full(len(item), UNLABELLED)) if options.label == "none" else item
        names = dict.fromkeys([person_name(file.name), person_name(file.relative_to(path).as_posix())])
        own = [listing for name in names if name != "." for listing in listings.get(name.casefold(), [])]
        days = _days(file, item, own, options)
        if labelled_by and not own:
            own = [Listing(labelled_by, "", None)]
        label = label_of(file, path, own, options)
        if labelled_by and label == UNLABELLED and options.label != "none":
            note = Skipped(str(file), f"has no label in {labelled_by.name}, so its days are unlabelled.")
            days = replace(days, skipped=(*days.skipped, note))
        person = next((listing.person for listing in own if listing.person), "")
        days = replace(
            days, subjects=np.full(len(days), person or subjects[file]), y=np.full(len(days), label)
        )
        return with_owners(days, named=bool(person))

    # The files that could not be read pass through again, so that one message can give every reason.
    parts, unread = read_each(path, [*people, *reasons], days_of, expected=expected)
    records = Records.join(parts, unread + table_notes)
    return replace(records, skipped=tuple(dict.fromkeys(records.skipped)))


def _read(file: Path, root: Path, options: ActivityOptions) -> _Recording | Records | Table:
    if is_table_name(file):
        return _people_table(file, root, options)
    text = open_text(file, root, options)
    export = read_export(text, _HEADER_NAMES)
    table = export.table if export else parse_plain_table(text, names=_HEADER_NAMES)
    if is_prepared(table):
        return read_prepared(table)
    if file != root and not export and lists_people(table):
        return table
    time, count = export_columns(table, options) if export else find_columns(table, options)
    seconds, notes = (
        (export.seconds(), []) if export and time is None else read_clock(table, time or 0, options.time_zone)
    )
    counts = read_counts(table, count)
    timed = np.isfinite(seconds)
    if np.isnan(counts[timed]).all():
        raise InputError(f"{file}: column {count + 1} holds no counts. Check count_column.")
    broken = [(line, "lacks a time or a count") for line in table.lines[np.isnan(seconds + counts)].tolist()]
    notes += skipped_lines(file, [*table.left_out, *broken])
    return _Recording(*to_minutes(file, seconds[timed], counts[timed]), notes)


def _people_table(file: Path, root: Path, options: ActivityOptions) -> Table:
    """A broken table stops everything, because the recordings would be misread without it."""
    try:
        table = parse_table(open_text(file, root, options), names=(*_HEADER_NAMES, *site_names()))
        if find_key(table) is None:
            raise InputError(f"{file}: names no people. Give it the header subject,label or number,days.")
    except InputError as error:
        raise AmbiguousError(str(error)) from error
    return table


def _days(file: Path, recording: _Recording, own: Sequence[Listing], options: ActivityOptions) -> Records:
    minutes, counts, reasons = recording.minutes, recording.counts, []
    most = listed_days(file, own)
    dates, day = np.unique(minutes // DAY_MINUTES, return_inverse=True)
    listed = np.arange(len(dates)) < (len(dates) if most is None else most)
    idle = not_worn(minutes, counts, options.nonwear_minutes)
    if lost := (idle & listed[day]).sum():
        reasons.append(
            f"{lost} minutes count as not worn: zero for {options.nonwear_minutes} or more on end."
        )
    x = np.full((len(dates), DAY_MINUTES), np.nan, np.float32)
    x[day, minutes % DAY_MINUTES] = np.where(idle, np.nan, counts)
    measured = np.isfinite(x).sum(axis=1) * listed
    kept = measured >= options.min_day_minutes
    if not kept.any():
        raise InputError(
            f"{file}: no day has {options.min_day_minutes} measured minutes; the fullest has "
            f"{measured.max(initial=0)}. Give a longer recording, or set min_day_minutes or nonwear_minutes."
        )
    if short := (listed & ~kept).sum():
        reasons.append(
            f"{short} of {listed.sum()} days have under {options.min_day_minutes} measured minutes."
        )
    notes = [*recording.notes, *(Skipped(str(file), reason) for reason in reasons)]
    if not listed.all():
        table = next(listing.path for listing in own if listing.days is not None)
        notes.append(Skipped(str(table), "a person's days after the number that it lists are left out."))
    since = dates[kept] - dates[kept][0]
    return Records.of(
        x[kept],
        classes=CLASSES,
        source=str(file),
        rows=since + 1,
        times=since * DAY_SECONDS,
        skipped=notes,
    )
