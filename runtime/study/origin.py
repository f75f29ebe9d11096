"""An earlier run, whose model another run starts from or validates."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...common.errors import InputError
from ...common.settings import first_values
from ...protocol.general import Description
from ...protocol.run_settings import RunSettings, Waiting
from ...server.results import Results, SiteWarning
from ...server.run_folder import RunFolder, StoredModel
from ...strategies.cohort.quorum import listed
from ..recipe import Recipe

_LEAK = "today's test records may have trained the model that this run started from"
_UNKNOWN = "whether these sites' records trained it is not known"


@dataclass(frozen=True)
class Origin:
    """A model, and what its folder tells of its training.

    Attributes:
        results: None where the model stands alone.
        sites: All that are known to have trained it, in that run or in one before it.
    """

    folder: RunFolder
    model: StoredModel
    results: Results | None
    sites: tuple[str, ...]

    @classmethod
    def open(cls, path: Path) -> "Origin":
        """Read a run folder, or one that holds only a model."""
        folder = RunFolder(path)
        model = folder.load_model()
        results = folder.load_results() if folder.is_finished else None
        sites = [
            *folder.stored_scope().earlier_sites,
            *(own.name for own in (results.sites if results else ())),
        ]
        return cls(folder, model, results, tuple(dict.fromkeys(sites)))

    def values(self, recipe: Recipe[Any]) -> dict[str, Any]:
        """The model's settings, but for how long that run waited."""
        if recipe.name != self.model.recipe:
            raise InputError(
                f"{self.folder.path}: holds a model of {self.model.recipe}, not of {recipe.name}."
            )
        values = first_values(recipe.settings) | self.model.settings
        return {name: value for name, value in values.items() if name not in Waiting.model_fields}

    @property
    def is_deployed(self) -> bool:
        """Whether `sites` are those of a real federation, so that no other's records trained it."""
        start = self.folder.stored_start()
        if self.results is None or self.results.simulated or self._warned(_UNKNOWN):
            return False
        # A simulation gives its sites no share to hold out, though its own settings have one.
        held = start.roster.job.settings.get("test_fraction") if start and start.roster else None
        return held in (None, self.results.settings.get("test_fraction"))

    def check_continues(self, recipe: Recipe[Any], settings: RunSettings) -> None:
        """Raise `InputError` unless a run with these settings can start from the model."""
        before = recipe.settings(**self.values(recipe))
        fixed = recipe.method(before).fixed_by_model
        if fixed is None or recipe.method(settings).fixed_by_model is None:
            raise InputError(
                f"--from {self.folder.path}: only a network can be trained further. Trees, a regression and "
                "the person-relative method are fitted afresh, so leave it out."
            )
        for name in fixed:
            if (old := getattr(before, name, None)) != getattr(settings, name, None):
                raise InputError(
                    f"--from {self.folder.path}: that model has {name} = {old!r}, which must stay."
                )

    def doubts(self, settings: RunSettings, sites: Mapping[str, Description]) -> list[SiteWarning]:
        """For a run that starts from the model: where today's test records may have trained it."""
        same = all(
            getattr(settings, name) == self.model.settings.get(name) for name in ("seed", "test_fraction")
        )
        before = {site.name: site.data for site in self.results.sites} if self.results else {}
        private = [values.get("epsilon") is not None for values in (vars(settings), self.model.settings)]
        same = same and not self._warned(_LEAK)
        moved = [
            site
            for site, data in sites.items()
            if site in self.sites
            and not (
                same
                and site in before
                and private[0] == private[1]
                and (private[0] or (before[site].test, before[site].records) == (data.test, data.records))
            )
        ]
        reason = f"At {listed(moved)} the split is not the earlier run's, so {_LEAK}. Keep its seed and data."
        return [SiteWarning(sites=moved, reason=reason)] * bool(moved) + self.unknown(sites)

    def unknown(self, sites: Collection[str]) -> list[SiteWarning]:
        """A warning, unless the folder tells which real sites trained the model."""
        if self.is_deployed:
            return []
        source = "goes back to a simulation or a lone model" if self.results else "stands without its results"
        return [SiteWarning(sites=list(sites), reason=f"The model {source}, so {_UNKNOWN}.")]

    def _warned(self, words: str) -> bool:
        return self.results is not None and any(words in own.reason for own in self.results.warnings)
