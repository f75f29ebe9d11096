"""A site's files: read under its own rules, and watched for as long as a run uses them."""

import logging
import stat
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..clients.agent.gate.groups import places
from ..clients.agent.gate.text import is_own
from ..clients.agent.known_states import recall
from ..common.cores import in_order
from ..common.errors import InputError, RefusalError
from ..common.progress import Progress
from ..common.settings import parse_assignments
from ..datasets.columns.options import TableOptions, with_units
from ..datasets.columns.site_maps import chosen_maps, through
from ..datasets.columns.site_rules import SiteRules, check_settings
from ..datasets.in_memory import held
from ..datasets.reading_report import warning_lines
from ..datasets.records import LEVEL_MARK, RECORDS_SUFFIX, Records
from ..privacy.policy import Policy, Terms, has_policy
from ..privacy.site_map import SiteMap
from ..protocol.run_settings import RunSettings
from .recipe import Recipe

log = logging.getLogger(__name__)

# A site may have thousands of files and get many requests a second.
_FEW_FILES = 16
_LOOK_SECONDS = 1.0
# By these a run could garble the names and values that a map is to find.
_SPELLING = {"encoding", "delimiter"}


class SiteFiles:
    """The file or folder that a site was given.

    Attributes:
        is_prepared: Whether it holds records that a simulation has already read and checked.
        vouched: Whether, in the last read, the site itself said who the people are.
    """

    def __init__(self, path: Path, assignments: list[str], *, cache: Path, progress: Progress) -> None:
        self._path, self._assignments, self._cache, self._progress = path, assignments, cache, progress
        self.is_prepared = path.name.endswith(RECORDS_SUFFIX)
        self.vouched = True
        self._sizes: dict[str, int] = {}
        self._looked = 0.0

    def read(
        self,
        recipe: Recipe[Any],
        settings: RunSettings,
        policy: Policy,
        terms: Terms | None,
        features: tuple[str, ...] | None = None,
    ) -> tuple[Records, Records]:
        """The model's input, and the same with the people as the site knows them.

        The run's word on who the people are counts only where no protection rests on it.

        Args:
            features: Those of a finished model, which are then read as `predict` reads them.
        """
        wanted = None if features is None or self.is_prepared else recipe.input_features(features)

        def load() -> Records:
            with through({None: policy}):
                return load_mapped(recipe, self._path, settings, wanted)

        assigned = parse_assignments(recipe.reading, self._assignments)
        if isinstance(settings, TableOptions) and policy.site_map() != SiteMap():
            settings = settings.model_copy(update=dict.fromkeys(_SPELLING - assigned.keys(), "auto"))
        own = assigned.get("subject_column")
        rules = SiteRules(
            policy.person_column or own, policy.columns, keep_person=True, by_name_only=bool(terms)
        )
        check_settings(settings, rules)
        with rules.applied():
            records = known = load()
        self.vouched = not rules.unvouched
        if rules.unvouched and (policy.min_people > 1 or (terms and terms.unit == "person")):
            raise RefusalError(
                "only the run says which column names its people; there, run "
                "`vitalfed policy --data PATH --set person_column=COLUMN`"
            )
        if rules.overruled and (terms or rules.person or policy.min_people > 1):
            log.warning("The run's subject_column is set aside: this site says who its people are.")
        elif rules.overruled:
            with replace(rules, keep_person=False).applied():
                records = load()
        people = None if records is known else dict(zip(places(known), known.subjects.tolist(), strict=True))
        del known
        if not is_own(type(recipe)) and not self.is_prepared:
            records = _with_allowed_columns(records, rules)
        self._sizes = _sizes([str(self._path), *np.unique(records.sources).tolist()])
        records = recipe.prepare(records, settings, cache=self._cache, progress=self._progress)
        for item in records.skipped:
            log.warning("Skipped %s: %s", item.path, item.reason)
        for line in warning_lines(records.warnings):
            log.warning("%s", line)
        log.info("Joining a run of %s with %s records.", recipe.name, f"{len(records):,}")
        if people is None:
            return records, records
        return records, replace(records, subjects=np.array([people.get(own, "") for own in places(records)]))

    def is_withdrawn(self) -> bool:
        """Whether a file that was read has gone or has shrunk. One that has grown waits for the next run."""
        names = list(self._sizes)
        if len(names) > _FEW_FILES and time.monotonic() - self._looked < _LOOK_SECONDS:
            names = names[:_FEW_FILES]
        else:
            self._looked = time.monotonic()
        now = _sizes(names)
        return any(now.get(name, -1) < self._sizes[name] for name in names)


@contextmanager
def map_from(state: Path | str | None) -> Iterator[None]:
    """Read all tables inside through the map in this state folder's policy. None changes nothing."""
    if state is not None and not has_policy(Path(state)):
        raise InputError(f"{state}: there is no policy here. Give the folder that `vitalfed policy` prints.")
    with nullcontext() if state is None else through({None: Policy.load(Path(state))}):
        yield


def load_mapped(
    recipe: Recipe[Any],
    path: Path,
    settings: RunSettings,
    features: Sequence[str] | None = None,
    *,
    home: Path | None = None,
) -> Records:
    """Read a path through the map that was chosen, or else through those of the path's policies.

    Args:
        features: A trained model's, as for `Recipe.read`.
        home: The state folder whose map serves files that no policy was set for.
    """
    with through(chosen_maps() or _maps_of(path, home)) as in_use:
        records = recipe.load(path, settings) if features is None else recipe.read(path, settings, features)
    doubts = [doubt for own in in_use for doubt in own.doubts(path)]
    return replace(records, warnings=(*records.warnings, *doubts)) if doubts else records


def load_alike(recipe: Recipe[Any], folders: Sequence[Path], settings: RunSettings) -> list[Records]:
    """Each site's folder through its own map. The first row of units to name a column holds for the rest."""
    parts, units = list[Records](), list[str]()
    while rest := folders[len(parts) :]:
        load = partial(load_mapped, recipe, settings=with_units(settings, units))
        with closing(in_order(load, rest, title="Folders", parallel=recipe.may_fork())) as found:
            for part in found:
                parts.append(part)
                units += part.units
                if part.units:
                    break
    return [replace(part, units=tuple(units)) for part in parts]


def _maps_of(path: Path, home: Path | None) -> dict[Path | None, SiteMap]:
    """The maps of the policies that were set for parts of a path, and under None for it or a folder above."""
    if held(path):
        return {}
    real, found = path.resolve(), dict[Path, tuple[Path, SiteMap]]()
    for state in recall(None):
        places = [own for own in state.data if own.is_relative_to(real) or real.is_relative_to(own)]
        for place in places if state.holds_policy else ():
            own = Policy.load(state.folder).site_map()
            other, theirs = found.setdefault(place, (state.folder, own))
            if theirs != own:
                raise InputError(
                    f"{place}: the policies in {other} and {state.folder} map it differently. Make them "
                    "agree, or choose one with --state."
                )
    above = next((place for place in (real, *real.parents) if place in found), None)
    maps = {
        None if at == above else at: own for at, own in found.items() if at == above or real in at.parents
    }
    if home and None not in maps and has_policy(home):
        maps[None] = home, Policy.load(home).site_map()
    for at, (folder, own) in maps.items():
        if own != SiteMap():
            log.warning("%s: read through the site's map in %s.", at or path, folder / "policy.toml")
    return {place: own for place, (_, own) in maps.items()}


def _sizes(names: list[str]) -> dict[str, int]:
    """The size of each file that is there; 0 for a folder."""
    sizes = {}
    for name in names:
        try:
            sizes[name] = 0 if stat.S_ISDIR((found := Path(name).stat()).st_mode) else found.st_size
        except (OSError, ValueError):
            continue
    return sizes


def _with_allowed_columns(records: Records, rules: SiteRules) -> Records:
    """A third party's reader may not know the site's rules, so its features are held against them."""
    columns = [name.partition(LEVEL_MARK)[0] for name in records.features]
    kept = np.array([rules.allows(name) and not rules.is_person(name) for name in columns], bool)
    if kept.all():
        return records
    barred = [name for name, keep in zip(columns, kept, strict=True) if not keep]
    log.warning("These columns are not used, by this site's rules: %s.", ", ".join(dict.fromkeys(barred)))
    if not kept.any() or records.x.shape[1:] != kept.shape:
        raise RefusalError("its policy does not allow the columns that this recipe reads")
    features = tuple(name for name, keep in zip(records.features, kept, strict=True) if keep)
    return replace(records, x=records.x[:, kept], features=features)
