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
from ..discovery import find_files, read_each
from ..records import UNLABELLED, Records, Skipped
from ..remarks import chose, reader
from .comparing import compare
from .labels import LABELS_FILE, Entry, is_label_table, read_labels, write_labels
from .options import ImuFileOptions, ImuOptions
from .recording import read_recording
from .units import Measure

__all__ = ["ImuFileOptions", "ImuOptions", "read_imu", "write_imu"]


@reader
def read_imu(path: Path, options: ImuOptions) -> Records:
    """Read (n, axes, samples) windows, in rad/s or m/s^2 if the unit is known. `times` are their starts.

    `measures` has each window's samples a second, which exceed `rate` where a short trial was stretched.

    Args:
        path: A folder, its `labels.csv`, or one recording. Without that table there are neither labels
            nor subjects.
    """
    return read_measured(path, options)[0]


def read_measured(path: Path, options: ImuOptions) -> tuple[Records, list[Measure]]:
    """The same windows, and what each file measures."""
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
        lambda file: read_recording(file, path, options),
        expected="IMU recording",
        parallel=True,
    )
    compare(path, parts, options)
    for part in parts:
        chose(part.path, person="from the label table" if tables else None)
    records = Records.join([part.records for part in parts], skipped + unread)
    classes = TableOptions(classes=options.classes, bands="none", ill_class=options.ill_class)
    measures = [part.measure for part in parts]
    if not tables:
        return replace(with_owners(records, named=False), classes=classes.known_classes()), measures
    known = [entries[Path(source)] for source in records.sources]
    records = with_owners(replace(records, subjects=np.array([entry.subject for entry in known])), named=True)
    if any(entry.task for entry in known):
        records = replace(records, tasks=np.array([entry.task for entry in known]))
    cells = [entry.label for entry in known]
    return with_labels(records, cells, classes, path=tables[0], column="label", lenient=True), measures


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


def write_imu(records: Records, folder: Path) -> None:
    """Copy the recordings of whole people into a folder, with a `labels.csv` that lists them."""
    if (records.subjects == "").any():
        raise InputError(
            f"{records.sources[records.subjects == ''][0]}: its person is not known, so it cannot be kept "
            f"at one site. List the recordings in a {LABELS_FILE} with the columns file, subject and label."
        )
    make_empty_folder(folder / "recordings")
    entries, tasks = {}, records.task_names()
    for number, first in enumerate(np.sort(np.unique(records.sources, return_index=True)[1]), 1):
        source, y = Path(records.sources[first]), records.y[first]
        # Numbered, because files in different folders may share a name.
        name = f"recordings/{number:04d}-{source.name}"
        write_atomic(folder / name, read_bytes(source))
        label = "" if y == UNLABELLED else records.classes[y]
        entries[name] = Entry(str(records.subjects[first]), label, str(tasks[first]))
    write_labels(folder, entries)
