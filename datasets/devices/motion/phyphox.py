"""The CSV or workbook of the phyphox app. Its header states every unit."""

import re

from ...formats.text.table import Table
from .sensor import Sensor

_HEADER = re.compile(r"Time \(s\)\|(Gyroscope|(?:Linear )?Acceleration) x (\(.+?\))\|\1 y \2\|\1 z \2(\|.*)?")


def recognise(table: Table) -> Sensor | None:
    """One sensor a file."""
    return Sensor("phyphox", 0) if _HEADER.fullmatch("|".join(table.header or ())) else None
