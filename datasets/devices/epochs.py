"""Counts whose start and epoch stand in a block above them."""

from dataclasses import dataclass

import numpy as np

from ..formats.text.dates import read_dates
from ..formats.text.lines import TextFile
from ..formats.text.table import Table

BLOCK_LINES = 40
CLOCK = r"(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?)"


@dataclass(frozen=True)
class Export:
    """The rows below the block. The date is not needed, since days are counted from the first.

    Attributes:
        start: Seconds from midnight to the first row.
        epoch: Seconds from one row to the next.
    """

    table: Table
    start: float
    epoch: float

    def seconds(self) -> np.ndarray:
        """(rows,) each row's time. A row that was left out still took up its epoch."""
        return np.asarray(self.start + self.epoch * self.table.places(), float)


def clock_seconds(file: TextFile, text: str) -> float:
    """Seconds from midnight to a time that `CLOCK` matches."""
    return float(read_dates(file.path, [f"1970-01-01 {text}"])[0])
