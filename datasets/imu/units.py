"""What each axis of a recording measures, and in which unit."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..columns.names import listed, words
from ..columns.unit import Unit, parse_unit, split_unit
from ..devices.motion.sensor import Sensor
from ..discovery import AmbiguousError
from ..formats.text.table import Table
from .columns import column_name
from .options import AS_WRITTEN, MOTIONS, ImuOptions
from .preamble import Preamble

# The unit to which each quantity is converted.
STANDARD = {"rotation": "rad/s", "acceleration": "m/s^2"}

_QUANTITY_WORDS = {
    "rotation": re.compile(r"[xyz]?gyr(o|os[ck]ope?)?[xyz]?|angular|w[xyz]"),
    "acceleration": re.compile(r"[xyz]?acc(el|eleration|elerometer)?[xyz]?|a[xyz]"),
    "magnetic field": re.compile(r"[xyz]?mag(netic|netometer)?[xyz]?|[u\u03bc]t|gauss"),
    "orientation": re.compile(r"euler|angle|orientation|quat(ernion)?"),
}


@dataclass(frozen=True)
class Measure:
    """What a recording's axes hold.

    Attributes:
        quantity: Empty where nothing says it. Axes of several quantities give them all.
        units: Each axis's unit as written in the file, where it is known.
        source: How the units are known.
    """

    quantity: str
    units: tuple[Unit | None, ...]
    source: str

    @property
    def unit_names(self) -> str:
        """The units in a few words; empty if none is known."""
        return ", ".join(dict.fromkeys(unit.name for unit in self.units if unit))

    def factors(self) -> np.ndarray:
        """(axes,) what turns the values into `STANDARD` units."""
        return np.array([unit.size if unit else 1.0 for unit in self.units])

    def summary(self, *, converted: bool) -> str:
        """For whoever checks how the file is read."""
        if not self.unit_names:
            return "not stated, so taken as written"
        stated = f"{self.unit_names} ({self.source})"
        if (self.factors() == 1).all():
            return stated
        standard = ", ".join(dict.fromkeys(STANDARD[unit.quantity] for unit in self.units if unit))
        return f"{stated}, converted to {standard}" if converted else f"{stated}, not converted"


def find_measure(
    table: Table,
    axes: Sequence[int],
    options: ImuOptions,
    *,
    sensor: Sensor,
    preamble: Preamble,
    chosen: Sequence[str],
) -> Measure:
    """Go by what the file states, then by the setting, then by the sensor's maker.

    Args:
        chosen: The values by which `keep_rows` chose the rows, such as `gyro_dps`.
    """
    names = [column_name(table, column) for column in axes]
    for_all = next(filter(None, map(_unit_in, chosen)), preamble.unit)
    stated = [_unit_in(table.name_with_unit(column)) or for_all for column in axes]
    named = [quantity_in(name, *chosen) for name in names]
    set_unit, source = parse_unit(options.unit, *MOTIONS), "stated"
    units = stated
    if not any(stated):
        usual = [_makers_unit(name, sensor) for name in names]
        units, source = usual, f"as {sensor.name} writes it"
        if set_unit and set(named) <= {"", set_unit.quantity}:
            units, source = [set_unit] * len(axes), "set by unit"
    elif len(set(filter(None, stated))) == 1 and len(set(named)) == 1:
        units = [next(filter(None, stated))] * len(axes)
    quantities = {unit.quantity if unit else own for unit, own in zip(units, named, strict=True)} - {""}
    if len(quantities) > 1 and options.axes == ("x", "y", "z") and options.unit != AS_WRITTEN:
        raise AmbiguousError(
            f"{table.path}: the columns {listed(names)} belong to different sensors. "
            "Set axes to the names or numbers of one sensor's columns."
        )
    return Measure(" and ".join(sorted(quantities)) or quantity_in(table.path.stem), tuple(units), source)


@lru_cache
def _unit_in(name: str) -> Unit | None:
    name = unicodedata.normalize("NFKC", name)
    stem, unit = split_unit(name, *MOTIONS)
    # In `gyro_x_g`, the g is not gravity.
    return unit if unit and (name.endswith((")", "]")) or quantity_in(stem) in ("", unit.quantity)) else None


def _makers_unit(name: str, sensor: Sensor) -> Unit | None:
    spelt = next((unit for start, unit in sensor.units.items() if name.lower().startswith(start)), "")
    return parse_unit(spelt, *MOTIONS)


@lru_cache
def quantity_in(*names: str) -> str:
    """The one quantity that the words of these names speak of; empty if there is none, or several."""
    own = [word for name in names for word in words(name)]
    found = [quantity for quantity, word in _QUANTITY_WORDS.items() if any(map(word.fullmatch, own))]
    return found[0] if len(found) == 1 else ""
