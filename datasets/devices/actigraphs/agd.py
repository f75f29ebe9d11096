"""ActiGraph's `.agd`, an SQLite database of epochs."""

import math
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np

from ....common.errors import InputError
from ...formats.text.lines import MAX_LINES, TextFile
from ...formats.text.table import parse_plain_table
from .epochs import Export

_SIGNATURE = b"SQLite format 3\0"
_COLUMNS = ("axis1", "axis2", "axis3", "steps", "lux")
# Times are tenths of a microsecond since the year 1 on the device's clock.
_TICKS, _SECONDS_TO_1970 = 10**7, 62_135_596_800


def read(path: Path, head: bytes) -> Export | None:
    """None unless the file is a database. It is neither changed nor locked."""
    if not head.startswith(_SIGNATURE):
        return None
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro&immutable=1", uri=True)) as base:
            names, values, epoch = _query(path, base)
    except (sqlite3.Error, ValueError) as error:
        raise InputError(f"{path}: the database is damaged or cut short. Copy the file again.") from error
    if {"axis1", "axis2", "axis3"} <= set(names):
        names, values = [*names, "vector magnitude"], np.c_[values, np.linalg.norm(values[:, 1:4], axis=1)]
    stamps = values[:, 0].astype("datetime64[s]").astype(str).tolist()
    rows = (
        ",".join((stamp, *map(str, row))) for stamp, row in zip(stamps, values[:, 1:].tolist(), strict=True)
    )
    table = parse_plain_table(TextFile(path, [",".join(["timestamp", *names]), *rows]), names=["timestamp"])
    return Export(table, epoch=epoch, format="ActiGraph AGD", device="ActiGraph")


def _query(path: Path, base: sqlite3.Connection) -> tuple[list[str], np.ndarray, float]:
    """The names of the values, (rows, 1 + names) seconds since 1970 and values, and the epoch."""
    base.execute("PRAGMA trusted_schema = OFF")
    # A view could compute without end, so only stored tables are read.
    tables = {name for (name,) in base.execute("SELECT lower(name) FROM sqlite_master WHERE type = 'table'")}
    held = {row[1].lower() for row in base.execute("PRAGMA table_info(data)")} if "data" in tables else set()
    names = [name for name in _COLUMNS if name in held]
    if "settings" not in tables or "datatimestamp" not in held or not names:
        raise InputError(f"{path}: is a database, but not ActiGraph's AGD. Export the counts as CSV.")
    if not 0 < (rows := base.execute("SELECT count(*) FROM data").fetchone()[0]) <= MAX_LINES:
        raise InputError(f"{path}: has {rows:,} epochs, not 1 to {MAX_LINES:,}. Make it again in ActiLife.")
    seconds = f"dataTimestamp / {_TICKS} - {_SECONDS_TO_1970}"
    values = np.array(base.execute(f"SELECT {seconds}, {', '.join(names)} FROM data").fetchall(), float)
    stated = base.execute("SELECT settingValue FROM settings WHERE settingName = 'epochlength'").fetchone()
    return names, values, (stated and float(stated[0] or 0)) or math.nan
