"""Actiwatch's AWD."""

import re
from dataclasses import replace
from itertools import pairwise

from ....common.errors import InputError
from ...formats.text.lines import TextFile
from ...formats.text.table import parse_table
from .epochs import BLOCK_LINES, CLOCK, Export, clock_seconds, joined

_AWD_SECONDS = {"81": 2, "C1": 5, "C2": 10, "1": 15, "2": 30, "4": 60, "8": 120, "20": 300}
# The name, the date, the time, the epoch's code, the age, the serial number and the sex.
_AWD_LINES_FROM_TIME = 5
_AWD_COUNT = re.compile(r"\s*(\d+)(?=$|[\s,;A-Za-z])")


def read(file: TextFile, _names: list[str]) -> Export | None:
    """None unless the file's suffix is `.awd`."""
    if ".awd" not in [suffix.lower() for suffix in file.path.suffixes[-2:]]:
        return None
    top = [line.strip(' \t,;"') for line in file.lines[:BLOCK_LINES]]
    at = next((n for n, line in enumerate(top[:-1]) if re.fullmatch(CLOCK, line, re.IGNORECASE)), None)
    if at is None:
        raise InputError(f"{file.path}: not an AWD file: its third line is no start time. Export it again.")
    if (epoch := _AWD_SECONDS.get(top[at + 1].upper())) is None:
        raise InputError(
            f"{file.path}: line {at + 2}: '{top[at + 1][:20]}' is none of AWD's epoch codes "
            f"({', '.join(_AWD_SECONDS)}). Export it as CSV with timestamps."
        )
    end = at + _AWD_LINES_FROM_TIME
    for number, (line, code) in enumerate(pairwise(file.lines[end:]), end + 1):
        if ":" in line and re.match(rf"\W*{CLOCK}", line) and code.strip(' \t,;"').upper() in _AWD_SECONDS:
            raise joined(file, number)
    # Light readings and event marks follow a count on its line. A line with no count is a missing one.
    counts = [
        (found[1] if (found := _AWD_COUNT.match(line)) else line.strip() and "NA")
        for line in file.lines[end:]
    ]
    table = parse_table(replace(file, lines=[*[""] * (end - 1), "activity", *counts]), names=["activity"])
    return Export(table, clock_seconds(file, top[at]), epoch, "Actiwatch AWD", "Actiwatch")
