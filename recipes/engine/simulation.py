"""A federation on one machine: hold out a test set, deal the rest to sites, train, and test."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
from pydantic import BaseModel

from ...common.errors import InputError
from ...common.files import cache_folder
from ...common.progress import Progress
from ...common.settings import validate
from ...datasets.labels import order_classes
from ...datasets.records import Records
from ...datasets.splits import unit_count
from ...privacy.policy import Policy
from ...protocol.run_settings import RunSettings
from ...server.results import Results
from .agents import Sites, loopback_grid
from .layout import Layout
from .recipe import Recipe
from .run import Run
from .trials import Trials, local_sites
from .vertical import VerticalRecipe, simulate_vertical

Runtime = Literal["local", "grpc", "flower"]


class Plan(BaseModel):
    """The arguments of `simulate`, in a form that another process can be given."""

    recipe: str
    settings: dict[str, Any]
    out: Path
    sites: int | None
    folds: int | str | None
    compare: bool
    policies: dict[str, Policy]
    homes: list[str] | None = None

    def layout(self, recipe: Recipe[Any], records: Records) -> Layout:
        """How these prepared records are dealt."""

        def count(training: Records) -> int:
            return (
                min(recipe.default_sites(training), unit_count(training))
                if self.sites is None
                else self.sites
            )

        homes = None if self.homes is None else np.array(self.homes)
        return Layout(records, self.settings["seed"], count, homes)


def simulate(
    recipe: Recipe[Any],
    data: Path | str | Records,
    *,
    out: Path | str,
    settings: RunSettings | None = None,
    sites: int | Literal["folders"] | None = None,
    runtime: Runtime = "local",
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
    if runtime not in get_args(Runtime):
        raise InputError(f"--runtime {runtime}: choose local, grpc or flower.")
    if site_epsilons and getattr(settings, "epsilon", None) is None:
        raise InputError("--site-epsilon lowers the run's epsilon at one site, so it needs --epsilon.")
    if isinstance(recipe, VerticalRecipe) and (folds or sites == "folders"):
        raise InputError(
            f"{recipe.name} deals columns, not records, so it has no --folds or --sites folders."
        )
    plan = Plan(
        recipe=recipe.name,
        settings=settings.model_dump(mode="json"),
        out=Path(out).absolute(),
        sites=None if sites == "folders" else sites,
        folds=folds,
        compare=compare,
        policies={
            site: validate(Policy, {"epsilon_per_run": e}) for site, e in (site_epsilons or {}).items()
        },
    )
    run = Run(recipe, settings, Path(out), runtime=runtime, progress=progress or Progress(), simulated=True)
    if runtime == "flower":
        from ..on_flower.driver import drive

        return drive(run, plan, partial(_read, run, plan, data, by_folder=sites == "folders"))
    with run:
        records = _read(run, plan, data, by_folder=sites == "folders")
        agents = partial(loopback_grid, audit=run.folder.path)
        return carry_out(run, plan, records, agents if runtime == "grpc" else local_sites(run))


def carry_out(run: Run, plan: Plan, records: Records, sites: Sites) -> Results:
    """Train and test on prepared records, and write the run folder."""
    if isinstance(run.recipe, VerticalRecipe):
        return simulate_vertical(run, records, 1 if plan.sites is None else plan.sites, sites)
    layout, trials = plan.layout(run.recipe, records), Trials(run, sites, plan.policies, plan.compare)
    charts = []
    if plan.folds is None:
        split, protocol = layout.single(run.settings.test_fraction)
        outcome = trials.train_and_test(split, final=True)
        charts = run.recipe.pictures(outcome.model, split.test, run.settings)
    else:
        count, splits, protocol = layout.folds(plan.folds)
        for number, split in enumerate(splits, 1):
            trials.train_and_test(split, part=f"Fold {number} of {count}")
        everything = layout.split(np.zeros(len(records), bool))
        outcome = trials.train_and_test(everything, part="Final model", final=True)
    return run.finish(
        outcome,
        test=trials.test,
        site_tests=trials.site_tests,
        protocol=protocol,
        charts=charts,
        skipped=records.skipped,
        notes=list(dict.fromkeys(trials.notes)),
    )


def _read(run: Run, plan: Plan, data: Path | str | Records, *, by_folder: bool) -> Records:
    """The prepared records. With `by_folder`, the plan gets each one's home."""
    recipe, settings = run.recipe, run.settings
    run.progress.stage("Reading the data")
    if by_folder:
        records, homes = _read_folders(run, data)
        plan.homes = homes.tolist()
    else:
        records = data if isinstance(data, Records) else recipe.load(Path(data), settings)
    if len(records.classes) < 2:
        raise InputError(
            f"{'The records' if isinstance(data, Records) else data}: training needs labels of two or more "
            f"classes, and there are {len(records.classes)}. `vitalfed data check` shows what is read."
        )
    return recipe.prepare(records, settings, cache=cache_folder(), progress=run.progress)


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
