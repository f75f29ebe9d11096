"""The maps through which files are being read, and what each says of a column."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from ...privacy.site_map import SiteMap, pairs
from ..formats.text.headers import name_key
from ..records import Doubt
from ..remarks import Call, carrying
from .names import listed


@dataclass
class MapInUse:
    """A site's map during one read.

    Attributes:
        met: The `name_key` of each column that the map was held against.
    """

    entries: SiteMap
    met: set[str] = field(default_factory=set)

    def new_name(self, name: str) -> str | None:
        """What a column of the files is renamed to."""
        return next((new for own, new in pairs(self.entries.rename) if _key(own) == _key(name)), None)

    def own_names(self, name: str) -> list[str]:
        """The names in the files that are renamed to this one."""
        return [own for own, new in pairs(self.entries.rename) if _key(new) == _key(name)]

    def _means(self, given: str, name: str) -> bool:
        """Whether an entry's column is the one with this new name. Of swapped names, the new one counts."""
        return _key(given if self.own_names(given) else self.new_name(given) or given) == _key(name)

    def unit(self, name: str) -> str:
        """The unit that the site states for a column; empty if none."""
        return next((unit for of, unit in pairs(self.entries.column_units) if self._means(of, name)), "")

    def factor(self, name: str) -> float | None:
        """What the site multiplies a column by."""
        return next((float(by) for of, by in pairs(self.entries.factors) if self._means(of, name)), None)

    def codes(self, name: str) -> list[tuple[str, str]]:
        """A column's own values, each with the study's."""
        found = ((*key.split(":", 1), new) for key, new in pairs(self.entries.recode))
        return [(own.strip(), new) for of, own, new in found if self._means(of, name)]

    def missing(self, name: str | None) -> list[str]:
        """The codes for no value that name this column; for None, those that name none."""
        own = pairs(self.entries.missing)
        return [code for of, code in own if (not of if name is None else of and self._means(of, name))]

    def doubts(self, path: Path) -> list[Doubt]:
        """What the map says to no effect."""
        own = self.entries
        if own != SiteMap() and not self.met:
            return [Doubt(str(path), "the site's map is not used: it serves only tables of measurements.")]
        named = [of for of, _ in pairs((*own.rename, *own.column_units, *own.factors, *own.missing))]
        named += [entry.partition(":")[0].strip() for entry in own.recode]
        absent = list(dict.fromkeys(name for name in named if name and _key(name) not in self.met))
        reason = f"has no column {listed(absent)}, which the site's map names. Check `vitalfed policy`."
        return [Doubt(str(path), reason)] if absent else []

    def meet(self, names: tuple[str, ...]) -> None:
        """Note the columns of a table."""
        self.met.update(map(_key, names))


def _key(name: str) -> str:
    return name_key(name) or name.strip()


_IN_USE: ContextVar[Mapping[Path | None, MapInUse] | None] = ContextVar("site_maps", default=None)


@contextmanager
def through(maps: Mapping[Path | None, SiteMap]) -> Iterator[list[MapInUse]]:
    """Read the tables under each resolved path through its map, and all others through that of None."""
    in_use = {place: MapInUse(own.site_map()) for place, own in maps.items()}
    token = _IN_USE.set(in_use)
    try:
        with carrying(_findings):
            yield list(in_use.values())
    finally:
        _IN_USE.reset(token)


def _findings() -> Call:
    return partial(_learn, {place: set(own.met) for place, own in (_IN_USE.get() or {}).items()})


def _learn(met: Mapping[Path | None, set[str]]) -> None:
    for place, own in (_IN_USE.get() or {}).items():
        own.met.update(met[place])


def chosen_maps() -> dict[Path | None, SiteMap] | None:
    """The maps that a caller has chosen with `through`, if any has."""
    return None if (maps := _IN_USE.get()) is None else {place: own.entries for place, own in maps.items()}


def map_of(file: Path) -> MapInUse | None:
    """The map through which a file is read, unless it says nothing."""
    if not (maps := _IN_USE.get()):
        return None
    real = file.resolve()
    found = next((maps[place] for place in (real, *real.parents, None) if place in maps), None)
    return found if found and found.entries != SiteMap() else None
