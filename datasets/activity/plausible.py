"""Whether counts look like one working actigraph's, and like those of the other files."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from .. import remarks
from ..columns.names import listed
from ..formats.text.headers import name_key
from ..formats.text.numerals import is_numeral
from ..formats.text.table import Table
from .columns import column_name

_DEVICE = re.compile(
    r"(device|sensor|watch|monitor|actigraph)(id|no|number|name|serial\w*)?|serial(no|number)?"
)
_PLACE = re.compile(r"(wear|body|device|sensor)?(wrist|side|limb|hand|arm|placement|location)")
_ERROR_CODES = (999, 9999, 99_999, 999_999, 2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1)
_MOST_LEVELS = 7
_ROWS_TO_JUDGE = 480
# The busiest minutes of Depresjon's people lie within 2.5 times of the median's.
_FAR_OFF = 5


def check_one_device(table: Table, seconds: np.ndarray, besides: int) -> None:
    """Refuse rows that a column assigns to several devices worn at once, and warn of a change of device."""
    timed = np.flatnonzero(np.isfinite(seconds))
    order = timed[np.argsort(seconds[timed], kind="stable")]
    again = np.diff(seconds[order]) == 0
    repeated = 4 * again.sum() > len(order)
    for column in range(table.width):
        name = column_name(table, column)
        device, place = (pattern.fullmatch(name_key(name)) for pattern in (_DEVICE, _PLACE))
        first = table.row(0)[column]
        worded = repeated and not is_numeral(first) and ":" not in first
        if column == besides or not (device or place or worded):
            continue
        cells = np.array([table.row(row)[column] for row in order])
        values = sorted(set(cells.tolist()) - {""})
        if not 1 < len(values) < len(order) / 10:
            continue
        changes = (cells[1:] != cells[:-1]) & (cells[1:] != "") & (cells[:-1] != "")
        which = f"'{name[:40]}' is {listed(values, 3)}"
        if (repeated and changes[again].mean() > 0.9) or ((device or place) and changes.mean() > 0.25):
            raise InputError(f"{table.path}: holds several recordings at once: {which}. Save one file each.")
        if device:
            remarks.warn(
                table.path, f"holds one device after another: {which}. For two people, save one file each."
            )


def check_counts(path: Path, counts: np.ndarray, *, keep_still: bool) -> None:
    """Refuse a dead sensor unless `keep_still`, and warn of values that behave unlike counts."""
    known = counts[np.isfinite(counts)]
    levels = np.unique(known)
    if len(known) < _ROWS_TO_JUDGE and len(levels) > 1:
        return
    if len(levels) == 1:
        reason = f"every count is {levels[0]:g}, so the sensor was dead or not worn."
        if not keep_still:
            raise InputError(f"{path}: {reason} Check the device and count_column.")
        remarks.warn(path, f"{reason} It was kept because nonwear_minutes is 0.")
    elif len(levels) <= _MOST_LEVELS and levels[-1] < 10:
        remarks.warn(path, f"its counts take only {len(levels)} values, as codes would. Check count_column.")
    elif len(levels) > _MOST_LEVELS and 100 * (np.diff(known) < 0).sum() < (np.diff(known) > 0).sum():
        remarks.warn(path, "its counts hardly ever fall, as with a running total. Check count_column.")
    elif len(levels) > _MOST_LEVELS and levels[-1] in _ERROR_CODES:
        times = int((known == levels[-1]).sum())
        if times >= 3 and levels[-1] > 2 * levels[-2]:
            reason = f"{times} of its counts are {levels[-1]:.0f}, far above all others"
            remarks.warn(path, f"{reason}. If that is a device's code for a fault, empty those cells.")


def stuck_days(x: np.ndarray) -> np.ndarray:
    """(n,) mask of the (n, 1440) days on which every measured minute has the same count above 0."""
    least = np.fmin.reduce(x, axis=1)
    return np.asarray((least > 0) & (least == np.fmax.reduce(x, axis=1)))


def compare_files(root: Path, days: Mapping[Path, np.ndarray], units: Mapping[Path, str]) -> None:
    """Warn where files hold different kinds of counts, or one's busiest minutes are far off the others'."""
    kinds = Counter(units[file] for file in days if units[file])
    if len(kinds) > 1:
        examples = {units[file]: file.name for file in reversed(list(days))}
        which = "; ".join(f"{kind} in {n}, such as {examples[kind]}" for kind, n in kinds.most_common(4))
        remarks.warn(
            root,
            f"its files hold counts that are not comparable ({which}). A model may learn the device: keep "
            "one kind, or check count_column.",
        )
    peaks = np.array([np.nanpercentile(x, 99) for x in days.values()])
    if len(peaks) < 2:
        return
    usual = np.full(len(peaks), np.median(peaks)) if len(peaks) > 2 else peaks[::-1]
    for file, own, others in zip(days, peaks, usual, strict=True):
        if max(own, others) > _FAR_OFF * min(own, others):
            remarks.warn(
                file,
                f"its busiest minutes have {own:.4g} counts, against {others:.4g} in the other files. "
                "It may be from another device or unit. Check count_column and epoch_seconds.",
            )
