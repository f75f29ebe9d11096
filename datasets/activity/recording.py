"""One file's rows as counts a minute."""

import math
from dataclasses import dataclass

import numpy as np

from ...common.errors import InputError
from .. import remarks
from ..devices.actigraphs.epochs import Export
from ..discovery import skipped_lines
from ..records import Skipped
from .columns import column_name, export_columns, find_columns, read_counts
from .minutes import to_minutes
from .options import ActivityOptions
from .plausible import check_counts, check_one_device
from .quantities import measure
from .times import local_seconds


@dataclass(frozen=True)
class Recording:
    """(m,) rising minutes since 1970 on the local clock, and (m,) their counts.

    Attributes:
        units: The kind of counts; empty if nothing says what they are.
    """

    minutes: np.ndarray
    counts: np.ndarray
    notes: list[Skipped]
    units: str


def read_recording(export: Export, options: ActivityOptions) -> Recording:
    """Find the times and the counts, check them, and say what was chosen."""
    table, file = export.table, export.table.path
    has_start = math.isfinite(export.start)
    time, count = export_columns(table, options) if has_start else find_columns(table, options)
    stated = options.epoch_seconds or (export.epoch if export.epoch > 0 else None)
    if time is None:
        # Only the file says how far apart rows without times are.
        seconds, stated = export.seconds(), None
        remarks.chose(file, note="times from the stated start and epoch")
    else:
        chosen = options.time_column.lower() != "auto"
        seconds = local_seconds(table, time, options.time_zone, start=export.start, chosen=chosen)
        source = "set" if options.epoch_seconds else "stated" if stated else "from the times"
        remarks.chose(file, note=f"epoch {source}")
    counts = read_counts(table, count)
    timed = np.isfinite(seconds)
    if np.isnan(counts[timed]).all():
        raise InputError(f"{file}: column {count + 1} holds no counts. Check count_column.")
    check_one_device(table, seconds, count)
    minutes, per_minute = to_minutes(file, seconds[timed], counts[timed], stated)
    check_counts(file, counts[timed], keep_still=not options.nonwear_minutes)

    name = column_name(table, count)
    units = _units(export.device, name)
    remarks.chose(
        file,
        format=export.format or None,
        columns={"counts": name},
        seconds=60.0 * (np.ptp(minutes) + 1) if len(minutes) else None,
        units=f"{units or 'counts of an unnamed device'}, summed a minute",
    )
    broken = [(line, "lacks a time or a count") for line in table.lines[np.isnan(seconds + counts)].tolist()]
    return Recording(minutes, per_minute, skipped_lines(file, [*table.left_out, *broken]), units)


def _units(device: str, column: str) -> str:
    what = measure(column)
    device = device or ("ActiGraph" if column.lower() == "axis1" else "")
    return f"{what or 'counts'} of {device}" if device else what
