"""Running medians, maxima and sums as `scipy.ndimage` gives them, without the cost of importing it."""

import numpy as np


def stretches(values: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """(starts, length) of (n,) values. Beyond each end, its value is repeated."""
    if len(values) < length:
        return values.take(starts[:, None] + np.arange(length), mode="clip")
    inside = np.minimum(np.maximum(starts, 0), len(values) - length)
    rows = _windows(values, length)[inside]
    if len(ends := (inside != starts).nonzero()[0]):
        rows[ends] = values.take(starts[ends, None] + np.arange(length), mode="clip")
    return np.asarray(rows)


def running_median(values: np.ndarray, count: int) -> np.ndarray:
    """Of an odd `count` of (n,) values, which are mirrored at their ends."""
    half = count // 2
    if len(values) > half:
        padded = np.concatenate([values[half:0:-1], values, values[-2 : -half - 2 : -1]])
    else:
        padded = np.pad(values, half, mode="reflect")
    windows = _windows(padded, count).copy()
    windows.sort()
    return windows[:, half]


def running_max(values: np.ndarray, count: int) -> np.ndarray:
    """Of `count` of (n,) values."""
    found, covered = _padded(values, count), 1
    while covered < count:
        step = min(covered, count - covered)
        found, covered = np.maximum(found[:-step], found[step:]), covered + step
    return found


def running_sum(values: np.ndarray, count: int) -> np.ndarray:
    """Of `count` of (n,) values. A large one spoils no sum that it is not in, as a cumulative sum would."""
    found = padded = _padded(values, count)
    covered = 1
    for bit in f"{count:b}"[1:]:
        found, covered = found[:-covered] + found[covered:], 2 * covered
        if bit == "1":
            found = found[:-1]
            found += padded[covered:]
            covered += 1
    return found


def marked_between(marked: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """How many of (n,) are true from each start up to its stop. It is quick where few are."""
    places = np.flatnonzero(marked)
    return np.asarray(np.searchsorted(places, stops) - np.searchsorted(places, starts))


def _padded(values: np.ndarray, count: int) -> np.ndarray:
    before, after = count // 2, (count - 1) // 2
    if len(values) < before:
        return np.pad(values, (before, after), mode="symmetric")
    return np.concatenate([values[:before][::-1], values, values[::-1][:after]])


def _windows(values: np.ndarray, length: int) -> np.ndarray:
    """`sliding_window_view`, whose checks take longer than the work that is done here."""
    values = np.ascontiguousarray(values)
    return np.ndarray((len(values) - length + 1, length), values.dtype, values, 0, (values.itemsize,) * 2)
