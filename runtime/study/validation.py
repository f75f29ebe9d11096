"""A frozen model, scored on all the records of sites that need never have trained."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from flwr.serverapp import Grid

from ...common.errors import InputError
from ...common.metrics import TEST
from ...common.settings import parse_assignments, resolve
from ...datasets.scoring import add_tallies
from ...protocol.run_settings import PRIVACY_SETTINGS, SCORE_ALL, Job, RunSettings, Waiting
from ...server.coordinator import Coordinator, Outcome
from ...server.results import Results, SiteWarning
from ...server.run_folder import StoredModel
from ...server.validation import validate_at
from ...strategies.cohort.quorum import listed
from ..bases.vertical import VerticalRecipe
from ..recipe import FindRecipe, Recipe
from ..run import Run
from .orders import ValidateOrder
from .origin import Origin
from .unlike_model import unlike_model

_PROTECTION = ("secure_aggregation", *PRIVACY_SETTINGS)
# These say only how a model was trained, and would keep a site from masking or from scoring every record.
_AS_SCORED = {"strategy": "fedavg", "compress": False, "complete_cases": False}


def validate_order(
    get_recipe: FindRecipe, model: Path, out: Path, assignments: Iterable[str] = (), **fields: Any
) -> ValidateOrder:
    """The order for a model's folder. It is as protected as its training was, but for `assignments`."""
    origin, assignments = Origin.open(model), list(assignments)
    recipe = get_recipe(origin.model.recipe)
    if isinstance(recipe, VerticalRecipe):
        raise InputError(
            f"{model}: a model of {recipe.name} needs several sites' columns for one record, so no site can "
            "score it alone. Use `vitalfed evaluate --federation`."
        )
    free = (*_PROTECTION, *Waiting.model_fields, *recipe.reading.model_fields)
    given = parse_assignments(recipe.settings, assignments)
    if fixed := [name for name in given if name in recipe.settings.model_fields and name not in free]:
        raise InputError(
            f"--set {fixed[0]}: the model is frozen. Here you can set only {', '.join(_PROTECTION)}, how "
            "long to wait, and how files are read."
        )
    base = as_scored(origin.values(recipe))
    settings = resolve(recipe.settings, base=base, assignments=assignments).model_dump(mode="json")
    return ValidateOrder(
        recipe=recipe.name, settings=settings, model=model.absolute(), out=out.absolute(), **fields
    )


def as_scored(values: Mapping[str, Any]) -> dict[str, Any]:
    """A model's settings, as the sites that score it get them."""
    return {name: _AS_SCORED.get(name, value) for name, value in values.items()}


def scoring_job(recipe: Recipe[Any], settings: RunSettings, model: StoredModel, *, run: str) -> Job:
    """What sites are told of a validation."""
    job = recipe.job(settings, run=run)
    job.settings[SCORE_ALL] = list(model.features)
    return (
        job.model_copy(update={"classes": model.classes, "features": model.features}) if job.private else job
    )


def validate(run: Run, grid: Grid, origin: Origin, *, needed: int, invited: Collection[str]) -> Results:
    """Conduct a validation, and write its folder."""
    recipe, settings, stored = run.recipe, run.settings, origin.model
    model = replace(stored, arrays=recipe.model_for(stored.arrays, 0))
    registered = origin.folder.load_registrations() if not settings.secure_aggregation else {}
    clusters = {site: registered[site].cluster for site in origin.sites if site in registered}
    own = {site: recipe.model_for(stored.arrays, cluster) for site, cluster in clusters.items() if cluster}

    def work(coordinator: Coordinator, grid: Grid) -> Outcome:
        coordinator.job = scoring_job(recipe, settings, model, run=coordinator.job.run)
        found = validate_at(coordinator, grid, model, predictors=recipe.method(settings).predictors, own=own)
        if coordinator.cohort is None:
            return found
        doubts, notes = unlike_model(recipe, settings, model, coordinator.cohort, found.sites)
        return replace(found, warnings=doubts, notes=[*found.notes, *notes])

    outcome = run.conduct(grid, settings, wait_for=needed, min_sites=needed, invited=invited, work=work)
    trained = [site for site in outcome.sites if site in origin.sites]
    seen = (
        f"{listed(trained)} trained this model, and {'its' if len(trained) == 1 else 'their'} training "
        "records are among those scored, so these figures flatter it. For an external validation, choose "
        "other sites with --sites."
    )
    outside = [site for site in outcome.sites if site not in trained] if origin.is_deployed else []
    facts = {"Model": str(origin.folder.path)} | (
        {"Trained at": listed(origin.sites)} if origin.sites else {}
    )
    notes = [
        f"{site} scored the model of its own cluster, {clusters[site]}." for site in trained if site in own
    ]
    if model.arrays is not stored.arrays and len(notes) < len(outcome.sites):
        notes.append(
            "A site with no cluster's model of its own, or in a secure sum, scored the global model."
        )
    if stored.synthetic:
        notes.append("This model was trained on synthetic data.")
    return run.finish(
        replace(outcome, findings=replace(outcome.findings, facts=facts), warnings=[]),
        test=add_tallies(outcome.test.values()),
        site_tests=outcome.test,
        protocol="Each site scored the frozen model on all its labelled records, and sent only counts."
        + f" {listed(outside)} took no part in its training." * bool(outside),
        warnings=[
            *[SiteWarning(sites=trained, reason=seen)] * bool(trained),
            *origin.unknown(outcome.sites),
            *outcome.warnings,
        ],
        notes=notes,
        titles=recipe.predictors(settings, simulated=False) | {TEST: "Frozen model"},
        calibrator=stored.calibrator,
        trained=dict.fromkeys(trained, True) | dict.fromkeys(outside, False),
    )
