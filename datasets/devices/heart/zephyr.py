"""Zephyr BioHarness's RR log: a row a beat, or 18 rows a second whose sign turns at each new beat."""

import re
from dataclasses import replace

from ...formats.text.lines import TextFile
from ...formats.text.table import parse_table
from .export import RrExport

_HEADER = re.compile(r'"?time(?:stamp)?"?([,;\t]) ?"?rtor"?', re.IGNORECASE)


def read_rr(file: TextFile) -> RrExport | None:
    """One row a beat, from either form."""
    if not (header := _HEADER.fullmatch(file.lines[0].strip())):
        return None
    lines, mark = file.lines, header[1]
    negative = [f"{mark}-" in line for line in lines]
    if 4 * sum(negative) > len(lines):
        turns = [True, True, *map(bool.__ne__, negative[1:], negative[2:])]
        lines = [line.replace(f"{mark}-", mark) * turn for line, turn in zip(lines, turns, strict=False)]
    return RrExport("Zephyr RR", parse_table(replace(file, lines=lines), delimiter=mark), 1)
