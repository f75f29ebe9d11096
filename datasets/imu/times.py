"""A recording's column of times as seconds that rise strictly."""

import re

import numpy as np

from ...common.errors import InputError
from ..columns.unit import SECONDS, unit_of
from ..discovery import AmbiguousError
from ..formats.text.dates import read_dates
from ..formats.text.table import Table
from .options import ImuOptions

# The rates at which a unit is believed. They span less than 1000 times, so at most one unit fits. A step
# of exactly 1 fits none: it may be milliseconds or a count of samples.
_SLOWEST_HZ, _FASTEST_HZ = 4, 990
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:\.\d+)?)")
_COMMA_FRACTION = re.compile(r"(:\d\d),(?=\d)")


def read_times(table: Table, column: int, options: ImuOptions) -> tuple[np.ndarray, np.ndarray]:
    """(n,) the rows that have a time, in order of time, and (n,) their seconds from the first."""
    stamps = table.numbers([column])[:, 0]
    written = 2 * np.isfinite(stamps).sum() < len(stamps)
    if written:
        stamps = _clock_seconds(table, column)
    rows = np.flatnonzero(np.isfinite(stamps))
    if len(np.unique(stamps[rows])) < 2:
        raise InputError(
            f"{table.path}: column {column + 1} does not hold times that advance. "
            "Set time_column, or set it to none and give source_rate."
        )
    if np.sign(np.diff(stamps[rows])).sum() < 0:
        rows = rows[::-1]
    stamps = stamps[rows] - stamps[rows].min()
    order = np.argsort(stamps, kind="stable")
    spread = _spread(stamps[order])
    unit = 1.0 if written else _unit(table, column, options, float(np.median(np.diff(spread))))
    # Sorting would weave two trials into one where the clock was started again.
    if len(back := np.flatnonzero(np.diff(stamps) * unit < -options.gap_seconds)):
        raise InputError(
            f"{table.path}: line {table.lines[rows[back[0] + 1]]}: the time jumps back. "
            "Save each trial in a file of its own, in order of time."
        )
    return rows[order], spread * unit


def _clock_seconds(table: Table, column: int) -> np.ndarray:
    cells = [_COMMA_FRACTION.sub(r"\1.", cell) for cell in table.text(column)]
    clocks = [_CLOCK.fullmatch(cell) for cell in cells]
    if any(clocks):
        return np.array(
            [int(c[1] or 0) * 3600 + int(c[2]) * 60 + float(c[3]) if c else np.nan for c in clocks]
        )
    try:
        return read_dates(table.path, cells)
    except AmbiguousError:
        # Only differences matter, so take the order of day and month that keeps the recording together.
        readings = read_dates(table.path, cells, "dmy"), read_dates(table.path, cells, "mdy")
        return min(readings, key=lambda seconds: np.nanmax(seconds) - np.nanmin(seconds))


def _spread(stamps: np.ndarray) -> np.ndarray:
    """Space the samples that share a time, as from a coarse clock or one packet, evenly over its tick."""
    ticks, first, counts = np.unique(stamps, return_index=True, return_counts=True)
    usual = np.median(np.diff(ticks))
    lengths = np.append(np.diff(ticks), usual)
    lengths[lengths > 1.5 * usual] = usual
    # A recording starts and ends part of the way through a tick.
    slots = counts.astype(float)
    slots[[0, -1]] = np.maximum(slots[[0, -1]], np.median(counts))
    places = np.arange(len(stamps)) - np.repeat(first, counts)
    seconds = stamps + places * np.repeat(lengths / slots, counts)
    seconds[: counts[0]] += lengths[0] * (1 - counts[0] / slots[0])
    return seconds - seconds[0]


def _unit(table: Table, column: int, options: ImuOptions, step: float) -> float:
    stated = unit_of(table.header[column]) if table.header else None
    if unit := stated if options.time_unit == "auto" else options.time_unit:
        return SECONDS[unit]
    for seconds in SECONDS.values():
        if 1 / _FASTEST_HZ < step * seconds <= 1 / _SLOWEST_HZ:
            return seconds
    if step < 1 / _FASTEST_HZ and step > 1e-4:
        return 1.0
    raise InputError(
        f"{table.path}: its times advance by {step:.3g}, which does not show their unit. Set time_unit, "
        "or if they count samples, set time_column=none and source_rate."
    )
