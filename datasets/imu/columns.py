"""Which columns of an IMU recording hold the time and the axes."""

import re

import numpy as np

from ...common.errors import InputError
from .. import remarks
from ..columns.names import column_at, lacks, listed, set_column, words
from ..columns.site_rules import check_signal
from ..columns.time import find_time
from ..columns.unit import split_unit
from ..devices.motion.sensor import Sensor
from ..discovery import AmbiguousError
from ..formats.text.numerals import is_missing, is_numeral
from ..formats.text.table import Table
from .options import ImuFileOptions

_AXIS = re.compile(r"(?:a|g|m|w|acc|accel|acceleration|gyr|gyro|mag)?([xyz])(?:acc|accel|gyro?|mag|axis)?")
_TICKS = {"tick", "ticks", "clock", "rtc"}


def find_columns(
    table: Table, options: ImuFileOptions, sensor: Sensor | None = None
) -> tuple[int | None, list[int]]:
    """The position of the column of times, if there is one, and those of the axes."""
    time = _time_column(table, options, sensor or Sensor())
    axes = [_axis_column(table, name, time) for name in options.axes]
    if len({time, *axes}) <= len(axes):
        raise InputError(f"{table.path}: axes and time_column name one column twice. Check both settings.")
    check_signal(table, axes, time=time)
    return time, axes


def column_name(table: Table, column: int) -> str:
    """A column's name, or its number from 1 if it has none."""
    return (table.header[column] if table.header else "") or str(column + 1)


def _time_column(table: Table, options: ImuFileOptions, sensor: Sensor) -> int | None:
    if options.time_column.lower() == "none":
        return None
    if (column := set_column(table, options.time_column, "time_column")) is not None:
        return column
    if sensor.time is not None:
        return sensor.time
    if table.header is None:
        first = table.numbers([0])[:, 0]
        rises = np.mean(np.diff(first) >= 0) > 0.95 and first[-1] > first[0] if len(first) > 1 else False
        # Beside source_rate, a first column is the time only if it cannot be one of three axes.
        spare = options.source_rate is None or (table.width > 3 and options.axes == ("x", "y", "z"))
        return 0 if table.width > 1 and spare and (rises or ":" in table.row(0)[0]) else None
    if (column := find_time(table, loosely=True)) is not None:
        return column
    return next((column for column, name in enumerate(table.header) if _may_be_time(name)), None)


def _may_be_time(name: str) -> bool:
    """Whether a name is that of a device's clock, or ends like `Zeit (s)`."""
    return bool(
        _TICKS.intersection(words(name)) or (name.endswith((")", "]")) and split_unit(name, "time")[1])
    )


def _axis_column(table: Table, name: str, time: int | None) -> int:
    letter, header = name.lower(), table.header or ()
    others = [column for column in range(table.width) if column != time]
    found = [column for column in others if header and letter in _letters(header[column])]
    if (column := column_at(table, name)) is not None:
        if letter == "x" and (more := [header[own] for own in found if own != column]):
            remarks.warn(
                table.path,
                f"the column '{header[column]}' was read, but {listed(more)} may be another sensor. "
                "To settle it, set axes to the columns' numbers.",
            )
        return column
    if not header and letter in ("x", "y", "z"):
        cells = table.row(len(table) // 2)
        numeric = [column for column in others if is_numeral(cells[column]) or is_missing(cells[column])]
        if three := next((own for own in (others, numeric) if len(own) == 3), None):
            return three["xyz".index(letter)]
    if len(found) > 1:
        raise AmbiguousError(
            f"{table.path}: the axis '{name}' may be {listed([header[column] for column in found])}. "
            "Set axes to the names or numbers of one sensor's columns."
        )
    if not found:
        raise lacks(table, f"column '{name}'", "Set axes, by name or number")
    return found[0]


def _letters(name: str) -> list[str]:
    return [match[1] for word in words(name) if (match := _AXIS.fullmatch(word))]
