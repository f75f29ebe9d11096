"""Finding the rows of epochs, and their header, below any other lines and tables."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import islice

from ...columns.person import identifies
from ...columns.time import CLOCK_NAMES
from ...formats.text.delimited import declared_delimiter, find_delimiter, is_comment, split_line
from ...formats.text.headers import name_key
from ...formats.text.lines import TextFile
from ...formats.text.numerals import is_missing, is_numeral
from ...formats.text.table import Table, parse_plain_table

Row = tuple[int, list[str]]

_TIME = re.compile(r"\d:\d\d|^1\d{9}(?:\d{3})?(?:\.\d+)?$")
_VALUE = re.compile(r"[+-]?\d(?:[\d\W]*$|.*\d[:/.-]\d|\d?[ -][a-z]{3}[ -]\d)", re.IGNORECASE)
_SECTION = re.compile(r"[\s\"'=]*-{3,}\s*[^\W\d_].*---")
_TIME_KEYS = frozenset(map(name_key, CLOCK_NAMES))
_LONGEST_PREAMBLE = 5000
_ROWS_TO_JUDGE = 40
_ROWS_ON_END = 3
_HEADER_REACH = 12


def last_section(file: TextFile) -> int:
    """The index of the line after the last title such as `---- Epoch-by-Epoch Data ----`."""
    return max(
        (n for n, line in enumerate(file.lines, 1) if "---" in line and _SECTION.match(line)), default=0
    )


def epoch_table(file: TextFile, names: Collection[str], *, after: int = 0) -> Table:
    """The table of timed rows from the line at index `after` on. `names` are those of a header."""
    lines = [""] * after + file.lines[after:]
    middle = lines[(after + len(lines)) // 2 :]
    sample = [line for line in middle[:: len(middle) // _ROWS_TO_JUDGE + 1] if line.strip()]
    mark = declared_delimiter(file.lines[0]) or file.delimiter or find_delimiter(sample)
    shapes = Counter(_shape(split_line(line, mark)) for line in sample)
    if shapes and (shape := shapes.most_common(1)[0][0]):
        written = ((n, line) for n, line in enumerate(lines) if not is_comment(line))
        split = ((n, _trimmed(split_line(line, mark))) for n, line in written)
        above: list[Row] = []
        run = 0
        for row in islice((row for row in split if row[1]), _LONGEST_PREAMBLE):
            above.append(row)
            run = run + 1 if _shape(row[1]) == shape else 0
            if run == _ROWS_ON_END:
                del above[-run:]
                if len(above) > 1 or (above and _is_entry(above[0][1], shape[0], len(row[1]))):
                    _clear(lines, above, shape[0], set(map(name_key, names)), mark)
                    file = replace(file, delimiter=mark)
                break
    return parse_plain_table(replace(file, lines=lines), names=names)


def _shape(cells: Sequence[str]) -> tuple[int, ...]:
    """The cells that hold a time, if the row has a number as well."""
    times = tuple(column for column, cell in enumerate(cells) if _TIME.search(cell))
    return times if any(map(is_numeral, cells)) else ()


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((column for column, cell in enumerate(cells, 1) if cell), default=0)]


def _is_words(cells: Sequence[str]) -> bool:
    return len(cells) > 1 and not cells[0].endswith(":") and not any(map(_VALUE.match, cells))


def _is_entry(cells: Sequence[str], time: int, width: int) -> bool:
    """Whether a lone line above the epochs says something about the file, such as `Patient,Smith`."""
    return cells[0].endswith(":") or (time == 0 and len(cells) <= width and identifies(cells[0]))


def _is_broken_row(cells: Sequence[str], time: int) -> bool:
    """Whether a line is an epoch that lacks its time or its count, rather than a name and a value."""
    first = cells[0]
    return first[:1].isdigit() or (
        len(cells) > time + 1
        and (_TIME.search(cells[time]) is not None or is_missing(cells[time]))
        and any(map(is_numeral, cells))
    )


def _clear(lines: list[str], above: list[Row], time: int, keys: set[str], mark: str) -> None:
    """Empty the lines `above` the epochs, but for the header and for broken epochs."""
    while above and _is_broken_row(above[-1][1], time):
        above.pop()
    if not above:
        return
    kept = {}
    if (at := _header_at(above, time, keys)) is not None:
        (number, header), *below = above[at:]
        kept = {n: lines[n] for n, cells in below if any(map(is_numeral, cells))} | {number: lines[number]}
        if below and any(header.count(name) > 1 for name in header if name):
            # A name that stands twice goes on in the next line: Activity Counts, Activity Intensity.
            pairs = zip(header, [*below[0][1], *[""] * len(header)], strict=False)
            whole = (f"{name} {rest}".strip() if header.count(name) > 1 else name for name, rest in pairs)
            kept[number] = mark.join(f'"{name}"' for name in whole)
    end = above[-1][0] + 1
    lines[:end] = [kept.get(n, "") for n in range(end)]


def _header_at(above: Sequence[Row], time: int, keys: set[str]) -> int | None:
    """The nearby line of words with most known names, or else the line right above the epochs."""
    known = {
        at: sum(name_key(cell) in keys for cell in cells)
        for at, (_, cells) in reversed(list(enumerate(above))[-_HEADER_REACH:])
        if _is_words(cells)
        and len(cells) > time
        and not (len(cells) == 2 and _is_pair(above, at, time, keys))
    }
    best = max(known, key=known.__getitem__, default=None)
    return best if best is not None and (known[best] or best == len(above) - 1) else None


def _is_pair(above: Sequence[Row], at: int, time: int, keys: set[str]) -> bool:
    """Whether two words below other lines are a name and its value, like `Patient,Smith`."""
    first, second = above[at][1]
    if name_key(second) in keys or (time == 0 and name_key(first) in _TIME_KEYS):
        return False
    return identifies(first) or (
        at > 0 and len(above[at - 1][1]) == 2 and above[at - 1][0] == above[at][0] - 1
    )
