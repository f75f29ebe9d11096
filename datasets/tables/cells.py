"""The numbers in a table's cells, as laboratories and clinics write them."""

import re
from collections.abc import Callable, Collection, Sequence

import numpy as np

from ..columns.classes import class_name
from ..columns.missing import suspect_codes
from ..columns.names import as_setting, listed
from ..columns.person_codes import rows_above_total
from ..formats.text.numerals import decimal_mark, is_missing, is_numeral, to_number
from ..formats.text.table import Table
from ..records import Skipped
from ..remarks import chose, warn

_MARKED = re.compile(r"(?P<bound>[<>\u2264\u2265\uff1c\uff1e]?)=?\s*(?P<number>[^\s%]+)\s*(?P<percent>%?)")
_BELOW = "<\u2264\uff1c"
_RANGE = re.compile(r"\d[\d.,]*\s*%?\s*(-|\u2013|to)\s*<?\d.*|\d+\+")


def read_numbers(
    table: Table,
    names: Sequence[str],
    columns: Sequence[int],
    *,
    may_be_text: bool = True,
    codes: Sequence[Collection[str]] = (),
    basic: bool = False,
    plausible: Callable[[int, float], bool] = lambda column, value: True,
) -> tuple[np.ndarray, list[int], list[Skipped]]:
    """(rows, columns) values, the columns that hold more words than numbers, and a note of stray words.

    Args:
        codes: For each of `columns`, what stands for no value, as `class_name` spells it.
        basic: `<5` and `55%` are words.
        plausible: Whether a value of a column will be kept, and so is worth a warning if it seems a code.
    """
    values = table.numbers(columns)
    codes = codes or [()] * len(columns)
    strays: dict[int, dict[int, str]] = {}
    with np.errstate(over="ignore"):
        values[np.isinf(values.astype(np.float32))] = np.nan
    missing = np.isnan(values)
    for row in np.flatnonzero(missing.any(axis=1)).tolist():
        cells = table.row(row)
        for i in np.flatnonzero(missing[row]).tolist():
            if not is_missing(cell := cells[columns[i]]) and not (codes[i] and class_name(cell) in codes[i]):
                strays.setdefault(i, {})[row] = cell
    texts, notes = [], []
    for i, odd in sorted(strays.items()):
        name = names[columns[i]]
        marked = {} if basic else _marked(table, odd, values[:, i])
        odd = {row: cell for row, cell in odd.items() if row not in marked}
        if may_be_text and len(odd) > (~missing[:, i]).sum() + len(marked):
            texts.append(columns[i])
            continue
        _say_marked(table, name, [strays[i][row] for row in marked], values[~missing[:, i], i])
        values[list(marked), i] = list(marked.values())
        if odd:
            (row, cell), more = next(iter(odd.items())), f", like {len(odd) - 1} more cells" * (len(odd) > 1)
            reason = f"line {table.lines[row]}: '{cell[:40]}' in '{name}' is not a number"
            notes.append(Skipped(str(table.path), f"{reason} and counts as missing{more}."))
    for i, own in enumerate(codes):
        if own:
            values[np.isin(values[:, i], [to_number(code) for code in own]), i] = np.nan
    end = rows_above_total(table)
    numeric = {names[c]: values[:end, i] for i, c in enumerate(columns) if c not in texts}
    places = {name: place for place, name in reversed([*enumerate(names)])}
    _warn_of_codes(table, numeric, lambda name, code: plausible(places[name], code))
    return values, texts, notes


def _marked(table: Table, cells: dict[int, str], plain: np.ndarray) -> dict[int, float]:
    """By row, the values of cells such as `<0.5` and `55%`; none if they are bands such as `<40`, `40-60`."""
    matches = {row: _MARKED.fullmatch(cell) for row, cell in cells.items() if len(cell) < 40}
    found = {
        r: m for r, m in matches.items() if m and (m["bound"] or m["percent"]) and is_numeral(m["number"])
    }
    if np.isnan(plain).all() and all(match["bound"] for match in found.values()):
        directions = {match["bound"] in _BELOW for match in found.values()}
        if len(directions) > 1 or len(found) < len(cells):
            return {}
    if sum(_RANGE.fullmatch(cell[:40]) is not None for cell in cells.values()) > np.isfinite(
        plain
    ).sum() + sum(not match["bound"] for match in found.values()):
        return {}
    numbers = [match["number"] for match in found.values()]
    mark = table.decimal_mark or decimal_mark(numbers)
    if mark is None and any("," in number for number in numbers):
        if table.delimiter != ";":  # 1,234 may be either, so it is reported as no number
            found = {row: match for row, match in found.items() if "," not in match["number"]}
        mark = "," if table.delimiter == ";" else "."
    values = {row: to_number(match["number"], mark or ".") for row, match in found.items()}
    return {row: value for row, value in values.items() if abs(value) < 1e38}


def _say_marked(table: Table, name: str, cells: Sequence[str], plain: np.ndarray) -> None:
    if any(not cell[0].isdigit() and cell[0] not in "+-.," for cell in cells):
        chose(table.path, note=f"in '{name}', a value beyond a limit counts as the limit: <5 as 5")
    if percents := [cell for cell in cells if cell.endswith("%")]:
        chose(table.path, note=f"in '{name}', the sign % is dropped: 55% counts as 55")
        large = sum(to_number(cell.rstrip("% ")) > 2 for cell in percents)
        if len(plain) and 0 < np.median(plain) <= 1 and 2 * large > len(percents):
            warn(
                table.path,
                f"'{name}' holds both percentages, such as {percents[0]}, and numbers up to 1, which may be "
                "fractions. Write them all in one way.",
            )


def _warn_of_codes(table: Table, columns: dict[str, np.ndarray], kept: Callable[[str, float], bool]) -> None:
    found: dict[float, list[str]] = {}
    for name, values in columns.items():
        for code in suspect_codes(name, values):
            if kept(name, code):
                found.setdefault(code, []).append(name)
    if not found:
        return
    where, setting = [], []
    for code, names in found.items():
        where.append(f"{code:.10g} in {listed(names)}")
        doubted = set(names)
        elsewhere = any((values == code).any() for name, values in columns.items() if name not in doubted)
        # The label is not among `columns`, and a short code may be one of its classes.
        own = elsewhere or -9 < code < 99
        setting += [f"{name}={code:.10g}" for name in names] if own else [f"{code:.10g}"]
    warn(
        table.path,
        f"{' and '.join(where)} may stand for no value, but is read as a number. If it does, use "
        f"{as_setting('missing', setting)}.",
    )
