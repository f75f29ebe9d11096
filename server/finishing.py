"""Ends a stopped run at its last stored round, with whichever of its sites are online."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from flwr.serverapp import Grid

from ..common.errors import RunError
from ..protocol.general import Description
from ..protocol.private import Account, Spending
from ..protocol.run_settings import Job
from ..strategies.cohort.quorum import listed
from ..strategies.method import Findings, Method
from .coordinator import Coordinator, Outcome
from .journal import Roster

T = TypeVar("T")


def finish_early(method: Method, coordinator: Coordinator, grid: Grid) -> Outcome:
    """Train no further. What the sites cannot add is left out, and the outcome says so."""
    cohort, roster = coordinator.convene(grid, _never_begun)
    sites, job, method = roster.sites, roster.job, method.for_sites(roster.sites)
    *_, state = coordinator.replay(cohort)
    cohort.attendance.wait = 0
    if not job.masked:
        cohort.attendance.quorum = 1
    done, notes = len(coordinator.rounds), list(roster.notes)
    try:
        state = method.conclude(cohort, state)
    except RunError as error:
        raise RunError(
            f"This model gets its threshold from the sites after its last round. {error}"
        ) from error

    def attempt(work: Callable[[], T], lack: str) -> T | None:
        try:
            return work()
        except RunError as error:
            notes.append(f"{lack} {' '.join(str(error).split())}")
            return None

    coordinator.progress.stage("Evaluating")
    tested = any(data.test for data in sites.values()) or job.private
    test = attempt(lambda: method.evaluate(cohort, state, "test"), "It is not tested.") if tested else None
    validation = attempt(
        lambda: method.evaluate(cohort, state, "validation"), "It has no validation figures."
    )
    findings = attempt(lambda: method.findings(cohort, state), "The model is not described.") or Findings()
    if done < method.rounds and not method.is_done(state):
        early = f"This run was finished early, after round {done} of up to {method.rounds}."
        findings = replace(findings, warnings=[early, *findings.warnings])
    spending = cohort.try_ask(Account())[0] if job.private else {}
    if job.private and (silent := [site for site in sites if site not in spending]):
        spending |= dict.fromkeys(silent, most_spent(job))
        notes.append(
            f"{listed(silent)} did not say what was spent. The epsilon shown there is the run's limit, "
            "and the noise and the steps are not known."
        )
    return Outcome(
        classes=job.classes,
        features=job.features,
        model=method.model(state),
        findings=findings,
        rounds=coordinator.rounds,
        sites=sites,
        test=test or {},
        validation=validation or {},
        left_out=roster.left_out,
        spending=spending,
        stopped=dict(cohort.attendance.spent),
        dropped=cohort.attendance.dropped,
        notes=notes,
        warnings=roster.warnings,
    )


def most_spent(job: Job) -> Spending:
    """What a run with differential privacy can have cost a site that does not say."""
    epsilon, delta, unit = (job.settings[name] for name in ("epsilon", "delta", "privacy_unit"))
    return Spending(epsilon=epsilon, delta=delta, unit=unit, noise_multiplier=0, steps=0)


def _never_begun(job: Job, sites: dict[str, Description]) -> Roster:
    raise RunError("The run has not begun.")
