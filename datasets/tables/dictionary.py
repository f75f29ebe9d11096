"""Features in the units that a study wants, and within the ranges that it finds plausible."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...privacy.site_map import pairs
from ..columns.names import as_setting, find_name, listed
from ..columns.options import TableOptions
from ..columns.sheets import Conversion, Sheet
from ..columns.site_maps import map_of
from ..columns.site_rules import in_force, usable
from ..columns.unit import spelled_alike, split_unit, stated_units
from ..discovery import AmbiguousError
from ..formats.text.headers import name_key
from ..records import LEVEL_MARK, Records
from ..remarks import chose, warn
from .units import between

# A converted value at a limit may be rounded past it by this share.
SLACK = 1e-6


def unit_in(name: str) -> str:
    """The unit with which a column's name ends; empty if it has none."""
    if unit := split_unit(name)[1]:
        return "days" if unit.name == "d" else unit.name
    # Outside brackets, a short word is likelier something else.
    sure = (tail for _, tail in _splits(name) if len(tail) > 3 or name.endswith((")", "]")))
    return next(filter(stated_units, sure), "")


def _splits(name: str) -> Iterator[tuple[str, str]]:
    """Each way to cut a name into a stem and what may be a unit."""
    for gap in re.finditer(r"(?<=.)[\s_,(\[]+(in[\s_]+)?", name):
        yield name[: gap.start()], name[gap.end() :].rstrip(")] ")


def in_study_units(sheet: Sheet, options: TableOptions) -> Sheet:
    """The sheet with its columns to be converted as the setting `units` and the site's map say."""
    roles = {sheet.subject, sheet.person, sheet.label, sheet.date, sheet.visit}
    roles |= {find_name(sheet.names, name) for name in options.category_columns()}
    found = _conversions(sheet.path, sheet.names, sheet.table.units, options, besides=roles)
    names = tuple(found[c].name if c in found else name for c, name in enumerate(sheet.names))
    return replace(sheet, names=names, converted={**sheet.converted, **found}, settled=tuple(found))


def with_study_units(records: Records, stated: Mapping[str, str], options: TableOptions) -> Records:
    """The same for features that are already numbers, given the units of those that have one."""
    path, names = Path(records.sources[0]), list(records.features)
    found = _conversions(path, names, [stated.get(name, "") for name in names], options, besides=())
    x = records.x.copy() if found else records.x
    for column, way in found.items():
        x[:, column], names[column] = x[:, column] * way.factor + way.offset, way.name
    return replace(records, x=x, features=tuple(names))


def _conversions(
    path: Path,
    names: Sequence[str],
    stated: Sequence[str],
    options: TableOptions,
    *,
    besides: Collection[int | None],
) -> dict[int, Conversion]:
    site = map_of(path)
    if not (site or options.units):
        return {}
    free = {c: name for c, name in enumerate(names) if c not in besides and usable(name)}
    idle = [n for c, n in enumerate(names) if c in besides and site and (site.factor(n) or site.unit(n))]
    if idle:
        warn(
            path, f"{listed(idle)} is no numeric feature, so the site's map does not convert it. Use recode."
        )
    wanted = _wanted(names, free, options)
    found, assumed = {}, []
    for column, name in free.items():
        new, own, unit = wanted.get(column, (name, "", ""))
        own = (stated[column] if stated else "") or own
        by_map = site is not None and bool(site.unit(name) or site.own_names(name))
        unit = unit or (unit_in(name) if by_map else "")
        if site and (factor := site.factor(name)):
            found[column] = Conversion(new, factor)
            chose(path, note=f"by the site's map, '{name}' is multiplied by {factor:g}")
        elif own and unit:
            aliases = (name, new, *(site.own_names(name) if site else ()))
            way = _way(path, aliases, own, unit, sure=bool(site and site.unit(name)))
            found[column] = Conversion(new, *way)
            if way != (1, 0):
                whose = "by the site's map, " * by_map
                chose(path, note=f"{whose}'{name}' is converted from {own} to {unit}")
        elif unit:
            found[column] = Conversion(new)
            assumed += [f"{name} in {unit}"] * (not unit_in(name))
    if assumed:
        chose(path, note=f"taken to be in the study's units, as none is stated: {', '.join(assumed)}")
    return found


def _wanted(
    names: Sequence[str], free: Mapping[int, str], options: TableOptions
) -> dict[int, tuple[str, str, str]]:
    """By column: the name under which it is read, the unit that its own name states, and the study's."""
    found = {}
    for name, unit in pairs(options.units):
        if (column := find_name(names, name)) is not None:
            found[column] = names[column], unit_in(names[column]), unit
        elif usable(name) and LEVEL_MARK not in name:
            fit = {
                c: tail
                for c, own in free.items()
                for stem, tail in _splits(own)
                if name_key(stem) == name_key(name) and _are_akin(tail, unit)
            }
            if fit:
                found.setdefault(min(fit), (name, fit[min(fit)], unit))
    return found


def _are_akin(a: str, b: str) -> bool:
    """Whether two units may measure one thing. All concentrations count as one quantity."""
    ours, theirs = ({unit.quantity.split()[-1] for unit in stated_units(text)} for text in (a, b))
    return spelled_alike(a, b) or bool(ours & theirs)


def _way(path: Path, names: Sequence[str], own: str, wanted: str, *, sure: bool) -> tuple[float, float]:
    """The factor and the offset. A unit that is not known, and not `sure` to be one, draws only a warning."""
    if spelled_alike(own, wanted):
        return 1, 0
    ours, theirs = stated_units(own), stated_units(wanted)
    stems = [name_key(split_unit(name)[0]) for name in names]
    if way := next(filter(None, (between(a, b, stem) for a in ours for b in theirs for stem in stems)), None):
        return way
    fault = f"'{names[0]}' is in {own}, and no way is known to turn that into the study's {wanted}"
    mend = f"State the factor: `vitalfed policy --data PATH {as_setting('factors', [f'{names[0]}=NUMBER'])}`."
    if sure or (ours and theirs):
        raise AmbiguousError(f"{path}: {fault}. {mend}")
    warn(path, f"{fault}, so it is read as it is. {mend}")
    return 1, 0


def unnamed_units(sheets: Sequence[Sheet], features: Sequence[str]) -> tuple[str, ...]:
    """As `COLUMN=UNIT`, what only a row of units says of features. Warns of a map's units that do nothing."""
    found: dict[str, str] = {}
    for sheet in sheets:
        site = map_of(sheet.path)
        for column, unit in enumerate(sheet.table.units):
            name = sheet.names[column]
            if not unit or column in sheet.settled or unit_in(name) or find_name(features, name) is None:
                continue
            if site and (site.unit(name) or site.own_names(name)):
                warn(
                    sheet.path,
                    f"'{name}' stays in {unit}, since the study states no unit for it. The study can, with "
                    f"{as_setting('units', [f'{name}=UNIT'])}; or else give the site's map a factor.",
                )
            elif stated_units(unit):
                found.setdefault(name_key(name), f"{name}={unit}")
    if found and in_force():
        warn(
            sheets[0].path,
            "a row of units stays at this site, so neither the other sites nor the model know them. The "
            f"study can state them, with {as_setting('units', list(found.values()))}.",
        )
    return tuple(found.values())


def implausible(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Which float64 values lie outside a range."""
    slack = SLACK * np.abs(values)
    return (values + slack < low) | (values - slack > high)


def within_ranges(records: Records, options: TableOptions, path: Path, *, lenient: bool) -> Records:
    """Implausible values as missing, each judged on its own. If `lenient`, a setting may name no feature."""
    for setting in () if lenient else ("units", "ranges"):
        named = (name for name, _ in pairs(getattr(options, setting)))
        if absent := [name for name in named if find_name(records.features, name) is None]:
            warn(path, f"has no numeric feature {listed(absent)}, which the setting {setting} names.")
    x = records.x.copy() if options.ranges else records.x
    for name, (low, high) in options.known_ranges().items():
        if (column := find_name(records.features, name)) is None or LEVEL_MARK in name:
            continue
        values = x[:, column].astype(float)
        outside = implausible(values, low, high)
        for source in dict.fromkeys(records.sources[outside].tolist()):
            own = records.sources == source
            odd, known = values[outside & own], int(np.isfinite(values[own]).sum())
            span = " to ".join(dict.fromkeys(f"{value:g}" for value in (odd.min(), odd.max())))
            mend = " If the unit differs, or that is a code, say so in the site's map." * (
                2 * len(odd) > known
            )
            warn(
                Path(source),
                f"{len(odd):,} of {known:,} values of '{name}' ({span}) lie outside the plausible "
                f"{low:g} to {high:g}, and count as missing.{mend}",
            )
        x[outside, column] = np.nan
    return replace(records, x=x)
