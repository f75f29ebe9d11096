"""Activity files with their start and epoch in a block above the counts: ActiGraph CSV, Actiwatch AWD."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ...common.errors import InputError
from ..formats.text.dates import read_dates
from ..formats.text.delimited import WHITESPACE
from ..formats.text.lines import TextFile
from ..formats.text.table import Table, parse_table

_BLOCK_LINES = 40
_CLOCK = r"(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?)"
_AWD_SECONDS = {"81": 2, "C1": 5, "C2": 10, "1": 15, "2": 30, "4": 60, "8": 120, "20": 300}
# The name, the date, the time, the epoch's code, the age, the serial number and the sex.
_AWD_LINES_FROM_TIME = 5
_AWD_COUNT = re.compile(r"\s*(\d+)(?=$|[\s,;A-Za-z])")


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
        lost = np.searchsorted([line for line, _ in self.table.left_out], self.table.lines)
        return np.asarray(self.start + self.epoch * (np.arange(len(self.table)) + lost), float)


def read_export(file: TextFile, names: Iterable[str]) -> Export | None:
    """None if the file is of neither kind."""
    if ".awd" in [suffix.lower() for suffix in file.path.suffixes[-2:]]:
        return _actiwatch(file)
    if re.search(r"created\sby\sactigraph", "\n".join(file.lines[:_BLOCK_LINES]), re.IGNORECASE):
        return _actigraph(file, list(names))
    return None


def _actigraph(file: TextFile, names: list[str]) -> Export:
    top = file.lines[:_BLOCK_LINES]
    end = next((n for n, line in enumerate(top, 1) if re.fullmatch(r"[\s\"'=]*-{10,}[\s\",;|]*", line)), 0)
    block = "\n".join(top[:end]).replace("\xa0", " ")
    start, epoch = (
        re.search(rf"{name}[^\d\n]*{_CLOCK}", block, re.IGNORECASE) for name in ("Start Time", "Epoch Period")
    )
    if not (start and epoch):
        raise InputError(
            f"{file.path}: ActiGraph's header block lacks its Start Time, its Epoch Period or its last line "
            "of dashes. Export the file again."
        )
    if not (seconds := _clock(file, epoch[1])):
        raise InputError(f"{file.path}: holds raw acceleration. Export counts in epochs from ActiLife.")
    table = parse_table(replace(file, lines=[""] * end + file.lines[end:]), names=names)
    if table.delimiter == WHITESPACE and table.header is None:
        raise InputError(f"{file.path}: may hold several epochs on a line. Export it as CSV from ActiLife.")
    return Export(table, _clock(file, start[1]), seconds)


def _actiwatch(file: TextFile) -> Export:
    top = [line.strip(' \t,;"') for line in file.lines[:_BLOCK_LINES]]
    at = next((n for n, line in enumerate(top[:-1]) if re.fullmatch(_CLOCK, line, re.IGNORECASE)), None)
    if at is None:
        raise InputError(f"{file.path}: not an AWD file: its third line is no start time. Export it again.")
    if (epoch := _AWD_SECONDS.get(top[at + 1].upper())) is None:
        raise InputError(
            f"{file.path}: line {at + 2}: '{top[at + 1][:20]}' is none of AWD's epoch codes "
            f"({', '.join(_AWD_SECONDS)}). Export it as CSV with timestamps."
        )
    end = at + _AWD_LINES_FROM_TIME
    # Light readings and event marks follow a count on its line. A line with no count is a missing one.
    counts = [
        (found[1] if (found := _AWD_COUNT.match(line)) else line.strip() and "NA")
        for line in file.lines[end:]
    ]
    table = parse_table(replace(file, lines=[*[""] * (end - 1), "activity", *counts]), names=["activity"])
    return Export(table, _clock(file, top[at]), epoch)


def _clock(file: TextFile, text: str) -> float:
    return float(read_dates(file.path, [f"1970-01-01 {text}"])[0])
