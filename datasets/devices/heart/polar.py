"""Polar Sensor Logger's files, one a sensor, and the RR recordings of Polar's watches."""

import numpy as np

from ....common.errors import InputError
from ...columns.names import words
from ...formats.text.headers import name_key
from ...formats.text.lines import TextFile
from ...formats.text.table import Table, parse_table
from .export import EcgExport, RrExport

_LOGGER = ("phonetimestamp", "phonedatarxtimestamp")


def read_ecg(file: TextFile) -> EcgExport | None:
    """The strap's own clock times the samples; the phone's shows when a packet arrived."""
    if not name_key(file.lines[0]).startswith(_LOGGER) or "ecg" not in words(file.lines[0]):
        return None
    table = parse_table(file)
    signals, own = _starting(table, "ecg"), _starting(table, "sensortimestamp", "timestamp")
    return EcgExport("Polar ECG", table, signals, own or (0,)) if signals else None


def read_rr(file: TextFile) -> RrExport | None:
    """`blocker` marks a pulse taken during movement, and `offline` a time without contact."""
    first = name_key(file.lines[0])
    if first == "durationoffline":
        table = parse_table(file)
        return RrExport("Polar RR", table, 0, _marked(table, "offline"))
    if not first.startswith(_LOGGER):
        return None
    if "rrinterval" in first or "ppinterval" in first:
        table = parse_table(file)
        if columns := _starting(table, "rrinterval", "ppinterval"):
            device = "Polar RR" if "rrinterval" in first else "Polar PPI"
            return RrExport(device, table, columns[0], _marked(table, "blocker"))
    elif "sensortimestamp" in first or "hrbpmhrvms" in first or first.endswith("timestamphrbpm"):
        raise InputError(f"{file.path}: a Polar file with no intervals. Give the RR, PPI or ECG file.")
    return None


def _starting(table: Table, *keys: str) -> tuple[int, ...]:
    return tuple(c for c, name in enumerate(table.header or ()) if name_key(name).startswith(keys))


def _marked(table: Table, name: str) -> np.ndarray | None:
    if (column := table.find(name)) is None:
        return None
    return np.array([cell.lower() in ("1", "true") for cell in table.text(column)])
