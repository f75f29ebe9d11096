"""Which columns of an IMU recording hold the time and the axes."""

import re

import numpy as np

from ...common.errors import InputError
from ..columns.names import column_at, lacks, listed, set_column, words
from ..columns.site_rules import check_signal
from ..columns.time import find_time
from ..discovery import AmbiguousError
from ..formats.text.table import Table
from .options import ImuFileOptions

_AXIS = re.compile(r"(?:a|g|m|w|acc|accel|acceleration|gyr|gyro|mag)?([xyz])(?:acc|accel|gyro?|mag|axis)?")


def find_columns(table: Table, options: ImuFileOptions) -> tuple[int | None, list[int]]:
    """The position of the column of times, if there is one, and those of the axes."""
    time = _time_column(table, options)
    axes = [_axis_column(table, name, time) for name in options.axes]
    if len({time, *axes}) <= len(axes):
        raise InputError(f"{table.path}: axes and time_column name one column twice. Check both settings.")
    check_signal(table, axes, time=time)
    return time, axes


def _time_column(table: Table, options: ImuFileOptions) -> int | None:
    if options.time_column.lower() == "none":
        return None
    if (column := set_column(table, options.time_column, "time_column")) is not None:
        return column
    if table.header is None:
        first = table.numbers([0])[:, 0]
        rises = np.mean(np.diff(first) >= 0) > 0.95 and first[-1] > first[0] if len(first) > 1 else False
        timed = table.width > 1 and options.source_rate is None and (rises or ":" in table.row(0)[0])
        return 0 if timed else None
    return find_time(table, loosely=True)


def _axis_column(table: Table, name: str, time: int | None) -> int:
    if (column := column_at(table, name)) is not None:
        return column
    letter = name.lower()
    others = [column for column in range(table.width) if column != time]
    if table.header is None and letter in ("x", "y", "z") and len(others) == 3:
        return others["xyz".index(letter)]
    found = [column for column in others if table.header and letter in _letters(table.header[column])]
    if len(found) > 1:
        raise AmbiguousError(
            f"{table.path}: the axis '{name}' may be {listed([(table.header or ())[c] for c in found])}. "
            "Set axes to the names of the columns to use."
        )
    if not found:
        raise lacks(table, f"column '{name}'", "Set axes, by name or number")
    return found[0]


def _letters(name: str) -> list[str]:
    return [match[1] for word in words(name) if (match := _AXIS.fullmatch(word))]
