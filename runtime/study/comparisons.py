"""Further trainings between real sites: each site alone, and all sites but one."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

from flwr.serverapp import Grid

from ...common.errors import RunError
from ...common.metrics import BY_SUBJECT, STANDALONE, TEST, Tally
from ...common.seeds import derive_seed
from ...datasets.scoring import add_tallies
from ...protocol.general import Tallies
from ...protocol.private import Spending
from ...protocol.run_settings import Job
from ...server.coordinator import Coordinator, Outcome
from ...server.finishing import most_spent
from ...server.journal import Roster
from ...server.run_folder import StoredModel
from ...server.validation import validate_at
from ...strategies.cohort.quorum import ShortfallError
from ..run import Run
from .validation import as_scored, scoring_job

log = logging.getLogger(__name__)

BySite = dict[str, dict[str, Tally]]

_ADDED = ("epsilon", "delta", "steps")
_NO_POOL = (
    "There is no pooled model to compare with, since the records never leave their sites. With model = "
    "logistic and no differential privacy, the federated fit is the pooled one; for other models, only a "
    "simulation on pooled data can tell."
)


@dataclass
class Comparisons:
    """To a site, each training or scoring is a run of its own: allowed, charged and logged as one.

    Attributes:
        main: The outcome of the run on all sites.
        stored_only: Begin nothing more, and use what a stopped run has stored.
    """

    run: Run
    grid: Grid
    main: Outcome
    roster: Roster
    origin: StoredModel | None = None
    stored_only: bool = False
    notes: list[str] = field(default_factory=list)
    _spent: list[Mapping[str, Spending]] = field(default_factory=list)

    def main_test(self) -> BySite:
        """The main test as it first came, since a site pays for its noisy counts only once."""
        return self._once("test", [], lambda: replace(self.main, spending={})) or self.main.test

    def alone(self) -> BySite:
        """Each site's test records under a model of its own."""
        found: BySite = {}
        for site in self.roster.sites:
            self.run.progress.part(f"{site} alone")
            tallies = self._once(f"{site} alone", [site], partial(self._train, f"alone at {site}", [site]))
            if own := (tallies or {}).get(site):
                names = {TEST + ending: STANDALONE + ending for ending in ("", BY_SUBJECT)}
                found[site] = {names[name]: tally for name, tally in own.items() if name in names}
        self.notes += [
            _NO_POOL,
            "To train alone, each site ran the method with the coordinator as its only member. The "
            "coordinator therefore saw each site's own model.",
        ]
        return found

    def left_out(self) -> BySite:
        """All of each site's records under the model of the other sites."""
        found: BySite = {}
        for site in self.roster.sites:
            self.run.progress.part(f"Without {site}")
            found |= self._once(f"without {site}", list(self.roster.sites), partial(self._fold, site)) or {}
        return found

    def outcome(self) -> Outcome:
        """The main outcome, with what all the runs together have cost."""
        self.run.progress.part("")
        spending = dict(self.main.spending)
        for part in self._spent:
            for site, more in part.items():
                if before := spending.get(site):
                    sums = {name: getattr(before, name) + getattr(more, name) for name in _ADDED}
                    spending[site] = before.model_copy(update=sums)
        if spending:
            self.notes.append(
                "Each further training and scoring was a run of its own at the run's epsilon. The "
                "epsilon and delta shown are their sums; a site's ledger counts more tightly."
            )
        return replace(self.main, spending=spending)

    def _once(self, title: str, sites: list[str], work: Callable[[], Outcome]) -> BySite | None:
        """The tallies of one part, stored so that a resumed run does not repeat it."""
        journal, name = self.run.journal, self._id(title)
        if journal.kept(name) is None and (title == "test" or not self.stored_only):
            try:
                outcome, failure = work(), ""
                test, spent = outcome.test, outcome.spending
            except RunError as error:
                if isinstance(error, ShortfallError) and error.may_pass:
                    raise
                test, spent, failure = {}, self._at_most(sites), " ".join(str(error).split())
            packed = [vars(Tallies.of(own, detailed=True)) for own in test.values()]
            arrays = {
                f"{place} {kind} {key}": array
                for place, kinds in enumerate(packed)
                for kind, own in kinds.items()
                for key, array in own.items()
            }
            spending = {site: own.model_dump() for site, own in spent.items()}
            journal.keep(name, {"sites": list(test), "spent": spending, "failure": failure}, arrays)
        if (kept := journal.kept(name)) is None:
            self._spent.append(self._at_most(sites))
            self.notes.append(f"The run was finished before it had the figures for '{title}'.")
            return None
        header, arrays = kept
        self._spent.append({site: Spending.model_validate(own) for site, own in header["spent"].items()})
        if header["failure"]:
            self.notes.append(f"There are no figures for '{title}'. {header['failure']}")
            log.warning("%s", self.notes[-1])
        fields: list[dict[str, dict[str, object]]] = [{} for _ in header["sites"]]
        for key, array in arrays.items():
            place, kind, tally = key.split(" ", 2)
            fields[int(place)].setdefault(kind, {})[tally] = array
        return {
            site: Tallies.of_fields(own).unpack() for site, own in zip(header["sites"], fields, strict=True)
        }

    def _at_most(self, sites: list[str]) -> dict[str, Spending]:
        return dict.fromkeys(sites, most_spent(self.roster.job)) if self.roster.job.private else {}

    def _id(self, title: str) -> str:
        return f"{derive_seed(0, self.roster.job.run, title):016x}"

    def _coordinator(self, title: str, sites: list[str], job: Job) -> Coordinator:
        job = job.model_copy(update={"run": self._id(title)})
        roster = Roster(job=job, sites={site: self.roster.sites[site] for site in sites})
        journal = self.run.journal.part(job.run, roster)
        return Coordinator(job, 0, len(sites), self.run.settings, self.run.progress, journal=journal)

    def _train(self, title: str, sites: list[str]) -> Outcome:
        """The method is the one that all sites together called for."""
        recipe = self.run.recipe
        method = recipe.method(recipe.as_run(self.run.settings, self.main.model))
        return self._coordinator(title, sites, self.roster.job).conduct(method, self.grid, self.origin)

    def _fold(self, site: str) -> Outcome:
        recipe, job = self.run.recipe, self.roster.job
        others = self._train(f"training without {site}", [own for own in self.roster.sites if own != site])
        settings = self.run.settings.changed(**as_scored(vars(self.run.settings)))
        arrays = recipe.model_for(others.model, 0)
        model = StoredModel(recipe.name, {}, job.classes, job.features, False, arrays)
        job = job.model_copy(update={"settings": scoring_job(recipe, settings, model, run="").settings})
        predictors = recipe.method(recipe.as_run(settings, arrays)).predictors
        coordinator = self._coordinator(f"scoring at {site}", [site], job)
        scored = validate_at(coordinator, self.grid, model, predictors=predictors)
        return replace(scored, spending=others.spending | scored.spending)


def merged(first: BySite, second: BySite) -> BySite:
    """Each site's tallies of both."""
    return {site: add_tallies([first.get(site, {}), second.get(site, {})]) for site in first | second}
