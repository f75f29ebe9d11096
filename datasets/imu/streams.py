"""One sensor's rows, where a file holds those of several sensors or devices."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from ...common.errors import InputError
from .. import remarks
from ..columns.names import column_at, listed
from ..columns.person import find_sure_person
from ..columns.site_rules import check_signal
from ..discovery import AmbiguousError
from ..formats.text.headers import name_key
from ..formats.text.numerals import is_missing, is_numeral
from ..formats.text.table import Table
from .columns import column_name
from .ticks import median
from .units import quantity_in

_SOURCE = re.compile(
    r"(sensor|device|imu|node|tracker|watch|unit)(name|id|type|no|nr|number|index|address|mac|serial"
    r"|location|position)?|mac(address)?|serial(number|no)?|placement|wrist|limb|body(part|location)"
)
_MOST_SOURCES, _FEWEST_ROWS = 32, 5
_ROWS_TO_JUDGE = 200


def kept_rows(table: Table, choices: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """(n,) the rows that `keep_rows` chooses, and the values that chose them.

    A choice does not bear on a file without its column.
    """
    kept, values = np.ones(len(table), bool), []
    for name, _, value in (choice.partition("=") for choice in choices):
        if (column := column_at(table, name.strip())) is None:
            continue
        check_signal(table, [column])
        cells = table.text(column)
        kept &= np.array([cell.strip().casefold() == value.strip().casefold() for cell in cells])
        if not kept.any():
            raise InputError(
                f"{table.path}: has no row with '{value}' in the column '{name}', which holds "
                f"{listed(sorted(set(cells)))}. Check keep_rows."
            )
        remarks.chose(table.path, note=f"only the rows with {name}={value}")
        values.append(value)
    return np.flatnonzero(kept), values


def check_one_stream(
    table: Table, rows: np.ndarray, values: np.ndarray, used: Collection[int | None]
) -> None:
    """Stop if a column shows, by its name or by its values, that the rows come from several sensors.

    Args:
        rows: (n,) the rows that are read.
        values: (n, axes) their samples, all finite.
        used: The columns of the time and the axes.
    """
    if others := [column for column in range(table.width) if column not in used]:
        # The first rows show sensors that take turns; rows from all over, those that follow each other.
        some = {*rows[:_ROWS_TO_JUDGE], *rows[:: len(rows) // _ROWS_TO_JUDGE + 1]}
        sample, person = [table.row(row) for row in some], find_sure_person(table)
        for column in others:
            if 1 < len({cells[column] for cells in sample}) <= _MOST_SOURCES:
                _check_column(table, column, rows, values, person=column == person)
    if len(values) > _ROWS_TO_JUDGE:
        next_row, next_but_one = (_usual_change(values, lag) for lag in (1, 2))
        if next_but_one < next_row / 3:
            remarks.warn(
                table.path,
                "its rows alternate between two signals, as if two sensors took turns. If so, save each "
                "sensor in a file of its own, or add a column that names it and set keep_rows.",
            )


def _usual_change(values: np.ndarray, lag: int) -> float:
    changes = np.zeros(len(values) - lag)
    for axis in values.T:
        changes += np.abs(axis[lag:] - axis[:-lag])
    return median(changes)


def _check_column(table: Table, column: int, rows: np.ndarray, values: np.ndarray, *, person: bool) -> None:
    name, cells = column_name(table, column), np.array([table.row(row)[column] for row in rows])
    counts = Counter(cell for cell in cells.tolist() if not is_missing(cell))
    if len(counts) < 2:
        return
    found = f"{table.path}: the column '{name}' holds {listed(sorted(counts))}"
    if person:
        raise AmbiguousError(f"{found}, which are several people. Save each trial in a file of its own.")
    named = _SOURCE.fullmatch(name_key(name)) or len(set(map(quantity_in, counts)) - {""}) > 1
    if named or _tells_apart(cells, counts, values):
        example = next((cell for cell in sorted(counts) if "gyr" in cell.lower()), min(counts))
        raise AmbiguousError(
            f"{found}, so the rows come from several sensors. Choose one with keep_rows, as in "
            f'--set "keep_rows={name}={example[:40]}".'
        )


def _tells_apart(cells: np.ndarray, counts: Counter[str], values: np.ndarray) -> bool:
    """Whether the values take turns row by row, or the rows of each make a smoother signal than all do."""
    if (second := counts.most_common(2)[1][1]) < _FEWEST_ROWS:
        return False
    if np.mean(cells[1:] != cells[:-1]) > 0.9 and not any(map(is_numeral, counts)):
        return True
    order = np.argsort(cells, kind="stable")
    apart = np.diff(values[order], axis=0)[cells[order][1:] == cells[order][:-1]]
    # A rare value may only mark the jolts of one signal, so it must explain nearly all the jumps.
    share = 0.5 if second > len(cells) / (2 * _MOST_SOURCES) else 0.05
    return bool(len(apart) and np.square(apart).mean() < share * np.square(np.diff(values, axis=0)).mean())
