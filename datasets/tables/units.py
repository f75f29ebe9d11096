"""One measurement under names that state different units, as `rmssd_s` and `RMSSD (ms)`."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from ..columns.measurements import is_measurement
from ..columns.names import find_name
from ..columns.sheets import Conversion, Sheet
from ..columns.site_rules import usable
from ..columns.unit import Unit, split_unit
from ..formats.text.headers import name_key
from ..records import LEVEL_MARK
from ..remarks import chose, warn

# Grams a mole, for what laboratories report both by mass and by amount.
_MOLAR_MASSES = {
    r"(fasting|blood|plasma|serum)*(glucose|gluc?|fpg)": 180.16,
    r"(total|serum|hdl|ldl)*(chol(esterol)?|hdlc?|ldlc?|tc)": 386.65,
    r"(serum)?(triglycerides?|trig|tg)": 885.7,
    r"(serum)?(creatinine|creat?)": 113.12,
    r"(total|serum)*(bilirubin|bili)": 584.66,
}
_DEGREES = re.compile(
    r"(.*temp.*?)[\s_(\[]+(?:\u00b0|deg(?:rees)?)?[\s_]*(c|f|celsius|fahrenheit)[)\]]?", re.I
)
_SCALES = {"CF": (1.8, 32.0), "FC": (1 / 1.8, -32 / 1.8)}
# Quantities whose units may be one letter, which alone does not show that it is a unit.
_SHORT = ("time", "length", "mass")


def in_same_units(sheets: Sequence[Sheet], fixed: Sequence[str], *, loosely: bool) -> list[Sheet]:
    """Each measurement in the unit that its name in `fixed` states, or else in that of the first table."""
    wanted, found = dict.fromkeys(fixed), []
    stated: dict[str, str] = {}
    for sheet in sheets:
        sheet = _in_units_of(sheet, list(wanted), loosely=loosely)
        if not fixed and len(sheets) > 1:
            wanted |= dict.fromkeys(filter(is_measurement, filter(usable, sheet.names)))
        # A row of units leaves the names alike.
        for column, name in enumerate(sheet.names if sheet.table.units else ()):
            own = sheet.table.name_with_unit(column)
            if column not in sheet.converted and own != name:
                way = _conversion(own, first := stated.setdefault(name_key(name), own))
                if way and (way.factor, way.offset) != (1, 0):
                    sheet = replace(sheet, converted={**sheet.converted, column: replace(way, name=name)})
                    chose(sheet.path, note=f"'{own}' is converted to '{first}', by the units that they state")
                elif not way and name_key(own) != name_key(first):
                    warn(sheet.path, f"'{own}' is read like '{first}' of another file. Give both one unit.")
        found.append(sheet)
    return found


def _in_units_of(sheet: Sheet, wanted: Sequence[str], *, loosely: bool) -> Sheet:
    """The sheet with its columns named, and so to be converted, as those of `wanted` that it lacks."""
    roles = {sheet.subject, sheet.person, sheet.label, sheet.date, sheet.visit, *sheet.settled}
    stated = [*map(sheet.table.name_with_unit, range(len(sheet.names)))] if sheet.table.units else []
    found = conversions(sheet.path, sheet.names, wanted, besides=roles, loosely=loosely, stated=stated)
    names = tuple(found[c].name if c in found else name for c, name in enumerate(sheet.names))
    return replace(sheet, names=names, converted={**sheet.converted, **found}) if found else sheet


def conversions(
    path: Path,
    names: Sequence[str],
    wanted: Sequence[str],
    *,
    besides: Collection[int | None],
    loosely: bool,
    stated: Sequence[str] = (),
) -> dict[int, Conversion]:
    """By column, how it gives one of `wanted` that `names` lack. If `loosely`, one may state no unit.

    Args:
        stated: The names with their units, where a row of units gives these.
    """
    stated = stated or names
    have = set(names)
    lacking = [n for n in wanted if n not in have and LEVEL_MARK not in n and find_name(names, n) is None]
    keys = set(map(name_key, wanted)) if lacking else set()
    spare: dict[str, list[int]] = {}
    for column, name in enumerate(names if lacking else ()):
        if column not in besides and name_key(name) not in keys and usable(name):
            for stem in _stems(name):
                spare.setdefault(stem, []).append(column)
    found: dict[int, Conversion] = {}
    for name in lacking:
        columns = {column for stem in _stems(name) for column in spare.get(stem, ())} - set(found)
        ways = {c: way for c in sorted(columns) if (way := _conversion(stated[c], name))}
        if ways:
            column = min(ways)
            found[column] = ways[column]
            chose(path, note=f"'{stated[column]}' is converted to '{name}', by the units that they state")
        elif loosely and len(bare := [c for c in columns if _differ_by_a_unit(stated[c], name)]) == 1:
            found[bare[0]] = Conversion(name)
            warn(
                path,
                f"'{names[bare[0]]}' is taken for '{name}' as it is, since only one of them states a unit. "
                "If the units differ, state both in the headers.",
            )
    return found


@lru_cache(maxsize=4096)
def _readings(name: str) -> list[tuple[str, Unit]]:
    """Each way to read a name as a measurement and its unit."""
    splits = (split_unit(name, *own) for own in ((), *zip((*_SHORT, "acceleration"))))
    return [(name_key(stem), unit) for stem, unit in splits if unit]


def _stems(name: str) -> set[str]:
    degrees = _DEGREES.fullmatch(name)
    return {name_key(degrees[1] if degrees else name), *(stem for stem, _ in _readings(name))}


def _conversion(name: str, wanted: str) -> Conversion | None:
    if (ours := _DEGREES.fullmatch(name)) and (theirs := _DEGREES.fullmatch(wanted)):
        return Conversion(wanted, *_SCALES.get((ours[2][0] + theirs[2][0]).upper(), (1, 0)))
    for stem, unit in _readings(name):
        for other in (own for own_stem, own in _readings(wanted) if own_stem == stem):
            if way := between(unit, other, stem):
                return Conversion(wanted, *way)
    return None


def between(unit: Unit, other: Unit, stem: str) -> tuple[float, float] | None:
    """The factor and the offset from one unit to another, for the measurement with this `name_key`."""
    if unit.quantity == other.quantity == "temperature":
        return _SCALES.get(unit.name + other.name, (1, 0))
    if factor := unit.factor_to(other):
        return factor, 0
    mass = next((m for pattern, m in _MOLAR_MASSES.items() if re.fullmatch(pattern, stem)), None)
    if mass and {unit.quantity, other.quantity} == {"mass concentration", "molar concentration"}:
        per_gram = 1000 / mass if unit.quantity == "mass concentration" else mass / 1000
        return unit.size * per_gram / other.size, 0
    return None


def _differ_by_a_unit(a: str, b: str) -> bool:
    (stem_a, unit_a), (stem_b, unit_b) = split_unit(a), split_unit(b)
    return (unit_a is None) != (unit_b is None) and name_key(stem_a) == name_key(stem_b)
