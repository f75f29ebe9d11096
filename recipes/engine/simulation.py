"""A federation on one machine: hold out a test set, deal the rest to sites, train, and test."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ...common.errors import InputError
from ...common.files import Arrays
from ...common.metrics import Tally
from ...common.progress import Progress
from ...common.results import Results
from ...common.run_settings import RunSettings
from ...common.seeds import generator
from ...datasets.records import Records
from ...datasets.scoring import add_tallies, tally
from ...datasets.splits import deal, hold_out, latest, unit_count
from ...server.coordinator import Outcome
from ...server.grid import ResidentGrid
from ...server.local_grid import LocalGrid
from .agents import loopback_grid
from .apps import Responder, Site, answer_together
from .recipe import Recipe
from .run import Run

# The test records are at hand, so their histograms can be fine enough to give AUC to four places.
_SCORE_BINS = 20_000


def simulate(
    recipe: Recipe[Any],
    data: Path | str | Records,
    *,
    out: Path | str,
    settings: RunSettings | None = None,
    sites: int | None = None,
    runtime: Literal["local", "grpc"] = "local",
    folds: int | Literal["loso"] | None = None,
    progress: Progress | None = None,
) -> Results:
    """Simulate a run and write its folder. The test records never reach a site.

    Args:
        data: A file or folder for the recipe to read, or records.
        out: A folder that does not exist yet, or is empty.
        sites: How many sites share the training records; by default the recipe chooses.
        folds: Cross-validate in this many folds, or leave one subject out at a time. The figures then
            pool all folds, and the stored model is trained once more on everything.
    """
    settings = settings or recipe.settings()
    if runtime not in ("local", "grpc"):
        raise InputError(f"--runtime {runtime}: choose local or grpc.")
    with Run(recipe, settings, Path(out), runtime=runtime, progress=progress or Progress()) as run:
        run.progress.stage("Reading the data")
        records = data if isinstance(data, Records) else recipe.load(Path(data), settings)
        if len(records.classes) < 2:
            raise InputError(
                f"{data if isinstance(data, Path | str) else 'The records'}: training needs labels of "
                f"two or more classes, and there are {len(records.classes)}. `vitalfed data check` shows "
                "what is read."
            )
        if folds is None:
            return _single_split(run, records, sites)
        return _cross_validate(run, records, sites, folds)


def share_out(records: Records, sites: int, seed: int) -> dict[str, Records]:
    """Deal records to `site-1` and so on, keeping each person at one site."""
    if not 1 <= sites <= (most := unit_count(records)):
        raise InputError(
            f"--sites {sites}: there are {most} {_units(records)} to deal out, and each site needs one. "
            f"Choose from 1 to {most}."
        )
    return _by_site(records, sites, generator(seed, "sites"))


def _by_site(records: Records, sites: int, rng: np.random.Generator) -> dict[str, Records]:
    places = deal(records, sites, rng)
    return {f"site-{place + 1:0{len(str(sites))}}": records.take(places == place) for place in range(sites)}


def _single_split(run: Run, records: Records, sites: int | None) -> Results:
    settings = run.settings
    if unit_count(records) == 1:
        held = latest(records, settings.test_fraction)
        protocol = "The test set is the latest records of the only person, who is not new to the model."
    else:
        held = hold_out(records, settings.test_fraction, generator(settings.seed, "test"))
        count = f"{unit_count(records.take(held)):,} of {unit_count(records):,} {_units(records)}"
        protocol = f"{count} were held out before the rest were dealt to the sites. {_caveat(records)}"
    training, test = records.take(~held), records.take(held)
    outcome = _train(run, training, sites, checkpoints=True)
    model, count_of_sites = outcome.model, len(outcome.sites) + len(outcome.left_out)
    # Where each site is one person, the test people belong to no site.
    shared = len(test) > 0 and count_of_sites < unit_count(training)
    site_tests = _by_site(test, count_of_sites, generator(settings.seed, "test sites")) if shared else {}
    return run.finish(
        outcome,
        test=_score(run, model, test),
        site_tests={site: _score(run, model, share) for site, share in site_tests.items()},
        protocol=protocol,
        charts=run.recipe.pictures(model, test, settings),
        simulated=True,
        skipped=records.skipped,
    )


def _cross_validate(run: Run, records: Records, sites: int | None, folds: int | str) -> Results:
    units = unit_count(records)
    if folds == "loso" and records.subject_count() < units:
        raise InputError("--folds loso: not every record has a subject. Give a number of folds.")
    count = units if folds == "loso" else folds
    if not isinstance(count, int) or not 2 <= count <= units:
        raise InputError(f"--folds {folds}: there are {units} {_units(records)}. Choose from 2 to that many.")
    places = deal(records, count, generator(run.settings.seed, "folds"))

    def scores() -> Iterator[Mapping[str, Tally]]:
        for fold in range(count):
            run.progress.part(f"Fold {fold + 1} of {count}")
            outcome = _train(run, records.take(places != fold), sites, checkpoints=False)
            yield _score(run, outcome.model, records.take(places == fold))

    test = add_tallies(scores())
    run.progress.part("Final model")
    return run.finish(
        _train(run, records, sites, checkpoints=True),
        test=test,
        site_tests={},
        protocol=f"Cross-validation in {count} folds of {_units(records)}, pooled. {_caveat(records)} The "
        "stored model, the curves and the sites are those of one more run on all the records.",
        simulated=True,
        skipped=records.skipped,
    )


def _train(run: Run, records: Records, sites: int | None, *, checkpoints: bool) -> Outcome:
    sites = min(run.recipe.default_sites(records), unit_count(records)) if sites is None else sites
    shares = share_out(records, sites, run.settings.seed)
    run.people = {
        site: str(share.subjects[0])
        for site, share in shares.items()
        if share.subject_count() == unit_count(share) == 1
    }
    with _grid(run, shares) as grid:
        settings = run.settings.changed(test_fraction=0)
        return run.conduct(grid, settings, wait_for=sites, min_sites=1, checkpoints=checkpoints)


def _grid(run: Run, shares: Mapping[str, Records]) -> AbstractContextManager[ResidentGrid]:
    if run.runtime == "grpc":
        return loopback_grid(shares)
    recipe, sites = run.recipe, {name: Site(name, share) for name, share in shares.items()}
    responders = {name: Responder(site, {recipe.name: recipe}) for name, site in sites.items()}
    return nullcontext(LocalGrid(responders, shortcut=partial(answer_together, recipe, sites)))


def _score(run: Run, model: Arrays, records: Records) -> dict[str, Tally]:
    return tally(*run.recipe.assess(model, records, run.settings), bins=_SCORE_BINS)


def _units(records: Records) -> str:
    people = records.subject_count()
    return "people" if people == unit_count(records) else "people and records" if people else "records"


def _caveat(records: Records) -> str:
    if records.subject_count() == unit_count(records):
        return "No test person was seen in training."
    return "Where people are not known, one person's records may be in both training and test."
