"""Empatica E4's files. Each starts with the session's start, and all but `IBI.csv` then give a rate."""

import re
from dataclasses import replace

from ....common.errors import InputError
from ...formats.text.lines import TextFile
from ...formats.text.table import parse_table
from .export import RrExport

_START = r'"?(?:1\d{9}(?:[.,]\d+)?|\d{4}-\d\d-\d\d[ T][\d:.]+)"?'
_INTERVALS = re.compile(rf'{_START}\s*([,;\t])\s*"?\s*IBI"?')
_SENSOR = re.compile(rf"({_START})(?:, ?\1)*\n((?:1|4|32|64)(?:\.0+)?)(?:, ?\2)*")


def read_rr(file: TextFile) -> RrExport | None:
    """Only the beats that the wristband trusts have a row, so the times show many gaps."""
    if _SENSOR.fullmatch("\n".join(line.strip() for line in file.lines[:2])):
        raise InputError(f"{file.path}: samples of an Empatica sensor, not intervals. Give IBI.csv.")
    if not (first := _INTERVALS.fullmatch(file.lines[0].strip())):
        return None
    lines = [f"time (s){first[1]}IBI (s)", *file.lines[1:]]
    return RrExport("Empatica IBI", parse_table(replace(file, lines=lines), delimiter=first[1]), 1)
