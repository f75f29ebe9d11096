"""A recording's column of times as seconds that rise strictly."""

import re
from collections.abc import Iterable

import numpy as np

from ...common.errors import InputError
from .. import remarks
from ..columns.unit import SECONDS, split_unit, unit_of
from ..discovery import AmbiguousError
from ..formats.text.dates import DAY_SECONDS, read_dates, with_decimal_point
from ..formats.text.table import Table
from .bursts import spread_bursts, spread_ties
from .options import ImuOptions
from .ticks import Rate, Tick, guess_tick, median, usual_step, with_rate

_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d\d(?:\.\d+)?)")
_COMMA_FRACTION = re.compile(r"(:\d\d),(?=\d)")
# The end of 13:10:22:10 counts milliseconds if other cells have three digits there, and else hundredths.
_MILLISECONDS = re.compile(r":\d{3}$")
_SHORT_FRACTION = re.compile(r"(?<![\d:])(\d\d?:\d\d:\d\d:)(\d\d?)$")
_COUNTER_SIZES = (*(2.0**bits for bits in (8, *range(16, 33))), DAY_SECONDS, 1000 * DAY_SECONDS)
_CLOCK_SIZES = (3600, DAY_SECONDS / 2, DAY_SECONDS)
# Bursts that are further apart are a sensor that sleeps between true times.
_LONGEST_BURST_SECONDS = 2


def read_times(
    table: Table,
    column: int,
    options: ImuOptions,
    *,
    among: np.ndarray | None = None,
    rate: Rate | None = None,
    known: Tick | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """(n,) the rows that have a time, in order of time, and (n,) their seconds from the first.

    Args:
        among: The rows to read; by default all.
        rate: The rate that the file or a setting states.
        known: The unit, where something other than the column's name or a setting gives it.
    """
    among = np.arange(len(table)) if among is None else among
    stamps = table.numbers([column])[among, 0]
    written = 2 * np.isfinite(stamps).sum() < len(stamps)
    if written:
        stamps = _clock_seconds(table, column)[among]
    rows, stamps = among[np.isfinite(stamps)], stamps[np.isfinite(stamps)]
    if not (stamps != stamps[:1]).any():
        raise InputError(
            f"{table.path}: column {column + 1} does not hold times that advance; line "
            f"{table.lines[among[-1]]} has '{table.row(among[-1])[column][:40]}'. "
            "Set time_column, or set it to none and give source_rate."
        )
    if np.sign(np.diff(stamps)).sum() < 0:
        rows, stamps = rows[::-1], stamps[::-1]
    counts = _unwrapped(stamps, _CLOCK_SIZES if written else _COUNTER_SIZES)
    if (counts != stamps).any():
        remarks.chose(table.path, note="the clock wraps round")
    counts -= counts.min()
    order = np.argsort(counts, kind="stable")
    name = table.name_with_unit(column)
    stated = Tick(1.0, "written as clock times") if written else _stated_tick(name, options) or known

    def tick_of(times: np.ndarray) -> Tick | None:
        tick = stated or guess_tick(stamps, median(np.diff(times)), named_ticks="tick" in name.lower())
        return with_rate(tick, usual_step(times), rate) if rate else tick

    times, period = spread_bursts(counts[order]) or (None, 0)
    if times is not None and (tick := tick_of(times)) and period * tick.seconds <= _LONGEST_BURST_SECONDS:
        remarks.chose(table.path, note="stamped in bursts, so the samples were spaced evenly")
    else:
        tick = tick_of(times := spread_ties(counts[order]))
    if tick is None:
        raise InputError(
            f"{table.path}: its times advance by {median(np.diff(times)):.3g}, which does not show their "
            "unit. Set time_unit, or if they count samples or a device's ticks, set source_rate."
        )
    # Sorting would weave two trials into one where the clock was started again.
    if len(back := np.flatnonzero(np.diff(counts) * tick.seconds < -options.gap_seconds)):
        raise InputError(
            f"{table.path}: line {table.lines[rows[back[0] + 1]]}: the time jumps back. "
            "Save each trial in a file of its own, in order of time."
        )
    remarks.chose(table.path, note=None if written else str(tick))
    if tick.doubt:
        remarks.warn(table.path, tick.doubt)
    return rows[order], times * tick.seconds


def _stated_tick(name: str, options: ImuOptions) -> Tick | None:
    if options.time_unit != "auto":
        return Tick(SECONDS[options.time_unit], "set by time_unit")
    if unit := unit_of(name):
        return Tick(SECONDS[unit], "stated")
    slow = split_unit(name, "time")[1] if name.endswith((")", "]")) else None
    return Tick(float(slow.size), "stated") if slow else None


def _clock_seconds(table: Table, column: int) -> np.ndarray:
    cells = table.text(column)
    pad = str.rjust if any(_MILLISECONDS.search(cell) for cell in cells) else str.ljust
    cells = [_SHORT_FRACTION.sub(lambda match: match[1] + pad(match[2], 3, "0"), cell) for cell in cells]
    cells = [_COMMA_FRACTION.sub(r"\1.", with_decimal_point(cell)) for cell in cells]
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


def _unwrapped(stamps: np.ndarray, sizes: Iterable[float]) -> np.ndarray:
    """Carry on where a clock falls back by its whole size, give or take a few steps."""
    steps = np.diff(stamps)
    if (steps >= 0).all() or (steps <= 0).all():
        return stamps.copy()
    longest = 5 * np.quantile(steps[steps > 0], 0.99)
    for size in sizes:
        wraps = (steps + size >= 0) & (steps + size <= min(longest, size / 4))
        if wraps.any() and np.ptp(stamps) < size:
            return stamps + size * np.append(0, np.cumsum(steps < -size / 2))
    return stamps.copy()
