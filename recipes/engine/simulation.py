"""A federation on one machine: hold out a test set, deal the rest to sites, train, and test."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ...common.errors import InputError, RunError
from ...common.files import Arrays, cache_folder
from ...common.metrics import POOLED, STANDALONE, TEST, Tally
from ...common.progress import Progress
from ...common.results import Results
from ...common.run_settings import RunSettings, TrainingSettings
from ...common.seeds import derive_seed
from ...common.settings import validate
from ...datasets.labels import order_classes
from ...datasets.records import Records
from ...datasets.scoring import add_tallies, tally
from ...datasets.splits import unit_count
from ...privacy.policy import Policy
from ...server.coordinator import Outcome
from ...server.grid import ResidentGrid
from ...server.local_grid import LocalGrid
from .agents import loopback_grid
from .apps import Responder, answer_together
from .layout import Layout, Split
from .recipe import Recipe
from .run import Run
from .site import Site
from .vertical import VerticalRecipe, simulate_vertical

# The test records are at hand, so their histograms can be fine enough to give AUC to four places.
_SCORE_BINS = 20_000

Tallies = dict[str, Tally]


def simulate(
    recipe: Recipe[Any],
    data: Path | str | Records,
    *,
    out: Path | str,
    settings: RunSettings | None = None,
    sites: int | Literal["folders"] | None = None,
    runtime: Literal["local", "grpc"] = "local",
    folds: int | Literal["loso"] | None = None,
    compare: bool = False,
    site_epsilons: Mapping[str, float] | None = None,
    progress: Progress | None = None,
) -> Results:
    """Simulate a run and write its folder. The test records never reach a site.

    Args:
        data: A file or folder for the recipe to read, or records.
        out: A folder that does not exist yet, or is empty.
        sites: How many sites share the training records; by default the recipe chooses. With
            `folders`, each sub-folder of `data` is a site.
        folds: Cross-validate in this many folds, or leave one subject out at a time. The figures then
            pool all folds, and the stored model is trained once more on everything.
        compare: Also train each site alone, and on all records pooled.
        site_epsilons: By site name, an epsilon below the run's that the site insists on.
    """
    settings = settings or recipe.settings()
    if runtime not in ("local", "grpc"):
        raise InputError(f"--runtime {runtime}: choose local or grpc.")
    if site_epsilons and getattr(settings, "epsilon", None) is None:
        raise InputError("--site-epsilon lowers the run's epsilon at one site, so it needs --epsilon.")
    if isinstance(recipe, VerticalRecipe) and (folds or sites == "folders"):
        raise InputError(
            f"{recipe.name} deals columns, not records, so it has no --folds or --sites folders."
        )
    policies = {site: validate(Policy, {"epsilon_per_run": e}) for site, e in (site_epsilons or {}).items()}
    with Run(recipe, settings, Path(out), runtime=runtime, progress=progress or Progress()) as run:
        layout = _read(run, data, sites)
        if isinstance(recipe, VerticalRecipe):
            return simulate_vertical(run, recipe, layout.records, sites if isinstance(sites, int) else 1)
        trials = _Trials(run, policies, compare)
        charts = []
        if folds is None:
            split, protocol = layout.single(settings.test_fraction)
            outcome = trials.train_and_test(split, final=True)
            charts = recipe.pictures(outcome.model, split.test, settings)
        else:
            count, splits, protocol = layout.folds(folds)
            for number, split in enumerate(splits, 1):
                trials.train_and_test(split, part=f"Fold {number} of {count}")
            everything = layout.split(np.zeros(len(layout.records), bool))
            outcome = trials.train_and_test(everything, part="Final model", final=True)
        return run.finish(
            outcome,
            test=trials.test,
            site_tests=trials.site_tests,
            protocol=protocol,
            simulated=True,
            charts=charts,
            skipped=layout.records.skipped,
            notes=list(dict.fromkeys(trials.notes)),
        )


def _read(run: Run, data: Path | str | Records, sites: int | str | None) -> Layout:
    recipe, settings = run.recipe, run.settings
    run.progress.stage("Reading the data")
    homes = None
    if sites == "folders":
        records, homes = _read_folders(run, data)
    else:
        records = data if isinstance(data, Records) else recipe.load(Path(data), settings)
    if len(records.classes) < 2:
        raise InputError(
            f"{'The records' if isinstance(data, Records) else data}: training needs labels of two or more "
            f"classes, and there are {len(records.classes)}. `vitalfed data check` shows what is read."
        )
    records = recipe.prepare(records, settings, cache=cache_folder(), progress=run.progress)

    def count(training: Records) -> int:
        return sites if isinstance(sites, int) else min(recipe.default_sites(training), unit_count(training))

    return Layout(records, settings.seed, count, homes)


def _read_folders(run: Run, data: Path | str | Records) -> tuple[Records, np.ndarray]:
    """Each sub-folder's records, end to end, and the folder of each. Sites number their people apart."""
    found = [] if isinstance(data, Records) else sorted(Path(data).glob("[!._]*"))
    if not (folders := [path for path in found if path.is_dir()]):
        raise InputError("--sites folders: --data must be a folder with one sub-folder for each site.")
    parts = [run.recipe.load(folder, run.settings) for folder in folders]
    lists = {part.classes for part in parts}
    classes = lists.pop() if len(lists) == 1 else order_classes({name for names in lists for name in names})
    features = list(dict.fromkeys(name for part in parts for name in part.features))
    for place, (folder, part) in enumerate(zip(folders, parts, strict=True)):
        subjects = np.array([subject and f"{folder.name}/{subject}" for subject in part.subjects.tolist()])
        try:
            parts[place] = replace(part.aligned(classes, features), subjects=subjects)
        except KeyError as error:
            raise InputError(f"{folder}: lacks the feature {error} that another site has.") from error
    return Records.join(parts), np.repeat([folder.name for folder in folders], [len(part) for part in parts])


@dataclass
class _Trials:
    """Trains on splits, and adds up how their models do on the test records."""

    run: Run
    policies: Mapping[str, Policy]
    compare: bool
    test: Tallies = field(default_factory=dict)
    site_tests: dict[str, Tallies] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def train_and_test(self, split: Split, *, part: str = "", final: bool = False) -> Outcome:
        run = self.run
        if unknown := sorted(self.policies.keys() - split.shares.keys()):
            raise InputError(
                f"--site-epsilon: there is no site '{unknown[0]}'. One is '{next(iter(split.shares))}'."
            )
        run.people = {
            site: str(share.subjects[0])
            for site, share in split.shares.items()
            if share.subject_count() == unit_count(share) == 1
        }
        run.progress.part(part)
        outcome = self._train(split.shares, run.settings, runtime=run.runtime, final=final)
        self._add(split, self._score(outcome.model, split.test), partial(self._score, outcome.model))
        if self.compare and len(split.test):
            self._compare(split, part)
        run.progress.part("")
        return outcome

    def _compare(self, split: Split, part: str) -> None:
        """Neither comparison sends anything anywhere, so neither has differential privacy."""
        settings = self.run.settings
        if getattr(settings, "epsilon", None) is not None:
            settings = settings.changed(epsilon=None)
            self.notes.append("Pooled and standalone training are without differential privacy.")

        def alone(name: str, records: Records, sites: int = 1) -> Arrays:
            self.run.progress.part(f"{part} {name} alone".strip())
            # Pooled batches are those of all sites together, or it would take more steps and overfit sooner.
            wider = (
                {"batch_size": sites * settings.batch_size} if isinstance(settings, TrainingSettings) else {}
            )
            return self._train({name: records}, settings.changed(**wider), runtime="local", final=False).model

        pooled = alone("All records", Records.join(list(split.shares.values())), len(split.shares))
        self._add(split, self._score(pooled, split.test, POOLED), partial(self._score, pooled, name=POOLED))
        if not split.site_tests:
            self.notes.append("Each site is one person and has no test records, so none is trained alone.")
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
        return tally(scored, answers, bins=_SCORE_BINS, pool=settings.one_label_a_person)

    def _train(
        self, shares: Mapping[str, Records], settings: RunSettings, *, runtime: str, final: bool
    ) -> Outcome:
        policies = self.policies if settings is self.run.settings else {}
        grid = loopback_grid(shares, policies) if runtime == "grpc" else self._local_grid(shares, policies)
        with grid as opened:
            # A lone site has no one to hide among.
            masked = settings.secure_aggregation and len(shares) > 1
            at_sites = settings.changed(test_fraction=0, secure_aggregation=masked)
            return self.run.conduct(opened, at_sites, wait_for=len(shares), min_sites=1, checkpoints=final)

    def _local_grid(
        self, shares: Mapping[str, Records], policies: Mapping[str, Policy]
    ) -> AbstractContextManager[ResidentGrid]:
        recipe, seed = self.run.recipe, self.run.settings.seed
        sites = {
            name: Site(name, share, policy=policies.get(name), noise_seed=derive_seed(seed, "noise", name))
            for name, share in shares.items()
        }
        responders = {name: Responder(site, {recipe.name: recipe}) for name, site in sites.items()}
        return nullcontext(LocalGrid(responders, shortcut=partial(answer_together, recipe, sites)))
