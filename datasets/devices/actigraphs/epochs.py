"""Rows of counts, and what the block above them says."""

import math
import re
from dataclasses import dataclass

import numpy as np

from ....common.errors import InputError
from ...formats.text.dates import read_dates
from ...formats.text.lines import TextFile
from ...formats.text.table import Table

BLOCK_LINES = 40
CLOCK = r"(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?)"

_EPOCH = re.compile(
    r"[^\d]{0,40}?(?:epo[ckq]|época|époque|p[eé]r[ií]od)[^\d]{0,40}?"
    r"(?:(\d\d):(\d\d):(\d\d)\W*$|(\d{1,4})\W+(?:(se[cgk]|s\b)|min))",
    re.IGNORECASE,
)
_LENGTH = re.compile(r"l[aeo]ng|läng|lung|dur|^\W*epoch(\speriod)?\W+(hh|\d)", re.IGNORECASE)


@dataclass(frozen=True)
class Export:
    """The rows below the block. The date is not needed, since days are counted from the first.

    Attributes:
        start: Seconds from midnight to the first row by the device's clock; NaN if not stated.
        epoch: Seconds from one row to the next; NaN if not stated.
        format: The name of the kind of file; empty if it is no vendor's.
        device: The family of devices whose counts are alike.
    """

    table: Table
    start: float = math.nan
    epoch: float = math.nan
    format: str = ""
    device: str = ""

    def seconds(self) -> np.ndarray:
        """(rows,) each row's time. A row that was left out still took up its epoch."""
        return np.asarray(self.start + self.epoch * self.table.places(), float)


def clock_seconds(file: TextFile, text: str) -> float:
    """Seconds from midnight to a time that `CLOCK` matches."""
    return float(read_dates(file.path, [f"1970-01-01 {text}"])[0])


def stated_epoch(file: TextFile, table: Table) -> float:
    """The seconds in a line above the table such as `Epoch Length:,30,seconds`; NaN if there is none."""
    for line in file.lines[: table.lines[0] - 1]:
        if (found := _EPOCH.match(line)) and _LENGTH.search(found[0]):
            hours, minutes, seconds, number = (int(part or 0) for part in found.groups()[:4])
            return hours * 3600 + minutes * 60 + seconds + number * (1 if found[5] else 60) or math.nan
    return math.nan


def is_signed(file: TextFile, signature: str) -> bool:
    """Whether one of the first lines holds the pattern with which a vendor begins each export.

    Raises:
        InputError: It comes again below rows of data, so several exports were joined.
    """
    pattern = re.compile(signature, re.IGNORECASE)
    first = next((n for n, line in enumerate(file.lines[:BLOCK_LINES]) if pattern.search(line)), None)
    if first is None:
        return False
    below = enumerate(file.lines[first + BLOCK_LINES :], first + BLOCK_LINES + 1)
    if again := next((n for n, line in below if pattern.search(line)), None):
        raise joined(file, again)
    return True


def joined(file: TextFile, line: int) -> InputError:
    """The error for a file that holds several exports."""
    return InputError(f"{file.path}: line {line}: a second recording begins. Save each in a file of its own.")
