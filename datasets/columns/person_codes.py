"""Telling a column of people by its values: a code that repeats, or a running number."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from ..formats.text.headers import name_key
from ..formats.text.numerals import is_missing
from ..formats.text.table import Table
from .measurements import is_known_measure, is_measurement
from .names import words
from .person import identifies
from .site_rules import in_force
from .time import VISIT_NAMES

_ID_WORDS = re.compile(
    r"id|uid|uuid|guid|code|no|nr|num|number|key|identifier|pseudonym|(pat|pt|sub|[a-z])id"
)
# What else has codes that repeat.
_OTHER_WORDS = re.compile(
    r"(site|cent(er|re)|hospital|clinic|ward|unit|country|region|state|city|zip|post(al)?|school|team"
    r"|doctor|physician|nurse|rater|provider|operator|scanner|batch|plate|arm|group|cohort|cluster|fold"
    r"|visit|event|session|trial|task|repeat|instance|wave|round|cycle|epoch|window|segment|beat|lead|channel"
    r"|.*date|time(stamp|point)?|year|month|week|day|night|hour|minute|label|class|type|category|stage|grade"
    r"|icd|dx|diag(nosis)?|drg|drug|atc|procedure|of|count|score|total|file(name)?|path)s?(id|no|code)?"
)
_CODE = re.compile(r"(?=.*\d)(?=.*[^\W\d_]|\d+[-_]\d+$)[\w-]+( \d+)?")
_WHOLE = re.compile(r"\d{1,15}(\.0)?")
# Fractions, limits, times and dates.
_MEASURED = re.compile(
    r"^\d*[.,]\d*[1-9]|^[-<>]|%|\d:\d\d|^\d{1,4}([./-])\d\d?\1\d\d"
    r"|^\d{0,2}[ -]?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ -]?\d\d",
    re.IGNORECASE,
)
_SUMMARIES = ("total", "totals", "sum", "mean", "average")
_MOST_ROWS, _MOST_COLUMNS, _FIRST_ROWS = 20_000, 60, 30


def rows_above_total(table: Table) -> int:
    """How many rows there are, less a last one that sums up the others."""
    return len(table) - (next(filter(None, table.row(len(table) - 1)), "").lower().rstrip(":") in _SUMMARIES)


def repeating_code(table: Table, *, besides: Collection[int | None] = ()) -> int | None:
    """The column whose values each gather a few rows that behave like one person's."""
    if not _may_guess(table):
        return None
    found = {}
    for column, own in _cells(table, _candidates(table, besides), _MOST_ROWS).items():
        name, cells = (table.header or ())[column], np.array(own)
        rows = np.flatnonzero(cells != "")
        codes, first, person = np.unique(cells[rows], return_index=True, return_inverse=True)
        named = _named_like_id(name)
        fewest = np.clip(np.sqrt(len(rows) / 2), 3, 8) if named else 8
        if len(rows) < 0.9 * len(cells) or not fewest <= len(codes) <= 0.9 * len(rows):
            continue
        together = bool(np.count_nonzero(np.diff(person)) < len(codes))
        if all(map(_WHOLE.fullmatch, codes)):
            if not named and not _are_issued(codes[np.argsort(first)].astype(float), together=together):
                continue
            person = np.unique(cells[rows].astype(float), return_inverse=True)[1]
            even = column == 0 and len(codes) >= 20 and np.ptp(np.bincount(person)) == 0
            plain = together and ((named and len(codes) >= 8) or even)
        else:
            coded = all(map(_CODE.fullmatch, codes))
            if not (named or coded or len(codes) >= 20):
                continue
            plain = coded and len(codes) >= 8 and (together or (column == 0 and len(codes) >= 20))
        if plain or _alike_within(table, column, rows, person):
            found[column] = (named, len(codes))
    return max(found, key=found.__getitem__, default=None)


def running_numbers(table: Table, columns: Collection[int]) -> list[int]:
    """Those of `columns` that number the rows: whole numbers, each once, with few gaps between them."""
    found = []
    others = set(range(table.width)) - set(columns)
    candidates = _candidates(table, others) if _may_guess(table) and len(table) >= 10 else []
    distinct = [c for c, top in _cells(table, candidates, _FIRST_ROWS).items() if len(set(top)) == len(top)]
    for column, cells in _cells(table, distinct, len(table)).items():
        if len(set(cells)) < len(cells) or not all(map(_WHOLE.fullmatch, cells)):
            continue
        values, n = np.array(cells, float), len(cells)
        spread, rising = (np.ptp(values) + 1) / n, (np.diff(values) > 0).all()
        if _named_like_id((table.header or ())[column]):
            sure = rising or spread <= 3 or (n >= 30 and values.min() >= 10_000)
        else:
            sure = (n >= 20 and rising and spread <= 3) or (n >= 30 and spread <= 1.5)
        if sure:
            found.append(column)
    return found


def _may_guess(table: Table) -> bool:
    rules = in_force()
    return table.header is not None and len(table) > 2 and not (rules and rules.by_name_only)


def _named_like_id(name: str) -> bool:
    parts = words(name)
    return identifies(name) or (bool(parts) and _ID_WORDS.fullmatch(parts[-1]) is not None) or "id" in parts


def may_name_people(name: str) -> bool:
    """Whether a column's name allows it to tell people apart, as `name`, `mesaid` and `idno` do."""
    key = name_key(name)
    joined = re.fullmatch(r".*(?<!val)(?<!gr)id|id(no|nr|num|number)", key) is not None
    other = any(map(_OTHER_WORDS.fullmatch, words(name))) or key in map(name_key, VISIT_NAMES)
    return identifies(name) or ((joined or _named_like_id(name)) and not other)


def _candidates(table: Table, besides: Collection[int | None]) -> list[int]:
    """The columns whose names and first cells allow them to be ids."""
    top = [table.row(index) for index in range(min(len(table), _FIRST_ROWS))]
    return [
        column
        for column, name in enumerate(table.header or ())
        if column not in besides
        and (column < _MOST_COLUMNS or _named_like_id(name))
        and (is_measurement(name) or _named_like_id(name))
        and name_key(name) not in map(name_key, VISIT_NAMES)
        and not any(map(_OTHER_WORDS.fullmatch, words(name)))
        and not is_known_measure(name)
        and not any(_MEASURED.search(row[column][:80]) for row in top)
    ]


def _cells(table: Table, columns: Sequence[int], most: int) -> dict[int, list[str]]:
    """The first cells of some columns. They are only compared, so their code page does not matter."""
    found: dict[int, list[str]] = {column: [] for column in columns}
    for row in map(table.row, range(min(rows_above_total(table), most) if columns else 0)):
        for column, cells in found.items():
            cells.append("" if is_missing(cell := row[column]) else cell[:80])
    return found


def _are_issued(numbers: np.ndarray, *, together: bool) -> bool:
    """Whether distinct numbers, in the order in which they first appear, seem handed out, not measured."""
    spread = (np.ptp(numbers) + 1) / len(numbers)
    if (np.diff(numbers) > 0).all():
        return True
    if spread <= 1.1 and len(numbers) >= 20:
        return together or numbers.min() <= 1 or numbers.min() >= 100
    return bool(numbers.min() >= 1000 and spread <= 3) or bool(together and numbers.min() >= 10_000)


def _alike_within(table: Table, column: int, rows: np.ndarray, person: np.ndarray) -> bool:
    """Whether rows of one code are much more alike than rows of neighbouring codes.

    A measurement also gathers rows that are alike, but the rows of its next value are nearly the same.
    """
    rng = np.random.default_rng(0)
    order = np.lexsort((rng.random(len(person)), person))  # the file's own order may make rows alike
    same = np.diff(person[order]) == 0
    whole = [table.row(row)[:_MOST_COLUMNS] for row in rows[order].tolist()]
    votes = []
    for other, cells in enumerate(zip(*whole, strict=True)):
        if other == column:
            continue
        levels, ranks = np.unique([cell[:40] for cell in cells], return_inverse=True)
        try:
            numbers = np.array([np.nan if is_missing(v) else float(v.replace(",", ".")) for v in levels])
            values = np.where(np.isfinite(numbers), numbers, np.nan)[ranks]
        except ValueError:
            values = None
        shuffled = rng.permutation(len(cells))
        near, far = (
            (np.diff(ranks[by]) != 0) * 1.0 if values is None else np.abs(np.diff(values[by]))
            for by in (slice(None), shuffled)
        )
        within, across, chance = (own[np.isfinite(own)] for own in (near[same], near[~same], far))
        if len(within) >= 5 and len(across) >= 2 and chance.any():
            stepped = across.mean() > 0.3 * chance.mean() and np.count_nonzero(across) >= min(len(across), 4)
            error = np.append(within, across).std() * np.sqrt(1 / len(within) + 1 / len(across))
            votes.append(stepped and within.mean() < min(0.5 * across.mean(), across.mean() - 3 * error))
    return bool(sum(votes) >= max(1, len(votes) / 5))
