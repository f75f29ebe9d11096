"""A federation on one machine: hold out a test set, deal the rest to sites, train, and test."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np

from ..clients.agent.gate.names import LEAST_HOLDERS, Holders, common_names, rare_tasks, under
from ..clients.trainers.profile import Describer
from ..common.errors import DisagreementError, InputError
from ..common.files import cache_folder
from ..common.progress import Progress
from ..common.settings import validate
from ..datasets.columns.classes import order_classes, with_ill_second
from ..datasets.columns.names import listed
from ..datasets.columns.options import OTHER_LEVEL
from ..datasets.formats.frames import Input, readable
from ..datasets.in_memory import holding
from ..datasets.records import LEVEL_MARK, Doubt, Records, Skipped, spelled_as, task_of
from ..datasets.splits import unit_count
from ..datasets.tables.doubts import far_off
from ..privacy.policy import Policy
from ..protocol.general import Describe, Description
from ..protocol.run_settings import RunSettings
from ..protocol.study.profile import LEAST_COMPARED
from ..server.comparison.names import conflicts, doubts, in_one_spelling
from ..server.results import Results
from .bases.table import TableRecipe
from .bases.vertical import VerticalRecipe
from .recipe import Recipe
from .run import Run
from .simulation.loopback_agents import loopback_grid
from .simulation.plan import Plan, carry_out
from .simulation.trials import local_sites
from .site_data import load_alike, load_mapped

log = logging.getLogger(__name__)

Runtime = Literal["local", "grpc", "flower"]


@holding()
def simulate(
    recipe: Recipe[Any],
    data: Input,
    *,
    out: Path | str,
    settings: RunSettings | None = None,
    sites: int | Literal["folders"] | None = None,
    runtime: Runtime = "local",
    folds: int | Literal["loso", "sites"] | None = None,
    compare: bool = False,
    site_epsilons: Mapping[str, float] | None = None,
    progress: Progress | None = None,
) -> Results:
    """Simulate a run and write its folder. The test records never reach a site.

    Args:
        data: A file, a folder or a pandas DataFrame for the recipe to read, or records.
        out: A folder that does not exist yet, or is empty.
        sites: How many sites share the training records; by default the recipe chooses. With
            `folders`, each sub-folder of `data` is a site.
        folds: Cross-validate in this many folds, or leave one subject or site out at a time. The figures
            then pool all folds, and the stored model is trained once more on everything.
        compare: Also train each site alone, and on all records pooled.
        site_epsilons: By site name, an epsilon below the run's that the site insists on.
    """
    settings = settings or recipe.settings()
    data = readable([data])[0]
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
        from .flower.submission import drive

        return drive(run, plan, partial(_read, run, plan, data, by_folder=sites == "folders"))
    with run:
        records = _read(run, plan, data, by_folder=sites == "folders")
        agents = partial(loopback_grid, audit=run.folder.path)
        return carry_out(run, plan, records, agents if runtime == "grpc" else local_sites(run))


def _read(run: Run, plan: Plan, data: Path | str | Records, *, by_folder: bool) -> Records:
    """The prepared records. With `by_folder`, the plan gets each one's home."""
    recipe, settings = run.recipe, run.settings
    run.progress.stage("Reading the data")
    if by_folder:
        records, homes = _read_folders(run, plan, data)
        plan.homes = homes.tolist()
    else:
        records = data if isinstance(data, Records) else load_mapped(recipe, Path(data), settings)
    plan.units = list(records.units)
    if not isinstance(data, Records) and recipe.sends_names:
        records = _without_rare_names(run, records, Path(data))
    if len(records.classes) < 2:
        guessed = not isinstance(data, Records) and getattr(settings, "label_column", "") == "auto"
        mend = "If a column holds the labels, give --set label_column=COLUMN. " * guessed
        raise InputError(
            f"{'The records' if isinstance(data, Records) else data}: training needs labels of two or more "
            f"classes, and there are {len(records.classes)}. {mend}`vitalfed data check` shows what is read."
        )
    records = recipe.prepare(records, settings, cache=cache_folder(), progress=run.progress)
    if not isinstance(data, Records):
        records = _without_rare_tasks(run, records, Path(data))
    plan.warnings = list(records.warnings)
    return records


def _without_rare_names(run: Run, records: Records, path: Path) -> Records:
    """A run folder gets passed on, so it holds no name that points to one person, as in a deployment.

    Whoever simulates has all the data, so a small class stays unless it may be a person's name.
    """
    declared, holders = run.recipe.declared(run.settings, records), Holders(records)
    names = common_names(records, declared, holders, least=LEAST_HOLDERS)
    notes = []
    if names.features != records.features:
        folded = [name.partition(LEVEL_MARK)[0] for name in records.features if name not in names.features]
        notes.append(
            f"values of {listed(list(dict.fromkeys(folded)))} that fewer than {LEAST_HOLDERS} people hold "
            f"count as '{OTHER_LEVEL}'. To keep them apart, declare them with --set levels=COLUMN=A,COLUMN=B."
        )
    if names.classes != records.classes:
        may_be_people = len(records.classes) > 2 and unit_count(records) > 1
        usable = common_names(records, declared, holders, least=2) if may_be_people else records
        names = replace(names, classes=usable.classes)
        lone = len(records.classes) - len(names.classes)
        if len(names.classes) < 2 <= len(records.classes):
            raise InputError(
                f"{path}: {lone} of its {len(records.classes)} labels are each held by one person, so they "
                "may be people's names. If they are classes, declare them with --set classes=A,B."
            )
        notes.append(
            f"some labels are held by fewer than {LEAST_HOLDERS} people, and real sites would not name them"
            + f"; the {lone} that one person holds count as unlabelled" * bool(lone)
            + ". Declare the classes with --set classes=A,B."
        )
    if not notes:
        return records
    for note in notes:
        log.warning("%s: %s", path, note)
    kept = under(records, names, names).aligned(names.classes, names.features)
    return replace(kept, skipped=(*records.skipped, *(Skipped(str(path), note) for note in notes)))


def _without_rare_tasks(run: Run, records: Records, path: Path) -> Records:
    """The same for tasks, which get their features only when the records are prepared."""
    if not any(map(task_of, records.features)):
        return records
    declared = run.recipe.declared(run.settings, records)
    if not (rare := rare_tasks(records, declared, Holders(records), least=LEAST_HOLDERS)):
        return records
    reason = (
        f"fewer than {LEAST_HOLDERS} people did {len(rare)} of its tasks, which get no features of their "
        "own. To give them some, declare all the tasks with --set tasks=A,B."
    )
    kept = records.aligned(records.classes, [name for name in records.features if task_of(name) not in rare])
    return replace(kept, warnings=(*records.warnings, Doubt(str(path), reason)))


def _read_folders(run: Run, plan: Plan, data: Path | str | Records) -> tuple[Records, np.ndarray]:
    """Each sub-folder's records, end to end, and the folder of each. Sites number their people apart."""
    found = [] if isinstance(data, Records) else sorted(Path(data).glob("[!._]*"))
    if not (folders := [path for path in found if path.is_dir()]):
        raise InputError("--sites folders: --data must be a folder with one sub-folder for each site.")
    parts = load_alike(run.recipe, folders, run.settings)
    sites = _described(run, dict(zip((folder.name for folder in folders), parts, strict=True)))
    if clashes := conflicts(sites):
        raise DisagreementError("\n".join(map(str, clashes)))
    lists = {part.classes for part in parts}
    classes = lists.pop() if len(lists) == 1 else order_classes({name for names in lists for name in names})
    classes = with_ill_second(classes, getattr(run.settings, "ill_class", ""))
    features: dict[str, None] = {}
    for own in dict.fromkeys(part.features for part in parts):
        features |= dict.fromkeys(spelled_as(own, features))
    for place, (folder, part) in enumerate(zip(folders, parts, strict=True)):
        subjects = np.array([subject and f"{folder.name}/{subject}" for subject in part.subjects.tolist()])
        parts[place] = replace(part.aligned(classes, list(features)), subjects=subjects)
    records = Records.join(parts)
    plan.site_warnings = doubts(sites)
    for warning in plan.site_warnings:
        log.warning("%s", warning.reason)
    # Sites that are too small, or too well hidden, to be compared in the run are compared here.
    hidden = run.settings.secure_aggregation or getattr(run.settings, "epsilon", None) is not None
    if isinstance(run.recipe, TableRecipe) and (hidden or min(map(unit_count, parts)) < 2 * LEAST_COMPARED):
        records = replace(records, warnings=tuple(dict.fromkeys((*records.warnings, *far_off(records)))))
    return records, np.repeat([folder.name for folder in folders], [len(part) for part in parts])


def _described(run: Run, parts: Mapping[str, Records]) -> dict[str, Description]:
    """Each folder as an agent would describe it, with no name that points to one person."""
    sites = {}
    for site, part in parts.items():
        own = Describer(site, part).describe(Describe())
        declared, holders = run.recipe.declared(run.settings, part), Holders(part)
        classes = common_names(part, declared, holders, least=2).classes
        features = common_names(part, declared, holders, least=LEAST_HOLDERS).features
        changes = {"classes": classes, "features": features, "rare_labels": classes != part.classes}
        sites[site] = own.model_copy(update=changes | {"summary": "counts"})
    return in_one_spelling(sites)
