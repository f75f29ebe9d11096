"""What a vendor's signature and preamble add to its table."""

from dataclasses import dataclass

import numpy as np

from ...formats.text.table import Table


@dataclass(frozen=True)
class EcgExport:
    """A table with one sample a row.

    Attributes:
        device: Empty if the file is no known vendor's.
        signals: The columns among which the lead is chosen.
        clocks: The columns that may hold times or sample numbers.
        rate: Samples a second, where the file states them.
        places: (rows,) each row's sample number, where the vendor's counter shows lost samples.
    """

    device: str
    table: Table
    signals: tuple[int, ...]
    clocks: tuple[int, ...] = ()
    rate: float | None = None
    places: np.ndarray | None = None


@dataclass(frozen=True)
class RrExport:
    """A table with one interval a row, in `column`. `doubted` marks the (rows,) that the device distrusts."""

    device: str
    table: Table
    column: int
    doubted: np.ndarray | None = None
