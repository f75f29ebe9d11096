"""An activity file as a table, and which of its columns hold the times and the counts."""

import re
from itertools import groupby

import numpy as np

from ...common.errors import InputError
from .. import remarks
from ..columns.measurements import is_measurement
from ..columns.names import column_at, lacks, listed, set_column
from ..columns.ownership import kept_column
from ..columns.person import find_other_person, find_person, several_people
from ..columns.person_codes import may_name_people
from ..columns.site_rules import check_signal, usable
from ..columns.time import CLOCK_NAMES, find_time
from ..formats.text.numerals import is_missing, is_numeral
from ..formats.text.table import Table
from .options import ActivityOptions
from .quantities import count_columns, other_quantity

# An offset such as +01:00 is no time of day.
_CLOCK = re.compile(r"(?<![\d:+-])\d\d?:\d\d|\d\d[-:]?\d\d:\d\d")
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

    count = _find_counts(table, options, cells, time, first=False)
    _check(table, count, time)
    return time, count


def export_columns(table: Table, options: ActivityOptions) -> tuple[int | None, int]:
    """The same for a device's export, which may have no times. Unnamed, its first numbers are the counts."""
    cells, clocks = _sample(table)
    time = column_at(table, options.time_column)
    if time not in clocks:
        time = next(iter(clocks), None)
    count = _find_counts(table, options, cells, time, first=table.header is None)
    _check(table, count, time)
    return time, count


def clock_columns(table: Table) -> list[int]:
    """The columns that hold times of day."""
    return _sample(table)[1]


def column_name(table: Table, column: int) -> str:
    """A column's name, or its number from 1."""
    return (table.header and table.header[column]) or f"column {column + 1}"


def _find_counts(
    table: Table, options: ActivityOptions, cells: list[list[str]], time: int | None, *, first: bool
) -> int:
    if (count := set_column(table, options.count_column, "count_column")) is not None:
        name = column_name(table, count)
        if (what := other_quantity(name)) and options.count_column.isdecimal():
            reason = f"its column {count + 1} is '{name[:40]}', which holds {what}, not counts."
            remarks.warn(table.path, f"{reason} If that is meant, set count_column to its name.")
        return count
    if len(named := count_columns(table.header or ())) > 1:
        raise InputError(
            f"{table.path}: several columns are named '{column_name(table, named[0])[:40]}'. "
            f"Set count_column to {' or '.join(str(column + 1) for column in named[:8])}."
        )
    if named:
        return named[0]
    numeric = [
        i
        for i, column in enumerate(cells)
        if i != time
        and 2 * sum(map(is_numeral, column)) > len(column)
        and (table.header is None or (is_measurement(table.header[i]) and usable(table.header[i])))
    ]
    if not numeric or (len(numeric) > 1 and not first):
        raise lacks(table, "column that is clearly the counts", "Set count_column")
    if what := other_quantity(name := column_name(table, numeric[0])):
        raise InputError(
            f"{table.path}: its column '{name[:40]}' holds {what}, not activity counts. Export the counts, "
            "or set count_column to use it all the same."
        )
    remarks.chose(table.path, note=f"counts guessed: the {'first' if first else 'only'} column of numbers")
    return numeric[0]


def _check(table: Table, count: int, time: int | None) -> None:
    check_signal(table, [count], time=time)
    person = kept_column(table, needed=False)
    other = find_other_person(table, besides=(count, time), repeating=False)
    # One recording lies in one study, so a study id that changes is the person's.
    study = table.find("study id", "study no", "study number", "study code")
    for column in (find_person(table), other, study) if person is None else (person,):
        if column not in (count, time) and (people := several_people(table, column, rows_each=10)):
            raise InputError(
                f"{table.path}: holds several people ({listed(people, 3)}). Save one file a person."
            )
    for column, name in enumerate(table.header or () if person is None else ()):
        if (
            column not in (count, time)
            and may_name_people(name)
            and (people := _one_after_another(table, column))
        ):
            remarks.warn(
                table.path,
                f"'{name[:40]}' changes within the file ({listed(people, 3)}), yet all its rows count as one "
                "person's. If these are several people, save one file a person.",
            )


def _one_after_another(table: Table, column: int) -> list[str]:
    """A column's values, if there are several and each fills one long stretch of rows."""
    runs = [cell for cell, _ in groupby(filter(None, table.cells(column)))]
    runs = [cell for cell, _ in groupby(cell for cell in runs if not is_missing(cell))]
    return runs if 1 < len(runs) == len(set(runs)) < len(table) / 10 else []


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
