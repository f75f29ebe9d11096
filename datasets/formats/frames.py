"""A pandas DataFrame as the lines of a table file. Only whoever has one needs pandas."""

import datetime as dt
import sys
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np

from ...common.errors import InputError
from ..in_memory import Held, hold
from ..records import Records
from .limits import check_columns, check_lines
from .workbook import tab_line

if TYPE_CHECKING:
    from pandas import DataFrame

Input: TypeAlias = "Path | str | DataFrame | Records"
Inputs: TypeAlias = "Input | Sequence[Input]"


def readable(inputs: Inputs) -> list[Path | Records]:
    """One or more inputs. A DataFrame becomes a path that readers can open within `in_memory.holding`."""
    many = isinstance(inputs, Iterable) and not (isinstance(inputs, str | np.ndarray) or _is_frame(inputs))
    several: list[Any] = list(cast(Iterable[Any], inputs)) if many else [inputs]
    if not several:
        raise InputError("No input was given.")
    found: list[Path | Records] = []
    for number, own in enumerate(several, 1):
        if _is_frame(own):
            path = Path("<DataFrame>" if len(several) == 1 else f"<DataFrame {number}>")
            hold(path, _held(path, own))
            found.append(path)
        elif isinstance(own, str | PathLike | Records):
            found.append(own if isinstance(own, Records) else Path(own))
        else:
            raise InputError(
                f"An input is of type {type(own).__name__}. Give a path, a DataFrame or Records."
            )
    return found


def _is_frame(value: object) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def _held(path: Path, frame: Any) -> Held:
    """Named levels of the index come first. Columns that pandas has only numbered give no header."""
    if frame.empty:
        raise InputError(f"{path}: is empty.")
    names = [_name(name) for name in frame.columns]
    levels = [n for n, name in enumerate(frame.index.names) if name is not None and _name(name) not in names]
    check_columns(path, len(levels) + len(names), rows=len(frame) + 1)
    check_lines(path, len(frame))
    index = [frame.index.get_level_values(level).to_series() for level in levels]
    columns = [_cells(column) for column in (*index, *(frame.iloc[:, n] for n in range(len(names))))]
    # A reader passes over an empty line, after which `row` would no longer be the place in the frame.
    lines = [tab_line(row if any(row) else ["NA"] * len(row)) for row in zip(*columns, strict=True)]
    if not levels and list(frame.columns) == list(range(len(names))):
        return Held(lines, named_columns=0)
    header = [*(_name(frame.index.names[level]) for level in levels), *names]
    return Held([tab_line(header), *lines], named_columns=len(header))


def _name(label: Any) -> str:
    return " ".join(filter(None, map(_text, label))) if isinstance(label, tuple) else _text(label)


def _cells(column: Any) -> list[str]:
    gaps = column.isna().tolist()
    cells = ["" if gap else _text(value) for value, gap in zip(column.array, gaps, strict=True)]
    if column.dtype.kind == "M" and all(cell.endswith(" 00:00:00") for cell in cells if cell):
        return [cell.partition(" ")[0] for cell in cells]
    return cells


def _text(value: Any) -> str:
    match value:
        case float() | np.floating():
            return str(value).removesuffix(".0")
        case dt.timedelta():
            return repr(value.total_seconds())
        case bytes():
            return _text(value.decode(errors="replace"))
        case _:
            text = str(value).replace("\0", "")
            return " ".join(text.split()) if "\n" in text or "\r" in text else text.strip()
