"""Trains on the splits of a simulation, and adds up how their models do."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ...common.errors import InputError, RunError
from ...common.files import Arrays
from ...common.metrics import POOLED, STANDALONE, TEST, Tally
from ...datasets.dealing import Split
from ...datasets.records import Records
from ...datasets.scoring import add_tallies, tally
from ...datasets.splits import unit_count
from ...privacy.policy import Policy
from ...protocol.run_settings import RunSettings, TrainingSettings
from ...server.coordinator import Outcome
from ..apps import Sites, local_grid
from ..run import Run

# The test records are at hand, so their histograms can be fine enough to give AUC to four places.
SCORE_BINS = 20_000

Tallies = dict[str, Tally]


def local_sites(run: Run) -> Sites:
    """Sites in this process."""
    return partial(local_grid, run.recipe, run.settings.seed)


@dataclass
class Trials:
    """Trains on splits, and adds up how their models do on the test records."""

    run: Run
    sites: Sites
    policies: Mapping[str, Policy]
    compare: bool
    test: Tallies = field(default_factory=dict)
    site_tests: dict[str, Tallies] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def train_and_test(self, split: Split, *, part: str = "", final: bool = False) -> Outcome:
        run = self.run
        if unknown := sorted(self.policies.keys() - split.shares.keys() - split.site_tests.keys()):
            raise InputError(
                f"--site-epsilon: there is no site '{unknown[0]}'. One is '{next(iter(split.shares))}'."
            )
        run.people = {
            site: str(share.subjects[0])
            for site, share in split.shares.items()
            if share.subject_count() == unit_count(share) == 1
        }
        run.progress.part(part)
        outcome = self._train(split.shares, run.settings, sites=self.sites, final=final)
        self._add(split, self._score(outcome.model, split.test), partial(self._score, outcome.model))
        settings = run.recipe.as_run(run.settings, outcome.model)
        for name, (rival, most) in run.recipe.rivals(settings).items() if len(split.test) else ():
            run.progress.part(f"{part} {name}, for comparison".strip())
            self._try_rival(split, name, rival, most)
        if self.compare and len(split.test):
            self._compare(split, part, settings)
        run.progress.part("")
        return outcome

    def _try_rival(self, split: Split, name: str, settings: RunSettings, most: int | None) -> None:
        """Train it on evenly spaced records of each site, and score it on the same test records."""
        step = math.ceil(sum(map(len, split.shares.values())) / most) if most else 1
        shares = {site: own.take(np.arange(0, len(own), step)) for site, own in split.shares.items()}
        try:
            model = self._train(shares, settings, sites=local_sites(self.run), final=False).model
        except RunError as error:
            self.notes.append(f"The comparison with {name} failed. {' '.join(str(error).split())}")
        else:
            self.test = add_tallies([self.test, self._score(model, split.test, name)])

    def _compare(self, split: Split, part: str, settings: RunSettings) -> None:
        """Neither comparison sends anything anywhere, so neither has differential privacy."""
        if getattr(settings, "epsilon", None) is not None:
            settings = settings.changed(epsilon=None, noise="local")
            self.notes.append("Pooled and standalone training are without differential privacy.")

        def alone(name: str, records: Records, count: int = 1) -> Arrays:
            self.run.progress.part(f"{part} {name} alone".strip())
            # Pooled batches are those of all sites together, or it would take more steps and overfit sooner.
            wider = (
                {"batch_size": count * settings.batch_size} if isinstance(settings, TrainingSettings) else {}
            )
            return self._train(
                {name: records}, settings.changed(**wider), sites=local_sites(self.run), final=False
            ).model

        pooled = alone("All records", Records.join(list(split.shares.values())), len(split.shares))
        self._add(split, self._score(pooled, split.test, POOLED), partial(self._score, pooled, name=POOLED))
        if not split.site_tests:
            self.notes.append("Each site is one person and has no test records, so none is trained alone.")
        elif not split.site_tests.keys() & split.shares.keys():
            self.notes.append(
                "A site that is left out gives all its records to the test, so none trains alone."
            )
        for site in sorted(split.site_tests.keys() & split.shares.keys()):
            try:
                own = self._score(alone(site, split.shares[site]), split.site_tests[site], STANDALONE)
            except RunError as error:
                self.notes.append(f"{site} cannot train alone. {' '.join(str(error).split())}")
            else:
                self.test = add_tallies([self.test, own])
                self.site_tests[site] = add_tallies([self.site_tests[site], own])

    def _add(self, split: Split, whole: Tallies, score: Callable[[Records], Tallies]) -> None:
        self.test = add_tallies([self.test, whole])
        for site, records in split.site_tests.items():
            self.site_tests[site] = add_tallies([self.site_tests.get(site, {}), score(records)])

    def _score(self, model: Arrays, records: Records, name: str | None = None) -> Tallies:
        """Tally all of the recipe's ways of predicting or, under `name`, only the model's own."""
        settings = self.run.settings
        scored, answers = self.run.recipe.assess(model, records, settings)
        answers = {name: answers[TEST]} if name else answers
        return tally(scored, answers, bins=SCORE_BINS, pool=settings.one_label_a_person)

    def _train(
        self, shares: Mapping[str, Records], settings: RunSettings, *, sites: Sites, final: bool
    ) -> Outcome:
        policies = self.policies if settings is self.run.settings else {}
        # A lone site has no one to hide among.
        masked = settings.secure_aggregation and len(shares) > 1
        if isinstance(settings, TrainingSettings) and settings.noise == "shared":
            settings = settings if masked else settings.changed(noise="local")
            policies = {
                site: policies.get(site, Policy()).changed(shared_noise=True, colluders=0) for site in shares
            }
        with sites(shares, policies, None) as opened:
            at_sites = settings.changed(test_fraction=0, secure_aggregation=masked)
            return self.run.conduct(opened, at_sites, wait_for=len(shares), min_sites=1, checkpoints=final)
