"""Lines into cells: the delimiter, quotes and comments."""

import contextlib
import csv
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ..limits import MAX_COLUMNS, check_columns
from .numerals import is_numeral

WHITESPACE = " "

_COMMENT = re.compile(r"\s*(?:#(?!N/A|NUM!|VALUE!|DIV/0!|REF!|NAME\?)|%|//)")
_NUMBERED = re.compile(r"#\d")
_DECLARED = re.compile(r'"?sep=(\\t|.)"?[,;\t ]*', re.IGNORECASE)
_ONE_DECIMAL = re.compile(r"[+-]?\d+(?:,\d+)?")
_OPEN_CELL = re.compile(r'(?<![^,;\t| ])"(?:[^"]|"")*+$')
_QUOTED = re.compile(r'"[^"]*+"')
_TOP_LINES = 10
_SAMPLE_LINES = 200
_LINES_IN_A_CELL = 50


def is_comment(line: str) -> bool:
    """Whether a line starts with `#`, `%` or `//`."""
    return _COMMENT.match(line) is not None


def _comment_test(lines: Sequence[str]) -> Callable[[str], bool]:
    """`is_comment`, unless the rows begin with ids such as `#12`."""
    sample = [line for line in _sample(lines) if line.strip()]
    if 2 * sum(_NUMBERED.match(line) is not None for line in sample) <= len(sample):
        return is_comment
    return lambda line: is_comment(line) and not _NUMBERED.match(line)


def _sample(lines: Sequence[str]) -> list[str]:
    return [*lines[:_TOP_LINES], *lines[_TOP_LINES :: len(lines) // _SAMPLE_LINES + 1]]


def declared_delimiter(line: str) -> str | None:
    """The delimiter that Excel's `sep=;` line names."""
    match = _DECLARED.fullmatch(line)
    return match[1].replace("\\t", "\t") if match else None


def check_width(path: Path, lines: Sequence[str]) -> None:
    """Refuse too many columns by counting delimiters, before any line is split."""
    if max(map(len, lines), default=0) < MAX_COLUMNS:
        return
    wide = 0
    for line in (_QUOTED.sub("q", line) for line in lines if len(line) >= MAX_COLUMNS):
        marks = max(line.count(mark) for mark in "\t;|,")
        cells = marks + 1 if marks else len(line.split())
        wide += cells > MAX_COLUMNS
        check_columns(path, cells, rows=wide)


def find_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that splits most lines. One column gives a tab, which leaves its lines whole."""
    sample = _sample(list(_whole_rows(lines)))

    def splits(delimiter: str) -> bool:
        split = sum(len(split_line(line, delimiter)) > 1 for line in sample)
        # One title above one row must not outvote it, and one title must not outvote one column.
        return 2 * split > len(sample) or (split > 0 and len(split_line(sample[-1], delimiter)) > 8)

    for delimiter in "\t;|":
        if splits(delimiter) and not _only_in_a_text_column(sample, delimiter):
            return delimiter
    spaced = sum(len(words) > 1 and _are_comma_decimals(words) for words in map(str.split, sample))
    if 2 * spaced >= len(sample) > 0:
        return WHITESPACE
    if (
        len(sample) > 1
        and "," not in sample[0]
        and all(_ONE_DECIMAL.fullmatch(s.strip()) for s in sample[1:])
    ):
        return "\t"
    return next((delimiter for delimiter in (",", WHITESPACE) if splits(delimiter)), "\t")


def _whole_rows(lines: Sequence[str]) -> Iterator[str]:
    """The lines that hold anything, with those of one quoted cell joined, whatever the delimiter is."""
    end, commented = 0, _comment_test(lines)
    for start, line in enumerate(lines):
        if start < end or not line.strip() or commented(line):
            continue
        if line.count('"') % 2 and _OPEN_CELL.search(line):
            below = enumerate(lines[start + 1 : start + _LINES_IN_A_CELL], start + 2)
            end = next((after for after, text in below if text.count('"') % 2), start + 1)
            line = " ".join(lines[start:end])
        yield line


def _are_comma_decimals(words: Sequence[str]) -> bool:
    numerals = [word for word in words[:20] if word.count(",") <= 1 and is_numeral(word)]
    return 2 * len(numerals) > len(words[:20]) and any("," in word for word in numerals)


def _only_in_a_text_column(sample: Sequence[str], delimiter: str) -> bool:
    """Whether a rival splits the lines better than `delimiter`, or commas more than decimals explain."""
    widths = {mark: np.array([len(split_line(line, mark)) for line in sample]) for mark in "\t;|,"}
    own = widths.pop(delimiter)
    split = own > 1

    def is_better(rival: np.ndarray) -> bool:
        usual = np.bincount(rival).argmax()
        alike = (rival == usual) & (usual > 1)
        as_good = rival[split].min() > 1 and alike[split].sum() >= np.bincount(own[split]).max()
        return bool(as_good and alike[~split].any() and alike.mean() > 0.5)

    return any(map(is_better, widths.values())) or bool(widths[","][split].min() > 4 * own.max() + 8)


def split_line(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of one line."""
    if '"' in line and line.count('"') % 2 == 0:
        try:
            text = line.strip() if delimiter == WHITESPACE else line
            return [
                cell.strip() for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
            ]
        except csv.Error:
            pass
    return line.split() if delimiter == WHITESPACE else list(map(str.strip, line.split(delimiter)))


def split_rows(lines: Sequence[str], delimiter: str) -> Iterator[tuple[int, list[str], bool]]:
    """Yield the line number, the cells and whether it is a comment, for each row that holds anything."""
    index, commented = 0, _comment_test(lines)
    while index < len(lines):
        line, used = lines[index], 1
        comment = commented(line)
        cells = split_line(line.lstrip(" \t#%/") if comment else line, delimiter)
        if not comment and line.count('"') % 2:
            following = (f"{text}\n" for text in lines[index : index + _LINES_IN_A_CELL])
            reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True, strict=True)
            # A quote that is never closed is an ordinary character.
            with contextlib.suppress(csv.Error):
                cells, used = [cell.strip() for cell in next(reader)], reader.line_num
        if any(cells):
            yield index + 1, cells, comment
        index += used
