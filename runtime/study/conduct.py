"""Conducts a run on any grid, and says how to go on if it stops."""

import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from flwr.serverapp import Grid

from ...common.errors import InputError, RunError, VitalfedError
from ...server.results import Results
from ...server.transport.grid import OversizeError
from ..bases.vertical import VerticalRecipe
from ..run import Run
from ..vertical import conduct_guest, guest_records
from . import training, validation
from .origin import Origin

log = logging.getLogger(__name__)

OpenGrid = Callable[[], AbstractContextManager[Grid]]


class ServerStop(KeyboardInterrupt):
    """A standing server has been told to stop. Its run goes on when it is started again."""


def deploy(
    run: Run,
    open_grid: OpenGrid,
    needed: int,
    invited: Collection[str],
    data: Path | None,
    *,
    finish: bool = False,
) -> Results:
    """Conduct a run on any grid. Sites hear that it is complete only once its results are stored.

    Args:
        finish: End it at its last stored round.
    """
    from ...reports import write_report

    with run:
        if run.folder.is_finished:
            log.info("This run is already complete.")
            write_report(run.folder.path)
            return run.folder.load_results()
        if finish and not run.journal.rounds():
            raise InputError(f"--finish: {run.folder.path} has no round stored, so no model. Give --resume.")
        scope = run.journal.start.scope
        origin = Origin.open(scope.origin) if scope.origin else None
        if origin and not scope.validates:
            origin.check_continues(run.recipe, run.settings)
        records = guest_records(run, data) if data or isinstance(run.recipe, VerticalRecipe) else None
        with open_grid() as grid, _resumable(run):
            run.note_grid(grid)
            if records is not None:
                return conduct_guest(run, grid, records, hosts=needed, invited=invited)
            if origin and scope.validates:
                return validation.validate(run, grid, origin, needed=needed, invited=invited)
            return training.train(run, grid, origin, needed=needed, invited=invited, finish=finish)


@contextmanager
def _resumable(run: Run) -> Iterator[None]:
    try:
        yield
    except (ServerStop, OversizeError):
        raise
    except KeyboardInterrupt:
        log.warning(
            "%s", _way_on(run) if run.is_under_way else "Stopped before the run began. Its folder is removed."
        )
        raise
    except VitalfedError as error:
        if not run.is_under_way:
            raise
        raise RunError(f"{error}\n{_way_on(run)}") from error


def _way_on(run: Run) -> str:
    rounds = run.journal.rounds()
    stored = "" if run.journal.start.scope.validates else f" with {rounds} round{'s' * (rounds != 1)} stored"
    finish = " To end it there, with a model and a report, give it with --finish."
    return (
        f"The run has stopped{stored}. To go on from there, give the same command with --resume."
        + finish * (rounds > 0 and not isinstance(run.recipe, VerticalRecipe))
    )
