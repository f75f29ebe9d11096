"""A training between real sites, from its first round or an earlier model to the sites' own copies."""

from collections.abc import Collection
from functools import partial

from flwr.serverapp import Grid

from ...common.errors import InputError
from ...common.metrics import TEST
from ...datasets.scoring import add_tallies
from ...protocol.run_settings import RunSettings
from ...server.coordinator import Coordinator, Outcome
from ...server.finishing import finish_early
from ...server.journal import Scope
from ...server.results import Results, SiteWarning
from ...strategies.cohort.quorum import listed
from ..run import Run
from .comparisons import Comparisons, merged
from .handover import hand_over
from .origin import Origin

_HELD_OUT = {
    "people": "whole people",
    "records": "records drawn at random (people are not known, so one person may be on both sides)",
    "time": "the latest records of its only person (who is therefore not new to the model)",
}
_SITE_FOLDS = (
    "Each site was left out in turn, and scored the model of the others on all its labelled records. The "
    "stored model, the curves and the sites' sizes are those of one more run on all the sites."
)


def check_comparisons(scope: Scope, settings: RunSettings, sites: int) -> None:
    """Raise `InputError` if they cannot be made as the settings promise."""
    if settings.secure_aggregation and (scope.compare or scope.site_folds):
        why = (
            "--compare: a model that one site trains alone leaves that site"
            if scope.compare
            else "--folds sites: the sums with and without a site differ by that site's own"
        )
        raise InputError(
            f"{why}, which secure_aggregation is there to prevent. Leave it out or, if every site allows "
            "that, add --set secure_aggregation=false."
        )
    if scope.site_folds and sites < 2:
        raise InputError("--folds sites: it takes two or more sites to leave one out.")
    if scope.compare and not settings.test_fraction:
        raise InputError("--compare: with test_fraction = 0 there is nothing to compare on.")


def train(
    run: Run, grid: Grid, origin: Origin | None, *, needed: int, invited: Collection[str], finish: bool
) -> Results:
    """Conduct the run that the journal's scope describes, and write its folder."""
    method, scope = run.recipe.method(run.settings), run.journal.start.scope
    start = origin.model if origin else None
    coordinators: list[Coordinator] = []

    def work(coordinator: Coordinator, grid: Grid) -> Outcome:
        coordinators.append(coordinator)
        if older := run.recipe.for_older_agents(run.settings):
            coordinator.older_job = run.recipe.job(older, run=coordinator.job.run)
        return finish_early(method, coordinator, grid) if finish else coordinator.conduct(method, grid, start)

    wait_for = 0 if finish else needed
    outcome = run.conduct(grid, run.settings, wait_for=wait_for, min_sites=needed, invited=invited, work=work)
    tests, protocol, notes = outcome.test, _protocol(outcome), list[str]()
    warnings = origin.doubts(run.settings, outcome.sites) if origin and not scope.site_folds else []
    if (scope.compare or scope.site_folds) and (roster := run.journal.start.roster):
        further = Comparisons(run, grid, outcome, roster, start, stored_only=finish, notes=notes)
        tests = further.left_out() if scope.site_folds else further.main_test()
        tests = merged(tests, further.alone()) if scope.compare else tests
        outcome = further.outcome()
    if scope.site_folds:
        protocol = _SITE_FOLDS
        if scope.compare:
            notes.append("A site's own model was scored only on the records that it held out.")
        if missed := [site for site in outcome.sites if TEST not in tests.get(site, {})]:
            reason = f"The figures lack {listed(missed)}, which scored no model of the other sites."
            warnings.append(SiteWarning(sites=missed, reason=reason))
        if seen := [site for site in outcome.sites if site in scope.earlier_sites]:
            reason = f"{listed(seen)} trained the model that every fold started from, so the figures flatter."
            warnings.append(SiteWarning(sites=seen, reason=reason))
    if origin:
        notes.append(
            f"Training started from the model in {origin.folder.path}, with its features and scaling."
            + " The guarantee covers only this run, not that model." * bool(outcome.spending)
        )
    cohort = coordinators[0].cohort
    return run.finish(
        outcome,
        test=add_tallies(tests.values()),
        site_tests=tests,
        protocol=protocol,
        warnings=warnings,
        notes=notes,
        cross_validated=scope.site_folds,
        hand_over=partial(hand_over, run.recipe, cohort, outcome) if cohort else None,
    )


def _protocol(outcome: Outcome) -> str:
    splits: list[str] = [
        data.split for data in outcome.sites.values() if outcome.test and (data.test or outcome.spending)
    ]
    if not splits:
        held = any(data.test for data in outcome.sites.values())
        return "No site scored the model." if held else "No site held out any records."
    kinds = "; ".join(
        f"at {count} site{'s' * (count > 1)}, {text}"
        for kind, text in _HELD_OUT.items()
        if (count := splits.count(kind))
    )
    return f"Sites held out test records of their own and sent only counts: {kinds}."
