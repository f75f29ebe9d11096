"""Windows of movement from IMU recordings and the `labels.csv` beside them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ...common.files import make_empty_folder, read_bytes, write_atomic
from ..columns.labelling import with_labels
from ..columns.options import TableOptions
from ..columns.ownership import with_owners
from ..columns.time import TIME_NAMES
from ..discovery import find_files, read_each, skipped_lines
from ..formats.text.lines import open_text
from ..formats.text.table import parse_plain_table
from ..records import UNLABELLED, Records, Skipped
from ..remarks import reader
from .columns import find_columns
from .labels import LABELS_FILE, Entry, is_label_table, read_labels, write_labels
from .options import ImuFileOptions, ImuOptions
from .times import read_times
from .windows import cut_windows

__all__ = ["ImuFileOptions", "ImuOptions", "read_imu", "write_imu"]

# Far above any sensor's range in any unit, and small enough for its square to fit float32.
_LARGEST = 1e15


@reader
def read_imu(path: Path, options: ImuOptions) -> Records:
    """Read (n, axes, samples) windows in the files' own unit. `times` are the windows' starts.

    Args:
        path: A folder, its `labels.csv`, or one recording. Without that table there are neither labels
            nor subjects.
    """
    files = find_files(path)
    tables = [file for file in files if is_label_table(file)]
    if tables == [path]:
        path = path.parent
        files = find_files(path)
    files = [file for file in files if not is_label_table(file)]
    entries, skipped = _listed(tables, files, options)
    parts, unread = read_each(
        path,
        list(entries) or files,
        lambda file: _read_recording(file, path, options),
        expected="IMU recording",
    )
    records = Records.join(parts, skipped + unread)
    classes = TableOptions(classes=options.classes, bands="none")
    if not tables:
        return replace(with_owners(records, named=False), classes=classes.known_classes())
    known = [entries[Path(source)] for source in records.sources]
    records = with_owners(replace(records, subjects=np.array([entry.subject for entry in known])), named=True)
    cells = [entry.label for entry in known]
    return with_labels(records, cells, classes, path=tables[0], column="label", lenient=True)


def _listed(
    tables: Sequence[Path], files: Sequence[Path], options: ImuOptions
) -> tuple[dict[Path, Entry], list[Skipped]]:
    """What the label tables say of the files, and which rows and files have no counterpart."""
    entries: dict[Path, Entry] = {}
    skipped: list[Skipped] = []
    for table in tables:
        found, notes = read_labels(table, files, options)
        if not found:
            raise InputError(
                f"{table}: lists no file that is in its folder ({notes[0].path}: {notes[0].reason}) "
                "Write each file's path from that folder."
            )
        if twice := next((file for file in found if entries.get(file, found[file]) != found[file]), None):
            raise InputError(f"{table}: another table gives {twice} another subject or label. Keep one.")
        entries |= found
        skipped += notes
    unlisted = [file for file in files if tables and file not in entries]
    return entries, skipped + [Skipped(str(file), f"is not listed in {LABELS_FILE}.") for file in unlisted]


def _read_recording(file: Path, root: Path, options: ImuOptions) -> Records:
    names = [name for name in (*TIME_NAMES, *options.axes) if not name.isdecimal()]
    table = parse_plain_table(open_text(file, root, options), names=names)
    time, axes = find_columns(table, options)
    if time is not None:
        rows, seconds = read_times(table, time, options)
    elif options.source_rate:
        rows, seconds = np.arange(len(table)), table.places() / options.source_rate
    else:
        raise InputError(f"{file}: has no column of times. Set time_column, or source_rate in Hz.")
    values = table.numbers(axes)[rows]
    sound = (np.abs(values) < _LARGEST).all(axis=1)
    if sound.sum() < 2:
        raise InputError(f"{file}: has fewer than two rows with a number for each axis. Check axes.")
    seconds = seconds[sound]
    x, starts, longest = cut_windows(seconds, values[sound], options)
    broken = [(line, "lacks a time or a number") for line in np.delete(table.lines, rows[sound]).tolist()]
    notes = skipped_lines(file, [*table.left_out, *broken])
    if not len(x):
        cause = f"Mend {notes[0].reason}" if notes else "Check time_unit, source_rate and gap_seconds."
        raise InputError(
            f"{file}: lasts {longest:.3g} s without a gap, and a trial needs "
            f"{options.shortest_trial * options.window_seconds:g} s. {cause}"
        )
    if len(gaps := seconds[:-1][np.diff(seconds) > options.gap_seconds * (1 + 1e-6)]):
        reason = f"pauses for over {options.gap_seconds:g} s at {gaps[0]:.1f} s ({len(gaps)} in all)"
        notes.append(Skipped(str(file), f"{reason}; no window spans a pause."))
    return Records.of(x, classes=(), source=str(file), times=starts, skipped=notes)


def write_imu(records: Records, folder: Path) -> None:
    """Copy the recordings of whole people into a folder, with a `labels.csv` that lists them."""
    if (records.subjects == "").any():
        raise InputError(
            f"{records.sources[records.subjects == ''][0]}: its person is not known, so it cannot be kept "
            f"at one site. List the recordings in a {LABELS_FILE} with the columns file, subject and label."
        )
    make_empty_folder(folder / "recordings")
    entries = {}
    for number, first in enumerate(np.sort(np.unique(records.sources, return_index=True)[1]), 1):
        source, y = Path(records.sources[first]), records.y[first]
        # Numbered, because files in different folders may share a name.
        name = f"recordings/{number:04d}-{source.name}"
        write_atomic(folder / name, read_bytes(source))
        entries[name] = Entry(str(records.subjects[first]), "" if y == UNLABELLED else records.classes[y])
    write_labels(folder, entries)
