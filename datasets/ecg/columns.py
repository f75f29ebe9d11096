"""Which columns of a table hold the samples, the label, the subject and the time."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ...common.errors import InputError
from ..columns.label import PLAIN_LABEL_NAMES, find_label
from ..columns.names import listed
from ..columns.ownership import kept_column
from ..columns.person import find_person
from ..columns.sheets import usable_label
from ..columns.site_rules import check_signal, check_usable, in_force
from ..columns.time import find_time
from ..discovery import AmbiguousError
from ..formats.text.headers import name_key
from ..formats.text.numerals import is_numeral
from ..formats.text.table import Table
from .labels import label_key
from .shape import BEAT_LENGTH
from .text.waves import FEWEST_SAMPLES

_INDEX = re.compile(r"|unnamed\d+|index|idx|id|row|beat|beatid|x")
_MOST_CLASSES = 20
_ROWS_TO_JUDGE = 500
_FEW_COLUMNS = 16


@dataclass(frozen=True)
class BeatColumns:
    """Positions in a table, from 0; None where it has no such column."""

    samples: list[int]
    label: int | None
    subject: int | None
    time: int | None
    synthetic: int | None


def find_columns(table: Table, label_column: str) -> BeatColumns:
    """Find the columns by their names, or by what they hold. `label_column` is the setting of that name."""
    choice = label_column.lower()
    by_name = choice not in ("auto", "first", "last", "none")
    if by_name:
        check_usable(table.path, [label_column])
    label = table.find(label_column) if by_name else None
    if label is None:
        label = find_label(table) if choice == "auto" else table.find(*PLAIN_LABEL_NAMES)
    synthetic = table.find("synthetic")
    if (subject := kept_column(table)) is None:
        subject = find_person(table, besides=[label], repeating=True)
    # Where samples are lettered like a spreadsheet's columns, T is one of them.
    time = find_time(table, besides=[label, table.find("aa") and table.find("t")])
    rest = [column for column in range(table.width) if column not in (label, subject, time, synthetic)]
    if len(rest) < BEAT_LENGTH:
        raise _wrong_length(table, len(rest))

    step = len(table) // _ROWS_TO_JUDGE + 1
    rows = [table.row(index) for index in range(0, len(table), step)]
    rest = _without_padding(table, rest, rows)
    if len(rest) > BEAT_LENGTH and _is_index(table, rest, rows):
        rest = rest[1:]
    samples = _numbered(table, rest)
    if len(samples) == BEAT_LENGTH and (label is not None or choice == "none" or len(rest) == BEAT_LENGTH):
        rest = samples
    elif label is None and by_name and len(rest) > BEAT_LENGTH:
        raise AmbiguousError(
            f"{table.path}: has no column named '{label_column}'. Set label_column to the name of the "
            "column of labels, or to first or last."
        )
    elif label is None and len(rest) == BEAT_LENGTH + 1 and choice != "none":
        label = {"first": rest[0], "last": rest[-1]}.get(choice)
        if label is None:
            label = _detect_label(table, rest, samples, rows)
        rest.remove(label)
    elif len(samples) == BEAT_LENGTH:
        raise _unknown_names(table, [column for column in rest if column not in samples])
    elif label is None and len(rest) == BEAT_LENGTH and choice != "none":
        _check_not_one_short(table, rest, rows)
    if len(rest) != BEAT_LENGTH:
        raise _wrong_length(table, len(rest))
    if rules := in_force():
        check_usable(
            table.path, filter(rules.is_person, [table.header[c] for c in rest] if table.header else ())
        )
        if choice == "auto" and table.header:
            label = usable_label(table, label)
        check_signal(table, [] if label is None else [label])
    return BeatColumns(_in_order(table, rest), label, subject, time, synthetic)


def _wrong_length(table: Table, count: int) -> InputError:
    if len(table) >= FEWEST_SAMPLES and table.width <= _FEW_COLUMNS:
        return InputError(
            f"{table.path}: is no table of beats, which have {BEAT_LENGTH} samples a row, and none of its "
            "columns looks like a continuous ECG; it may be too short or only noise. If one is, name or "
            "number it in the setting lead, and set rate unless the file has times."
        )
    return InputError(
        f"{table.path}: a row has {count} value{'s' * (count != 1)}, but a beat is one row of {BEAT_LENGTH} "
        f"samples, with or without a label. Resample each beat to {BEAT_LENGTH}, or give a WFDB record."
    )


def _unknown_names(table: Table, columns: list[int]) -> InputError:
    names = listed([(table.header or ())[column] for column in columns], 5)
    return AmbiguousError(
        f"{table.path}: cannot tell whether {names} holds labels. Set label_column to the name of the "
        "column of labels, or to none."
    )


def _without_padding(table: Table, rest: list[int], rows: list[list[str]]) -> list[int]:
    """Drop the empty columns to the left of a table that does not start in a sheet's first column."""
    named = table.header or [""] * table.width
    start = next((i for i, c in enumerate(rest) if named[c] or any(row[c] for row in rows)), 0)
    # The last empty column may be one of labels that only a few rows have.
    return rest[start:] if start and not any(table.text(rest[start - 1])) else rest[max(start - 1, 0) :]


def _is_index(table: Table, rest: list[int], rows: list[list[str]]) -> bool:
    cells = [row[rest[0]] for row in rows]
    distinct = all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)
    spare = len(rest) > BEAT_LENGTH + 1
    if table.header:
        return _INDEX.fullmatch(name_key(table.header[rest[0]])) is not None
    return distinct and (spare or len(cells) > _MOST_CLASSES) and int(cells[0]) <= 1 and _rises(cells)


def _rises(cells: list[str]) -> bool:
    return bool(np.all(np.diff(np.array(cells, np.float64)) > 0))


def _numbered(table: Table, rest: list[int]) -> list[int]:
    """The largest family of columns whose names differ only in a number, such as `t0` to `t139`."""
    if table.header is None:
        return []
    families = {c: re.sub(r"\d+", "0", name_key(table.header[c])) for c in rest}
    largest = Counter(families.values()).most_common(1)[0][0]
    return [column for column in rest if families[column] == largest] if "0" in largest else []


def _in_order(table: Table, samples: list[int]) -> list[int]:
    """Follow the numbers in the names where they count the samples, as after sorting `s1, s10, s100`."""
    names = [re.fullmatch(r"\D*(\d{1,4})", table.header[c]) for c in samples] if table.header else []
    numbered = {int(name[1]): column for name, column in zip(names, samples, strict=False) if name}
    if len(numbered) == BEAT_LENGTH and max(numbered) - min(numbered) == BEAT_LENGTH - 1:
        return [numbered[number] for number in sorted(numbered)]
    return samples


def _label_kind(rows: list[list[str]], column: int) -> str | None:
    """`words` or `integers` if the column could hold labels, going by the rows that hold samples."""
    keys = [label_key(row[column]) for row in rows if is_numeral(row[len(row) // 2])]
    if len(set(keys)) > _MOST_CLASSES:
        return None
    if 2 * sum(not is_numeral(key) for key in keys) > len(keys):
        return "words"
    return "integers" if all(re.fullmatch(r"-?\d{1,2}", key) for key in keys if is_numeral(key)) else None


def _detect_label(table: Table, rest: list[int], samples: list[int], rows: list[list[str]]) -> int:
    if len(samples) == BEAT_LENGTH:
        raise _unknown_names(table, [column for column in rest if column not in samples])
    kinds = {column: _label_kind(rows, column) for column in (rest[0], rest[-1])}
    for kind in ("words", "integers"):
        ends = [column for column in kinds if kinds[column] == kind]
        if len(ends) == 1:
            return ends[0]
        if ends:
            raise AmbiguousError(
                f"{table.path}: both the first and the last column could hold the labels. "
                "Set label_column to first or last."
            )
    raise InputError(
        f"{table.path}: a row has {len(rest)} values, and neither the first nor the last looks like a label. "
        f"If one is, set label_column to first or last; if not, resample each beat to {BEAT_LENGTH} samples."
    )


def _check_not_one_short(table: Table, rest: list[int], rows: list[list[str]]) -> None:
    """Refuse a label and 139 samples, which would pass for a beat without a label."""
    for end, inner, name in ((rest[0], rest[1], "first"), (rest[-1], rest[-2], "last")):
        varies = any(label_key(row[end]) not in ("", "0") for row in rows)
        fractions = any(is_numeral(row[inner]) and "." in label_key(row[inner]) for row in rows)
        if len(rows) > 1 and varies and fractions and _label_kind(rows, end):
            raise InputError(
                f"{table.path}: the {name} column looks like labels, which leaves {BEAT_LENGTH - 1} samples "
                f"a beat, not {BEAT_LENGTH}. Resample the beats, or set label_column to none."
            )
