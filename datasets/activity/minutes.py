"""Counts of any epoch length as counts a minute."""

from pathlib import Path

import numpy as np

from ...common.errors import InputError
from .. import remarks
from ..formats.text.dates import DAY_SECONDS

_LONGEST_EPOCH = 3600
# So many equal steps are another epoch length; fewer are gaps.
_STEADY_STEPS = 30
_LEAST_SECONDS = 30
# The end of summer time repeats an hour.
_REPEATED_SECONDS = 2 * 3600


def to_minutes(
    path: Path, seconds: np.ndarray, counts: np.ndarray, stated: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """(m,) the measured minutes since 1970, rising, and (m,) their counts.

    Args:
        seconds: (n,) the start of each epoch on the local clock, in the file's order.
        counts: (n,) each epoch's count, or NaN.
        stated: The seconds of an epoch, where the file or a setting gives them.
    """
    epoch = _epoch(path, seconds)
    _check_one_series(path, seconds, epoch)
    if stated and epoch < stated - 1:
        raise InputError(
            f"{path}: its epoch is stated as {stated:g} s, but its rows are {epoch:g} s apart. "
            "Save one file a device, or set epoch_seconds."
        )
    if epoch % 60 == 0 and np.diff(np.unique(seconds)).min() > 50:
        # Whole minutes stay whole, wherever in the minute the device's clock ticks.
        seconds = np.round((seconds - seconds.min() % 60) / 60) * 60
    starts, counts, rows = _without_repeats(path, seconds, counts, epoch, stated)
    lengths = _lengths(starts, epoch)
    if stated:
        lengths = np.where(lengths > 1.5 * stated * rows, stated * rows, lengths)
        if epoch > 1.5 * stated * rows:
            reason = f"its epoch is stated as {stated:g} s, but most rows are {epoch:g} s apart"
            if 60 * stated * rows / epoch < _LEAST_SECONDS and stated < _LEAST_SECONDS:
                raise InputError(f"{path}: {reason}. If each row counts all that time, set epoch_seconds.")
            remarks.warn(path, f"{reason}. The rest was taken as missing; if it is not, set epoch_seconds.")
    remarks.chose(path, rate=1 / (stated or epoch / rows))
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


def _check_one_series(path: Path, seconds: np.ndarray, epoch: float) -> None:
    """Refuse recordings that follow each other in the file, and whose times fall between each other's."""
    steps = np.round(np.diff(seconds))
    usual = np.median(steps)
    if usual > max(1.1 * epoch, epoch + 2) and (steps == usual).mean() > 0.9 and (steps < 0).any():
        raise InputError(
            f"{path}: its times start again and fall between the earlier ones, as of a second device or "
            "person. Save one file for each."
        )


def _without_repeats(
    path: Path, seconds: np.ndarray, counts: np.ndarray, epoch: float, stated: float | None
) -> tuple[np.ndarray, np.ndarray, int]:
    """The distinct stamps, their counts, and how many rows were summed for each.

    Otherwise a repeated stamp has the mean of its counts, as for the hour that the clock repeats.
    """
    starts, index = np.unique(seconds, return_inverse=True)
    known = np.isfinite(counts)
    with np.errstate(invalid="ignore"):
        means = np.bincount(index, np.where(known, counts, 0)) / np.bincount(index, known)
    rows = int(np.median(np.bincount(index)))
    moving = means[index] > 0
    differs = known & moving & ~np.isclose(counts, means[index])
    if stated and rows > 1 and rows * stated == epoch == 60:
        return starts, means * rows, rows
    if rows > 1 and 2 * differs.sum() > moving.sum():
        if stated or epoch != 60 or 60 % rows or (np.diff(seconds) != 0).sum() > 1.5 * len(starts):
            raise InputError(
                f"{path}: most times stand {rows} times with different counts. "
                "Save one file a person and device, with 24-hour times to the second."
            )
        remarks.warn(
            path,
            f"each minute stands {rows} times, so its rows were summed as epochs that lost their seconds. "
            f"If they are, set epoch_seconds to {60 // rows}; if not, save one file a device.",
        )
        return starts, means * rows, rows
    _, repeats = np.unique(np.unique(seconds[differs]) // DAY_SECONDS, return_counts=True)
    if repeats.max(initial=0) * epoch > _REPEATED_SECONDS:
        remarks.warn(
            path,
            "hours of it stand twice with different counts, which were averaged. If they are of two devices "
            "or people, save one file each.",
        )
    return starts, means, 1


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
