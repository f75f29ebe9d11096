"""Xsens MT Manager's text export, and the CSV of Xsens or Movella DOT."""

import numpy as np

from ...columns.time import find_time
from ...formats.text.table import Table
from .sensor import Sensor

_MT = {"gyr": "rad/s", "acc": "m/s^2", "freeacc": "m/s^2"}
_DOT = _MT | {"gyr": "deg/s"}
# Both name their clock SampleTimeFine. This step is 4 Hz on an MT and 400 Hz on a DOT, which neither uses.
_SHORTEST_DOT_STEP = 2500


def recognise(table: Table) -> Sensor | None:
    """Wireless trackers leave SampleTimeFine out or empty, so their packets are counted instead."""
    counter, clock = table.find("PacketCounter"), table.find("SampleTimeFine")
    if clock is None:
        named = any(table.find(name) is not None for name in ("Gyr_X", "Acc_X"))
        counted = named and counter == 0 and find_time(table, loosely=True) is None
        return Sensor("Xsens MT", counter, units=_MT) if counted else None
    steps = np.abs(np.diff(table.numbers([clock])[:, 0]))
    if not len(steps := steps[steps > 0]):
        return Sensor("Xsens MT", counter, units=_MT)
    if np.median(steps) < _SHORTEST_DOT_STEP:
        return Sensor("Xsens MT", clock, 1e-4, _MT)
    return Sensor("Xsens DOT", clock, 1e-6, _DOT)
