"""Which columns of an IMU recording hold the time and the axes."""

import re

import numpy as np

from ...common.errors import InputError
from ..columns.names import find_name, listed, words
from ..discovery import AmbiguousError
from ..formats.text.table import Table
from .options import ImuFileOptions

TIME_NAMES = ("time", "timestamp", "t", "seconds", "seconds elapsed", "date time")

_TIME = re.compile(r"time(stamp)?s?|datetime|elapsed|epoch|t|ts|sec(ond)?s?|ms|millis(econds)?|micros")
_AXIS = re.compile(r"(?:a|g|m|w|acc|accel|acceleration|gyr|gyro|mag)?([xyz])(?:acc|accel|gyro?|mag|axis)?")


def find_columns(table: Table, options: ImuFileOptions) -> tuple[int | None, list[int]]:
    """The position of the column of times, if there is one, and those of the axes."""
    time = _time_column(table, options)
    axes = [_axis_column(table, name, time) for name in options.axes]
    if len({time, *axes}) <= len(axes):
        raise InputError(f"{table.path}: axes and time_column name one column twice. Check both settings.")
    return time, axes


def _named(table: Table, name: str) -> int | None:
    found = find_name(table.header or (), name)
    if found is None and name.isdecimal() and 1 <= int(name) <= table.width:
        return int(name) - 1
    return found


def _absent(table: Table, name: str, setting: str) -> InputError:
    has = f"it has {listed(table.header)}" if table.header else f"it has {table.width} and no header"
    return InputError(f"{table.path}: has no column '{name}'; {has}. Set {setting}, by name or number.")


def _time_column(table: Table, options: ImuFileOptions) -> int | None:
    setting = options.time_column.lower()
    if setting == "none":
        return None
    if setting != "auto":
        if (column := _named(table, options.time_column)) is None:
            raise _absent(table, options.time_column, "time_column")
        return column
    if table.header is None:
        first = table.numbers([0])[:, 0]
        rises = np.mean(np.diff(first) >= 0) > 0.95 and first[-1] > first[0] if len(first) > 1 else False
        timed = table.width > 1 and options.source_rate is None and (rises or ":" in table.row(0)[0])
        return 0 if timed else None
    alike = (column for column, name in enumerate(table.header) if any(map(_TIME.fullmatch, words(name))))
    exact = table.find(*TIME_NAMES)
    return next(alike, None) if exact is None else exact


def _axis_column(table: Table, name: str, time: int | None) -> int:
    if (column := _named(table, name)) is not None:
        return column
    letter = name.lower()
    others = [column for column in range(table.width) if column != time]
    if table.header is None:
        if letter in ("x", "y", "z") and len(others) == 3:
            return others["xyz".index(letter)]
        raise _absent(table, name, "axes")
    found = [column for column in others if letter in _letters(table.header[column])]
    if len(found) > 1:
        raise AmbiguousError(
            f"{table.path}: the axis '{name}' may be {listed([table.header[c] for c in found])}. "
            "Set axes to the names of the columns to use."
        )
    if not found:
        raise _absent(table, name, "axes")
    return found[0]


def _letters(name: str) -> list[str]:
    return [match[1] for word in words(name) if (match := _AXIS.fullmatch(word))]
