"""Commands for a federation of real machines."""

import os
import shlex
import threading
from pathlib import Path
from typing import Annotated

import typer

from ..common.errors import InputError
from .options import (
    Assignments,
    Config,
    Data,
    Epsilon,
    Listen,
    Out,
    ReadingAssignments,
    RecipeName,
    Seed,
    State,
    recipe_and_settings,
)

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The federation's folder.")]


def init(
    folder: Folder,
    host: Annotated[
        str,
        typer.Option(metavar="NAME[:PORT]", help="The name or address at which sites reach this machine."),
    ],
) -> None:
    """Make a federation: a certificate authority and the coordinator's identity."""
    from ..common.link import join_address
    from ..server.enrolment import Federation

    federation = Federation.create(folder, host)
    typer.echo(f"Made a federation for {join_address(federation.host, federation.port)} in {folder}.")
    typer.echo(
        f"Keep that folder secret. Next: vitalfed invite {shlex.quote(str(folder))} SITE --out SITE.kit"
    )


def invite(
    folder: Folder,
    site: Annotated[str, typer.Argument(help="The site's name, as reports will show it.")],
    out: Annotated[Path, typer.Option(metavar="KIT", help="The file to hand to the site.")],
) -> None:
    """Write the one file that a site needs to join."""
    from ..server.enrolment import Federation

    kit = Federation(folder).invite(site, out)
    typer.echo(f"Wrote the kit of {kit.site} to {out}. It holds a private key: hand it over as a password.")
    typer.echo(f"At the site: vitalfed agent {shlex.quote(out.name)} --data PATH")


def server(
    folder: Folder,
    recipe: RecipeName,
    out: Out,
    listen: Listen = None,
    data: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Only for heart-sound: the guest's own data.")
    ] = None,
    min_sites: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Start with this many sites.  [default: all invited]"),
    ] = None,
    seed: Seed = None,
    epsilon: Epsilon = None,
    config: Config = None,
    assignments: Assignments = None,
) -> None:
    """Coordinate one run with the agents that dial in."""
    from ..recipes.engine.deployment import coordinate
    from ..server.enrolment import Federation
    from .terminal import live_progress, print_summary, show_log

    federation = Federation(folder)
    chosen, settings = recipe_and_settings(recipe, config, assignments, seed=seed, epsilon=epsilon)
    show_log()
    with live_progress() as progress:
        results = coordinate(
            federation,
            chosen,
            settings,
            out=out,
            listen=listen,
            min_sites=min_sites,
            progress=progress,
            data=data,
        )
    print_summary(results, out)


def agent(
    kit: Annotated[Path, typer.Argument(help="The file from `vitalfed invite`.")],
    data: Data,
    server: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Dial this address in place of the kit's.")
    ] = None,
    state: State = None,
    once: Annotated[bool, typer.Option("--once", help="Exit after one run.")] = False,
    assignments: ReadingAssignments = None,
    tethered: Annotated[bool, typer.Option("--tethered", hidden=True)] = False,
) -> None:
    """Take part in runs with this site's data, which stays here."""
    if tethered:
        threading.Thread(target=_exit_when_input_closes, daemon=True).start()

    from ..clients.agent import Agent
    from ..common.files import default_state
    from ..common.kit import Kit
    from ..privacy.policy import Policy
    from ..recipes.catalogue import RECIPES, check_reading_assignments
    from ..recipes.engine.apps import Responder
    from ..recipes.engine.site import Site
    from .terminal import LogProgress, show_log

    credentials = Kit.load(kit)
    if not data.exists() and not data.with_name(f"{data.name}.hea").exists():
        raise InputError(f"{data}: there is no such file or folder. Give this site's data with --data.")
    check_reading_assignments(assignments or [])
    show_log(timestamps=True)
    folder = state or default_state(data)
    site = Site(credentials.site, data, assignments, state=folder, progress=LogProgress())
    # Otherwise the ledger is taken when a run first needs it.
    if Policy.load(folder).demands_dp or state:
        site.ledger.open()
    Agent(credentials, Responder(site, RECIPES), server=server).serve(once=once)


def _exit_when_input_closes() -> None:
    while os.read(0, 1024):
        pass
    os._exit(1)
