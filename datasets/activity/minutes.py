"""Counts of any epoch length as counts a minute."""

from pathlib import Path

import numpy as np

from ...common.errors import InputError

_LONGEST_EPOCH = 3600
# So many equal steps are another epoch length; fewer are gaps.
_STEADY_STEPS = 30
_LEAST_SECONDS = 30


def to_minutes(path: Path, seconds: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(m,) the measured minutes since 1970, rising, and (m,) their counts.

    Args:
        seconds: (n,) the start of each epoch on the local clock, in the file's order.
        counts: (n,) each epoch's count, or NaN.
    """
    epoch = _epoch(path, seconds)
    if epoch % 60 == 0 and np.diff(np.unique(seconds)).min() > 50:
        # Whole minutes stay whole, wherever in the minute the device's clock ticks.
        seconds = np.round((seconds - seconds.min() % 60) / 60) * 60
    starts, counts = _without_repeats(path, seconds, counts, epoch)
    lengths = _lengths(starts, epoch)
    known = np.isfinite(counts)
    starts, lengths, counts = starts[known], lengths[known], counts[known]

    first = (starts // 60).astype(np.int64)
    touched = np.ceil((starts + lengths) / 60).astype(np.int64) - first
    row = np.repeat(np.arange(len(starts)), touched)
    minute = first[row] + np.arange(len(row)) - (np.cumsum(touched) - touched)[row]
    overlap = np.minimum((starts + lengths)[row], minute * 60 + 60) - np.maximum(starts[row], minute * 60)
    minutes, index = np.unique(minute, return_inverse=True)
    covered = np.bincount(index, overlap)
    totals = np.bincount(index, counts[row] * (overlap / lengths[row]))
    enough = covered >= _LEAST_SECONDS
    return minutes[enough], totals[enough] * (60 / covered[enough])


def not_worn(minutes: np.ndarray, counts: np.ndarray, shortest: int) -> np.ndarray:
    """(m,) mask of the runs of at least `shortest` zero minutes. A gap of over an hour ends a run."""
    zero = counts == 0
    run = np.cumsum(~zero | (np.diff(minutes, prepend=minutes[:1]) > 61))
    return zero & (np.bincount(run, zero)[run] >= shortest) & (shortest > 0)


def _epoch(path: Path, seconds: np.ndarray) -> float:
    steps = np.round(np.diff(np.unique(seconds)))
    steps = np.where(np.abs((steps + 30) % 60 - 30) <= 2 * (steps > 30), np.round(steps / 60) * 60, steps)
    if not len(steps):
        raise InputError(f"{path}: its times do not advance. Check time_column.")
    lengths, often = np.unique(steps, return_counts=True)
    epoch = float(lengths[often.argmax()])
    if not 1 <= epoch <= _LONGEST_EPOCH:
        apart = f"{epoch:g} s" if epoch else "under a second"
        raise InputError(
            f"{path}: its rows are {apart} apart. Export counts for epochs of a second to an hour, "
            "or check time_column."
        )
    return epoch


def _without_repeats(
    path: Path, seconds: np.ndarray, counts: np.ndarray, epoch: float
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct stamps, each with the mean of its counts, as for the hour that the clock repeats."""
    starts, index = np.unique(seconds, return_inverse=True)
    known = np.isfinite(counts)
    with np.errstate(invalid="ignore"):
        means = np.bincount(index, np.where(known, counts, 0)) / np.bincount(index, known)
    rows = int(np.median(np.bincount(index)))
    moving = means[index] > 0
    if rows > 1 and 2 * (known & moving & ~np.isclose(counts, means[index])).sum() > moving.sum():
        if epoch != 60 or 60 % rows or (np.diff(seconds) != 0).sum() > 1.5 * len(starts):
            raise InputError(
                f"{path}: most times stand {rows} times with different counts. "
                "Save one file a person, with 24-hour times to the second."
            )
        means *= rows  # a spreadsheet has dropped the seconds of shorter epochs
    return starts, means


def _lengths(starts: np.ndarray, epoch: float) -> np.ndarray:
    """(n,) the seconds that each count stands for: up to the next stamp, unless a gap follows."""
    steps = np.diff(starts)
    run = np.cumsum(np.diff(steps, prepend=0) != 0)
    steady = (np.bincount(run)[run] >= _STEADY_STEPS) & (steps <= _LONGEST_EPOCH)
    # Before a gap, the epoch is that of the last steady stretch.
    last = np.maximum.accumulate(np.where(steady, np.arange(len(steps)), -1))
    usual = np.append(steps, epoch)[last]
    lengths = np.where(steps < 1.5 * usual, steps, usual)
    return np.append(lengths, usual[-1] if len(usual) else epoch)
