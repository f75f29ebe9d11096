"""A run between real sites. The coordinator has no data; each site tests on records of its own."""

import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from flwr.serverapp import Grid

from ..common.errors import InputError, RunError, VitalfedError
from ..common.progress import Progress
from ..datasets.scoring import add_tallies
from ..protocol.link.framing import is_loopback, join_address, split_address
from ..protocol.run_settings import RunSettings
from ..server.coordinator import Outcome
from ..server.federation.enrolment import Federation
from ..server.results import Results
from ..server.transport.grpc_grid import GrpcGrid
from .bases.vertical import VerticalRecipe
from .recipe import Recipe
from .run import Run
from .vertical import conduct_guest, guest_records

log = logging.getLogger(__name__)

_HELD_OUT = {
    "people": "whole people",
    "records": "records drawn at random (people are not known, so one person may be on both sides)",
    "time": "the latest records of its only person (who is therefore not new to the model)",
}


def coordinate(
    federation: Federation,
    recipe: Recipe[Any],
    settings: RunSettings,
    *,
    out: Path,
    listen: str | None,
    min_sites: int | None,
    progress: Progress,
    data: Path | None = None,
    resume: bool = False,
) -> Results:
    """Wait for `min_sites` agents, by default all that were invited, and conduct one run with them.

    Args:
        data: The guest's own, for a vertical recipe.
        resume: Go on with the run in `out`, if one was begun there.
    """
    needed = sites_needed(federation, min_sites and max(min_sites, settings.quorum or 0))
    if (settings.quorum or 0) > needed:
        raise InputError(f"quorum = {settings.quorum}: only {needed} sites have been invited.")
    settings = settings.changed(quorum=settings.quorum or min_sites)
    run = Run(recipe, settings, out, runtime="grpc", progress=progress, resume=resume)
    return deploy(
        run, lambda: listening(federation, listen, audit_folder=out), needed, federation.sites(), data
    )


def deploy(
    run: Run,
    open_grid: Callable[[], AbstractContextManager[Grid]],
    needed: int,
    invited: Collection[str],
    data: Path | None,
) -> Results:
    """Conduct a run on any grid. Sites hear that it is complete only once its results are stored."""
    from ..reports import write_report

    with run:
        if run.folder.is_finished:
            log.info("This run is already complete.")
            write_report(run.folder.path)
            return run.folder.load_results()
        records = guest_records(run, data) if data or isinstance(run.recipe, VerticalRecipe) else None
        with open_grid() as grid, _resumable(run):
            if records is not None:
                return conduct_guest(run, grid, records, hosts=needed, invited=invited)
            outcome = run.conduct(grid, run.settings, wait_for=needed, min_sites=needed, invited=invited)
            test = add_tallies(outcome.test.values())
            return run.finish(outcome, test=test, site_tests=outcome.test, protocol=_protocol(outcome))


@contextmanager
def _resumable(run: Run) -> Iterator[None]:
    try:
        yield
    except VitalfedError as error:
        if not run.is_under_way:
            raise
        raise RunError(
            f"{error}\nThe run has stopped with {run.journal.rounds()} rounds stored. To go on from there, "
            "give the same command with --resume."
        ) from error


def sites_needed(federation: Federation, min_sites: int | None) -> int:
    """How many sites a run waits for."""
    if not (needed := min_sites or len(federation.sites())):
        raise InputError(
            f"{federation.folder}: no site has a valid invitation or kit. Run `vitalfed invite DIR SITE "
            "--out KIT` first."
        )
    return needed


@contextmanager
def listening(
    federation: Federation, listen: str | None, *, audit_folder: Path | None = None
) -> Iterator[GrpcGrid]:
    """A grid at `listen`; by default on all interfaces, or on loopback if that is where agents dial."""
    for warning in federation.warnings():
        log.warning("%s", warning)
    default = federation.host if is_loopback(federation.host) else "::"
    host, port = split_address(listen, default_port=federation.port) if listen else (default, federation.port)
    with GrpcGrid(federation, host=host, port=port, audit_folder=audit_folder) as grid:
        log.info("Listening on %s.", join_address(host, grid.port))
        yield grid


def _protocol(outcome: Outcome) -> str:
    splits = [
        data.split for data in outcome.sites.values() if outcome.test and (data.test or outcome.spending)
    ]
    if not splits:
        return "No site held out any records."
    kinds = "; ".join(
        f"at {splits.count(kind)}, {text}" for kind, text in _HELD_OUT.items() if kind in splits
    )
    return f"Sites held out test records of their own and sent only counts: {kinds}."
