"""Trains on the splits of a simulation, and adds up how their models do."""

import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
from flwr.serverapp import Grid

from ...common.cores import in_order
from ...common.errors import InputError, RunError
from ...common.files import Arrays
from ...common.metrics import POOLED, STANDALONE, TEST, Tally
from ...common.progress import Recording
from ...datasets.dealing import Split
from ...datasets.records import Records
from ...datasets.scoring import add_tallies, tally
from ...datasets.splits import unit_count
from ...privacy.policy import Policy
from ...protocol.run_settings import RunSettings, TrainingSettings
from ...server.coordinator import Outcome
from ..apps import Sites, local_grid
from ..run import Run
from .site_workers import spread_grid

# The test records are at hand, so their histograms can be fine enough to give AUC to four places.
SCORE_BINS = 20_000

Tallies = dict[str, Tally]
Trial = Callable[["Trials"], None]


def local_sites(run: Run) -> Sites:
    """Sites in this process and, if they keep no state folders, in its workers."""

    def open_sites(
        shares: Mapping[str, Records], policies: Mapping[str, Policy], states: Path | None
    ) -> AbstractContextManager[Grid]:
        if states or not _may_fork(run):
            return local_grid(run.recipe, run.settings.seed, shares, policies, states)
        return spread_grid(run.recipe, run.settings.seed, shares, policies)

    return open_sites


def _may_fork(run: Run) -> bool:
    """Flower's engine has threads and processes of its own."""
    return run.runtime != "flower" and run.recipe.may_fork()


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
        began = time.perf_counter()
        outcome = self._train(split.shares, run.settings, sites=self.sites, final=final)
        seconds = time.perf_counter() - began
        self._add(split, self._score(outcome.model, split.test), partial(self._score, outcome.model))
        settings = run.recipe.as_run(run.settings, outcome.model)
        others: list[Trial] = []
        for name, (rival, most) in run.recipe.rivals(settings).items() if len(split.test) else ():
            others.append(
                partial(Trials._try_rival, split=split, part=part, name=name, settings=rival, most=most)
            )
        if self.compare and len(split.test):
            others += self._comparisons(split, part, settings)
        self._run_all("Comparisons", others, seconds=seconds / max(1, len(split.shares)))
        run.progress.part("")
        return outcome

    def cross_validate(self, count: int, split: Callable[[int], Split]) -> None:
        """Train and test on each fold. Only sites in this process can be copied into a worker."""

        def fold(place: int, trials: Trials) -> None:
            trials.train_and_test(split(place), part=f"Fold {place + 1} of {count}")

        folds = [partial(fold, place) for place in range(count)]
        self._run_all("Folds", folds, parallel=self.run.runtime == "local")

    def _run_all(
        self, title: str, trials: Sequence[Trial], *, seconds: float = 0.0, parallel: bool = True
    ) -> None:
        """Give each a sheet of its own, and add the sheets up in order, whichever process filled them."""
        run, here = self.run, os.getpid()

        def fill(trial: Trial) -> tuple[Tallies, dict[str, Tallies], list[str], Recording]:
            sheet, told = Trials(run, self.sites, self.policies, self.compare), Recording()
            if os.getpid() != here:
                run.progress = told
            trial(sheet)
            return sheet.test, sheet.site_tests, sheet.notes, told

        parallel = parallel and _may_fork(run)
        with closing(in_order(fill, trials, title=title, seconds=seconds, parallel=parallel)) as sheets:
            for test, site_tests, notes, told in sheets:
                told.replay(run.progress)
                self.test = add_tallies([self.test, test])
                for site, own in site_tests.items():
                    self.site_tests[site] = add_tallies([self.site_tests.get(site, {}), own])
                self.notes += notes

    def _try_rival(self, split: Split, part: str, name: str, settings: RunSettings, most: int | None) -> None:
        """Train it on evenly spaced records of each site, and score it on the same test records."""
        self.run.progress.part(f"{part} {name}, for comparison".strip())
        step = math.ceil(sum(map(len, split.shares.values())) / most) if most else 1
        shares = {site: own.take(np.arange(0, len(own), step)) for site, own in split.shares.items()}
        try:
            model = self._train(shares, settings, sites=local_sites(self.run), final=False).model
        except RunError as error:
            self.notes.append(f"The comparison with {name} failed. {' '.join(str(error).split())}")
        else:
            self.test = add_tallies([self.test, self._score(model, split.test, name)])

    def _comparisons(self, split: Split, part: str, settings: RunSettings) -> list[Trial]:
        """Neither comparison sends anything anywhere, so neither has differential privacy."""
        notes = []
        if getattr(settings, "epsilon", None) is not None:
            settings = settings.changed(epsilon=None, noise="local")
            notes.append("Pooled and standalone training are without differential privacy.")
        if not split.site_tests:
            notes.append("Each site is one person and has no test records, so none is trained alone.")
        elif not split.site_tests.keys() & split.shares.keys():
            notes.append("A site that is left out gives all its records to the test, so none trains alone.")

        def alone(sheet: Trials, name: str, records: Records, count: int = 1) -> Arrays:
            self.run.progress.part(f"{part} {name} alone".strip())
            # Pooled batches are those of all sites together, or it would take more steps and overfit sooner.
            wider = (
                {"batch_size": count * settings.batch_size} if isinstance(settings, TrainingSettings) else {}
            )
            return sheet._train(
                {name: records}, settings.changed(**wider), sites=local_sites(self.run), final=False
            ).model

        def pooled(sheet: Trials) -> None:
            model = alone(sheet, "All records", Records.join(list(split.shares.values())), len(split.shares))
            score = partial(sheet._score, model, name=POOLED)
            sheet._add(split, score(split.test), score)
            sheet.notes += notes

        def standalone(site: str, sheet: Trials) -> None:
            try:
                own = sheet._score(alone(sheet, site, split.shares[site]), split.site_tests[site], STANDALONE)
            except RunError as error:
                sheet.notes.append(f"{site} cannot train alone. {' '.join(str(error).split())}")
            else:
                sheet.test = sheet.site_tests[site] = own

        sites = sorted(split.site_tests.keys() & split.shares.keys())
        return [pooled, *(partial(standalone, site) for site in sites)]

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
