"""Has sites score a finished model on all their records."""

from collections.abc import Mapping, Sequence
from functools import partial

from flwr.serverapp import Grid

from ..common.files import Arrays
from ..common.metrics import Tally
from ..protocol.general import Description
from ..protocol.private import Account
from ..protocol.run_settings import Job
from ..strategies.method import Findings, tally_at
from .coordinator import Coordinator, Outcome
from .journal import Roster
from .model_fit import check_fit
from .run_folder import StoredModel


def validate_at(
    coordinator: Coordinator,
    grid: Grid,
    model: StoredModel,
    *,
    predictors: Sequence[str],
    own: Mapping[str, Arrays] | None = None,
) -> Outcome:
    """Conduct a validation.

    Args:
        own: The arrays that some sites get in place of the model's. Not for a secure sum.
    """
    coordinator.compares = False
    cohort, roster = coordinator.convene(grid, partial(_roster, model))
    coordinator.progress.stage("Sites are scoring the model")
    test: dict[str, dict[str, Tally]] = {}
    apart = {site: arrays for site, arrays in (own or {}).items() if site in roster.sites}
    for site, arrays in apart.items():
        test |= tally_at(cohort.only([site]), arrays, "test", tuple(predictors))
    if rest := roster.sites.keys() - apart:
        test |= tally_at(cohort.only(rest), model.arrays, "test", tuple(predictors))
    return Outcome(
        classes=model.classes,
        features=model.features,
        model=model.arrays,
        findings=Findings(),
        rounds=[],
        sites=roster.sites,
        test=test,
        left_out=roster.left_out,
        spending=cohort.ask(Account()) if roster.job.private else {},
        stopped=dict(cohort.attendance.spent),
        dropped=cohort.attendance.dropped,
        notes=roster.notes,
    )


def _roster(model: StoredModel, job: Job, sites: dict[str, Description]) -> Roster:
    """Under differential privacy the job has the model's names from the start, so that none are paid for."""
    check_fit(model, sites)
    notes = [
        f"Too few people at {site} hold some labels to name them. Any that the model lacks were not scored."
        for site, data in sites.items()
        if data.rare_labels and not job.private
    ]
    if job.private:
        notes.append(
            "Under differential privacy the sites' labels cannot be checked. A record whose label the model "
            "lacks was not scored."
        )
        sites = {site: data.model_copy(update={"train": 0, "validation": 0}) for site, data in sites.items()}
    changes = {
        "classes": model.classes,
        "features": model.features,
        "largest": max(data.records for data in sites.values()),
    }
    return Roster(job=job.model_copy(update=changes), sites=sites, notes=notes)
