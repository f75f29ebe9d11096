"""An activity file as a table, and which of its columns hold the times and the counts."""

import re

import numpy as np

from ...common.errors import InputError
from ..columns.measurements import is_measurement
from ..columns.names import lacks, listed, set_column
from ..columns.ownership import kept_column
from ..columns.person import find_person, several_people
from ..columns.site_rules import check_signal, usable
from ..columns.time import CLOCK_NAMES, find_time
from ..formats.text.numerals import is_missing, is_numeral
from ..formats.text.table import Table
from .options import ActivityOptions

COUNT_NAMES = ("activity", "activity counts", "activity count", "counts", "count", "cpm", "axis1", "pim")

_CLOCK = re.compile(r"\d:\d\d")
_THOUSANDS = re.compile(r"[1-9]\d?\.\d{3}")
_ROWS_TO_JUDGE = 50
# Far above any count, and small enough for its square to fit float32.
_LARGEST = 1e12


def find_columns(table: Table, options: ActivityOptions) -> tuple[int, int]:
    """The positions of the times and of the counts."""
    cells, clocks = _sample(table)
    time = set_column(table, options.time_column, "time_column")
    if time is None:
        time = table.find(*CLOCK_NAMES)
        if clocks and time not in clocks:
            time = clocks[0]
        elif time is None:
            time = 0 if table.header is None and table.width == 2 else find_time(table)
    if time is None:
        raise lacks(table, "column of timestamps", "Set time_column")

    count = set_column(table, options.count_column, "count_column")
    if count is None:
        count = table.find(*COUNT_NAMES)
    if count is None:
        numeric = [
            i
            for i, column in enumerate(cells)
            if i != time
            and 2 * sum(map(is_numeral, column)) > len(column)
            and (table.header is None or (is_measurement(table.header[i]) and usable(table.header[i])))
        ]
        if len(numeric) != 1:
            raise lacks(table, "column that is clearly the counts", "Set count_column")
        count = numeric[0]
    check_signal(table, [count], time=time)
    person = kept_column(table, needed=False)
    if people := several_people(table, find_person(table) if person is None else person, rows_each=10):
        raise InputError(f"{table.path}: holds several people ({listed(people, 3)}). Save one file a person.")
    return time, count


def export_columns(table: Table, options: ActivityOptions) -> tuple[int | None, int]:
    """The same for a device's export, which may have no times. Its first numbers are the vertical axis."""
    cells, clocks = _sample(table)
    numeric = [i for i, column in enumerate(cells) if 2 * sum(map(is_numeral, column)) > len(column)]
    choices = (set_column(table, options.count_column, "count_column"), table.find(*COUNT_NAMES), *numeric, 0)
    count = next(column for column in choices if column is not None)
    check_signal(table, [count])
    return next(iter(clocks), None), count


def _sample(table: Table) -> tuple[list[list[str]], list[int]]:
    """Some cells of each column, and the columns that hold clock times."""
    rows = [table.row(index) for index in range(0, len(table), len(table) // _ROWS_TO_JUDGE + 1)]
    cells = [[cell for cell in column if not is_missing(cell)] for column in zip(*rows, strict=True)]
    return cells, [i for i, column in enumerate(cells) if 2 * sum(map(_has_clock, column)) > len(column)]


def read_counts(table: Table, column: int) -> np.ndarray:
    """(rows,) counts; NaN where a cell is empty, negative or no number."""
    counts = table.numbers([column])[:, 0]
    counts[~((counts >= 0) & (counts < _LARGEST))] = np.nan
    broken = np.flatnonzero(counts % 1 > 0)
    # Whole counts below 1000 and a few like 2.284 are how much of Europe writes 2284.
    if not table.decimal_mark and 0 < len(broken) < 0.9 * (counts > 0).sum() and np.nanmax(counts) < 1000:
        cells = table.text(column)
        if all(_THOUSANDS.fullmatch(cells[row]) for row in broken):
            raise InputError(
                f"{table.path}: line {table.lines[broken[0]]}: the point in '{cells[broken[0]]}' may mark "
                "decimals or thousands. Set decimal_mark to point or comma."
            )
    return counts


def _has_clock(cell: str) -> bool:
    return _CLOCK.search(cell) is not None
