"""The CSV of MbientLab's MetaBase app. Its header states every unit."""

from ...formats.text.table import Table
from .sensor import Sensor


def recognise(table: Table) -> Sensor | None:
    """Of its three clocks, the first is used."""
    epoch = table.find("epoch (ms)", "epoc (ms)")
    return None if epoch is None or table.find("elapsed (s)") is None else Sensor("MetaMotion", epoch)
