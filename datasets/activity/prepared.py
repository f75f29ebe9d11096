"""The table of finished days that `data split` writes, which no setting reads differently."""

import csv
import io
from pathlib import Path

import numpy as np

from ...common.cells import cell_text, text_cell
from ...common.errors import InputError
from ...common.files import write_atomic
from ..discovery import skipped_lines
from ..formats.text.table import Table
from ..records import UNLABELLED, Records
from .options import CLASSES, DAY_MINUTES

# The number in the first name is the format version.
PREPARED_NAMES = ("day (vitalfed 1)", "subject", "label", "seconds")

_HEADER = (*PREPARED_NAMES, *(f"{minute // 60:02d}h{minute % 60:02d}" for minute in range(DAY_MINUTES)))


def write_activity(records: Records, folder: Path) -> None:
    """Write (n, 1440) days as `days.csv`, which `read_activity` reads back alike, into an existing folder."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(_HEADER)
    columns = records.rows.tolist(), records.subjects.tolist(), records.y, records.times.tolist(), records.x
    for row, subject, y, seconds, day in zip(*columns, strict=True):
        counts = (int(count) if count.is_integer() else count for count in day.tolist())
        writer.writerow((row, text_cell(subject), "" if y == UNLABELLED else CLASSES[y], seconds, *counts))
    write_atomic(folder / "days.csv", text.getvalue().encode())


def is_prepared(table: Table) -> bool:
    """Whether `write_activity` wrote a table."""
    return table.header is not None and table.header[0].startswith("day (vitalfed ")


def read_prepared(table: Table) -> Records:
    """Open what `write_activity` stored."""
    numbers = {"": UNLABELLED} | {name: number for number, name in enumerate(CLASSES)}
    if table.header == _HEADER and set(labels := table.text(2)) <= set(numbers):
        rows, times = table.numbers([0, 3]).T
        x = table.numbers(range(len(PREPARED_NAMES), table.width))
        if np.isfinite(rows).all() and not ((x < 0) | (x > 1e15)).any() and np.isfinite(x).any(axis=1).all():
            return Records.of(
                x,
                np.array([numbers[label] for label in labels]),
                classes=CLASSES,
                source=str(table.path),
                subjects=list(map(cell_text, table.text(1))),
                rows=rows,
                times=times,
                skipped=skipped_lines(table.path, table.left_out),
            )
    raise InputError(f"{table.path}: was changed, or written by a newer release. Run `data split` again.")
