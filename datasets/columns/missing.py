"""Codes such as 999 that stand for no value: those that a setting names, and those that look like one."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..formats.text.numerals import is_numeral, to_number
from .measurements import is_never_zero

# Measurements hit the short codes by chance, so those need more to show for them.
_SHORT = (9, 77, 88, 97, 98, 99)
_LONG = (99.9, 99.99, 555, 666, 777, 888, 996, 997, 998, 999, 999.9, 999.99, 7777, 8888, 9998, 9999, 9999.9)
_HIGH = (*_SHORT, *_LONG, 88888, 99999, 999999, 9999999)
_LOW = (-1, -2, -3, -7, -8, -9, -66, -9.9, *(-code for code in _HIGH[1:]))
_CODES = np.sort([*_HIGH, *_LOW])


def suspect_codes(name: str, values: np.ndarray) -> dict[float, int]:
    """The numbers in a column that seem to mean no value, and how often each stands there."""
    known = values[np.isfinite(values)]
    coded = _CODES[_CODES.searchsorted(known).clip(max=len(_CODES) - 1)] == known
    counts, rest = Counter(known[coded].tolist()), known[~coded]
    found = {}
    # From the inside out, so that a 9 which proves to be a value shields a 99 no more than others do.
    for code in sorted(counts, key=lambda code: (abs(code), code < 0)):
        if _stands_apart(code, counts[code], rest):
            found[code] = counts[code]
        else:
            rest = np.append(rest, np.full(counts[code], code))
    if _zero_is_code(name, rest):
        found[0.0] = int((rest == 0).sum())
    return found


def _stands_apart(code: float, count: int, rest: np.ndarray) -> bool:
    levels = np.unique(rest)
    if len(levels) < 2:
        return count >= 5 and (code >= 999 or code <= -9)
    low, high = levels[0], levels[-1]
    span, gap = high - low, max(code - high, low - code)
    if len(rest) < 10:
        return len(rest) >= 3 and abs(code) >= 99 and gap > 5 * span and abs(code) > 5 * abs(levels).max()
    # How many values one would expect at the code, from the ten that are nearest to it.
    reach = np.partition(np.abs(rest - code), 9)[9]
    step = float(np.diff(levels).min())
    heaped = count >= 3 and count >= 3 + 50 * step / reach
    if code < 0 <= low:
        # -1, 0, 1, 2 is a scale, and a difference may just dip below zero.
        return code <= -7 or (count >= 3 and (low >= 5 or (low > 0 and len(levels) > 10)))
    if code in _SHORT:
        # Ages and percentages end near 99.
        return gap > 2 * span or (heaped and gap >= max(0.3 * span, 4 * step) and count >= 0.02 * len(rest))
    if code > 0 or code <= -9:
        return gap > 1.5 * span or (heaped and (gap > 0.3 * span or (abs(code) >= 999 and count >= 8)))
    return False


def _zero_is_code(name: str, values: np.ndarray) -> bool:
    """Steps and doses are often truly 0, but then their other values reach down towards it."""
    zeros, rest = int((values == 0).sum()), values[values != 0]
    if not zeros or (rest < 0).any():
        return False
    if not len(rest):
        return zeros >= 20 and is_never_zero(name)
    levels, middle = len(np.unique(rest)), np.median(rest)
    if is_never_zero(name):
        return bool(levels >= 5 and rest.min() > 0.1 * middle and middle > 3)
    return bool(
        zeros >= 3 and levels >= 20 and middle >= 10 and rest.min() > max(0.3 * middle, 2 * rest.std())
    )


def suspect_labels(classes: Sequence[str]) -> list[str]:
    """The class names that seem to mean no label, as 9 does beside 0 and 1."""
    numbers = {name: to_number(name) for name in classes if is_numeral(name)}
    codes = [name for name, value in numbers.items() if value in (*_HIGH, *_LOW)]
    rest = [value for name, value in numbers.items() if name not in codes]
    if len(classes) - len(codes) < 2:
        return [name for name in codes if abs(numbers[name]) >= 99 or numbers[name] == -9]
    return [name for name in codes if all(abs(numbers[name] - value) > 3 for value in rest)]
