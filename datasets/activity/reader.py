"""Days of activity counts from the Depresjon layout or any files of timestamps and counts."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from .. import remarks
from ..columns.ownership import with_owners
from ..columns.person import one_file_each
from ..columns.site_rules import site_names
from ..columns.time import CLOCK_NAMES
from ..devices.actigraphs.exports import open_epochs
from ..discovery import AmbiguousError, find_files, read_each
from ..formats.text.dates import DAY_SECONDS
from ..formats.text.lines import open_text
from ..formats.text.table import Table, parse_table
from ..records import UNLABELLED, Records, Skipped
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
from .minutes import not_worn
from .options import CLASSES, DAY_MINUTES, ActivityOptions
from .plausible import compare_files, stuck_days
from .prepared import PREPARED_NAMES, is_prepared, read_prepared, write_activity
from .quantities import ACTIVITY_NAMES, COUNT_NAMES
from .recording import Recording, read_recording

__all__ = ["CLASSES", "ActivityOptions", "read_activity", "write_activity"]

_HEADER_NAMES = (*CLOCK_NAMES, *COUNT_NAMES, *ACTIVITY_NAMES, *PERSON_NAMES, PREPARED_NAMES[0])
_DRAWN_DAYS = 3


@remarks.reader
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
        path, files, lambda file: (file, _read(file, path, options)), expected=expected, parallel=True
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
        [f for f, item in people.items() if isinstance(item, Recording)], path, person_name
    )
    labelled_by = next((row.path for rows in listings.values() for row in rows if row.label), None)

    used: dict[Path, np.ndarray] = {}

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
        owned = with_owners(days, named=bool(person))
        whose = "the table of people" if person else "the file's name"
        remarks.chose(file, person=whose if owned.subjects[0] == days.subjects[0] else "the site's rules")
        used[file] = days.x
        return owned

    # The files that could not be read pass through again, so that one message can give every reason.
    parts, unread = read_each(path, [*people, *reasons], days_of, expected=expected)
    compare_files(path, used, {f: item.units for f, item in people.items() if isinstance(item, Recording)})
    records = Records.join(parts, unread + table_notes)
    return replace(records, skipped=tuple(dict.fromkeys(records.skipped)))


def _read(file: Path, root: Path, options: ActivityOptions) -> Recording | Records | Table:
    if is_table_name(file):
        return _people_table(file, root, options)
    export = open_epochs(file, root, options, (*_HEADER_NAMES, *site_names()))
    if is_prepared(export.table):
        remarks.chose(
            file, format="days from `data split`", person="column 'subject'", units="counts a minute"
        )
        return read_prepared(export.table)
    if file != root and not export.format and lists_people(export.table):
        return export.table
    return read_recording(export, options)


def _people_table(file: Path, root: Path, options: ActivityOptions) -> Table:
    """A broken table stops everything, because the recordings would be misread without it."""
    try:
        table = parse_table(open_text(file, root, options), names=(*_HEADER_NAMES, *site_names()))
        if find_key(table) is None:
            raise InputError(f"{file}: names no people. Give it the header subject,label or number,days.")
    except InputError as error:
        raise AmbiguousError(str(error)) from error
    return table


def _days(file: Path, recording: Recording, own: Sequence[Listing], options: ActivityOptions) -> Records:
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
    stuck = (
        stuck_days(x)
        & listed
        & (np.isfinite(x).sum(axis=1) >= max(options.min_day_minutes, 60))
        & (options.nonwear_minutes > 0)
    )
    if stuck.any():
        reasons.append(f"{stuck.sum()} days have the same count in every minute, as from a stuck sensor.")
    measured = np.isfinite(x).sum(axis=1) * (listed & ~stuck)
    kept = measured >= options.min_day_minutes
    if not kept.any() and stuck.any():
        raise InputError(f"{file}: {reasons[-1]} Check the device and count_column.")
    if not kept.any():
        raise InputError(
            f"{file}: no day has {options.min_day_minutes} measured minutes; the fullest has "
            f"{measured.max(initial=0)}. Give a longer recording, or set min_day_minutes or nonwear_minutes."
        )
    if short := (listed & ~kept & ~stuck).sum():
        reasons.append(
            f"{short} of {listed.sum()} days have under {options.min_day_minutes} measured minutes."
        )
    notes = [*recording.notes, *(Skipped(str(file), reason) for reason in reasons)]
    if not listed.all():
        table = next(listing.path for listing in own if listing.days is not None)
        notes.append(Skipped(str(table), "a person's days after the number that it lists are left out."))
    remarks.trace(lambda: _trace(file, x, dates, kept))
    since = dates[kept] - dates[kept][0]
    return Records.of(
        x[kept],
        classes=CLASSES,
        source=str(file),
        rows=since + 1,
        times=since * DAY_SECONDS,
        skipped=notes,
    )


def _trace(file: Path, x: np.ndarray, dates: np.ndarray, kept: np.ndarray) -> remarks.Trace:
    """A few days from the first that is kept. The windows are those that became records."""
    since = dates - dates[kept][0]
    shown = (since >= 0) & (since < _DRAWN_DAYS)
    counts = np.full((since[shown].max() + 1, DAY_MINUTES), np.nan)
    counts[since[shown]] = x[shown]
    return remarks.Trace(
        file,
        np.arange(counts.size) / 60,
        {"counts": counts.ravel()},
        y_label="Counts a minute",
        x_label="Hours from the first midnight",
        windows=[(24.0 * day, 24.0 * day + 24) for day in since[shown & kept].tolist()],
    )
