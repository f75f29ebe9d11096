"""A run between real sites. The coordinator has no data; each site tests on records of its own."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...common.errors import InputError
from ...common.link import is_loopback, join_address, split_address
from ...common.progress import Progress
from ...common.results import Results
from ...common.run_settings import RunSettings
from ...datasets.scoring import add_tallies
from ...server.coordinator import Outcome
from ...server.enrolment import Federation
from ...server.grpc_grid import GrpcGrid
from .recipe import Recipe
from .run import Run
from .vertical import VerticalRecipe, conduct_guest, guest_records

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
) -> Results:
    """Wait for `min_sites` agents, by default all that were invited, and conduct one run with them.

    Args:
        data: The guest's own, for a vertical recipe.
    """
    needed = min_sites or len(federation.sites())
    if not needed:
        raise InputError(
            f"{federation.folder}: no site has been invited. Run `vitalfed invite DIR SITE --out KIT` first."
        )
    with Run(recipe, settings, out, runtime="grpc", progress=progress) as run:
        if data or isinstance(recipe, VerticalRecipe):
            records = guest_records(run, data)
            return conduct_guest(run, listening(federation, listen), records, hosts=needed, simulated=False)
        with listening(federation, listen) as grid:
            outcome = run.conduct(grid, settings, wait_for=needed, min_sites=needed)
        test = add_tallies(outcome.test.values())
        return run.finish(
            outcome, test=test, site_tests=outcome.test, protocol=_protocol(outcome), simulated=False
        )


@contextmanager
def listening(federation: Federation, listen: str | None) -> Iterator[GrpcGrid]:
    """A grid at `listen`; by default on all interfaces, or on loopback if that is where agents dial."""
    default = federation.host if is_loopback(federation.host) else "::"
    host, port = split_address(listen, default_port=federation.port) if listen else (default, federation.port)
    with GrpcGrid(federation, host=host, port=port) as grid:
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
