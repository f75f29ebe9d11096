"""The server that stays up, handing runs to it, and its queue."""

import logging
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...common.errors import InputError
from ..options import Folder

if TYPE_CHECKING:
    from ...runtime.study.orders import AnyOrder
    from ...server.federation.enrolment import Federation
    from ...server.federation.run_queue import RunQueue

log = logging.getLogger(__name__)

_CANCEL_SECONDS = 5


def queue(
    folder: Folder,
    follow: Annotated[
        int | None, typer.Option(metavar="N", help="Show this run until it ends, and exit with its code.")
    ] = None,
    cancel: Annotated[
        int | None, typer.Option(metavar="N", help="Stop this run, or take it out of the queue.")
    ] = None,
) -> None:
    """List the runs that were handed to the federation's server, or follow or cancel one."""
    from ...server.federation.enrolment import Federation
    from ...server.federation.run_queue import RunQueue

    runs = RunQueue(Federation(folder).folder)
    if follow is not None and cancel is not None:
        raise InputError("Give --follow or --cancel, not both.")
    if follow is not None:
        _follow(runs, follow)
    elif cancel is not None:
        _cancel(runs, cancel)
    else:
        _list(runs)


def stay_up(federation: "Federation", listen: str | None, live: str | None) -> None:
    """Be the federation's standing server."""
    from ...recipes.catalogue import get_recipe
    from ...runtime.standing.server import Display, stand
    from ...server.transport.allocator import return_large_blocks
    from ..terminal import LogProgress, cohort_text, show_log

    return_large_blocks()
    show_log(timestamps=True)
    stand(federation, get_recipe, Display(LogProgress, cohort_text), listen=listen, live=live)


def queued_settings(federation: "Federation", out: Path, recipe: str) -> dict[str, Any] | None:
    """The settings with which a run of this recipe into `out` is in the queue, if one is."""
    from ...server.federation.run_queue import RunQueue

    entry = RunQueue(federation.folder).writing_to(out)
    return dict(entry.order["settings"]) if entry and entry.recipe == recipe else None


def require_model(federation: "Federation", run: Path) -> None:
    """Raise if the model of `run` has yet to come from the queue."""
    from ...server.federation.run_queue import RunQueue

    runs = RunQueue(federation.folder)
    if entry := runs.writing_to(run):
        raise InputError(
            f"{run}: has no model yet: run {entry.number} is {entry.state}. Wait for it with "
            f"{runs.command('queue', f'--follow {entry.number}')}."
        )


def hand_over(order: "AnyOrder", federation: "Federation", listen: str | None, live: str | None) -> bool:
    """If there is a standing server, have it conduct the run, and show that. Returns whether it did.

    A run that is in the queue stays there, even while the server is down.
    """
    from ...common.progress import Progress
    from ...recipes.catalogue import get_recipe
    from ...runtime.deployment import serve
    from ...runtime.standing import client
    from ...runtime.study.orders import TrainOrder, ValidateOrder
    from ...server.federation.run_queue import RunQueue
    from ...server.run_folder import RunFolder
    from ..terminal import print_summary

    runs = RunQueue(federation.folder)
    is_queued = runs.writing_to(order.out) is not None
    if not (is_queued or runs.is_served()):
        return False
    # A run that is complete needs no site and no port, and so no turn.
    if (
        isinstance(order, TrainOrder | ValidateOrder)
        and order.resume
        and not is_queued
        and RunFolder(order.out).is_finished
    ):
        print_summary(serve(order, federation, get_recipe, listen=None, progress=Progress()), order.out)
        return True
    entry, server = (
        client.hand_over(order, federation, get_recipe),
        runs.announced() if runs.is_served() else {},
    )
    if listen:
        where = server.get("listen", "its own address")
        log.warning("--listen has no effect: the server that is up listens on %s.", where)
    if live:
        log.warning("--live has no effect: the live page is set when the server is started.")
    if "live" in server:
        log.info("Live page: %s", server["live"])
    _follow(runs, entry.number)
    return True


def _follow(runs: "RunQueue", number: int) -> None:
    from ...runtime.standing import client
    from ...server.run_folder import RunFolder
    from ..terminal import live_progress, output, print_summary, show_log

    show_log()
    with live_progress() as progress:
        summary = client.follow(runs, number, progress)
    if (entry := runs.get(number)).kind in ("train", "validate"):
        print_summary(RunFolder(entry.out).load_results(), entry.out)
    elif summary:
        output.print(summary)


def _cancel(runs: "RunQueue", number: int) -> None:
    entry, deadline = runs.cancel(number), time.monotonic() + _CANCEL_SECONDS
    while entry.is_open and time.monotonic() < deadline:
        time.sleep(0.1)
        entry = runs.get(number)
    if entry.is_open:
        typer.echo(f"Run {number} will stop as soon as the server has finished its present step.")
    elif entry.state == "cancelled":
        typer.echo(entry.error)
    else:
        typer.echo(f"Run {number} ended before it could be cancelled: it is marked as {entry.state}.")


def _list(runs: "RunQueue") -> None:
    for own in (entries := runs.latest()):
        since = (own.ended or own.started or own.queued).astimezone()
        typer.echo(f"{own.number:>4}  {own.state:<9}  {since:%Y-%m-%d %H:%M}  {own.title}  {own.out}")
        if own.state == "failed":
            typer.echo("\n".join(f"      {line}" for line in own.error.splitlines()))
    if not entries:
        typer.echo("No run has been handed over.")
    if not runs.is_served():
        typer.echo(f"No server is up. Start one with {runs.command('server')}.")
    else:
        typer.echo("The server is up.")
