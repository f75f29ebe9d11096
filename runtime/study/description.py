"""A cohort table and the sites' disagreements, with no training."""

from collections.abc import Callable, Collection
from contextlib import AbstractContextManager

from flwr.serverapp import Grid

from ...common import audit
from ...common.errors import InputError
from ...protocol.run_settings import DESCRIBE_ALL
from ...server.coordinator import Coordinator
from ...server.description.cohort import CohortDescription
from ...server.description.survey import survey
from ..run import Run


def require_cohorts(run: Run) -> None:
    """Raise unless the run's recipe is one whose sites can be described."""
    if not run.recipe.sends_names:
        raise InputError(
            f"The sites of {run.recipe.name} hold other columns of the same people and tell no names, "
            "so there are no cohorts to compare. At each, `vitalfed data check` shows what is read."
        )


def describe(
    run: Run, open_grid: Callable[[], AbstractContextManager[Grid]], *, needed: int, invited: Collection[str]
) -> CohortDescription:
    """Describe all the records of the sites, and write the run's folder."""
    from ...reports.cohort.page import write_cohort

    require_cohorts(run)
    with run, open_grid() as grid:
        run.note_grid(grid)
        job = run.recipe.job(run.settings, run=run.journal.start.run)
        job.settings[DESCRIBE_ALL] = True
        coordinator = Coordinator(
            job,
            wait_for=needed,
            min_sites=needed,
            waiting=run.settings,
            progress=run.progress,
            invited=invited,
            compares=False,
            only=run.journal.start.scope.sites,
        )
        cohort = survey(coordinator, grid)
        run.progress.stage("Writing the report")
        write_cohort(cohort, run.folder.path)
        audit.append(run.folder.path, [audit.entry("finished", privacy=cohort.privacy())])
    return cohort
