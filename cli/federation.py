"""Commands for a federation of real machines."""

import logging
import os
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
    Folder,
    Listen,
    Out,
    ReadingAssignments,
    Seed,
    Server,
    State,
    recipe_and_settings,
)

log = logging.getLogger(__name__)


def server(
    folder: Folder,
    recipe: Annotated[
        str,
        typer.Argument(metavar="RECIPE", help="A name from `vitalfed recipes`, or a Flower app's folder."),
    ],
    out: Out,
    listen: Listen = None,
    data: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Only for heart-sound: the guest's own data.")
    ] = None,
    min_sites: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Start, and go on, with this many.  [default: start with all]"),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with the run in --out, if there is one.")
    ] = False,
    live: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT|off", help="The live page, /health and /metrics.  [default: 127.0.0.1:9444]"
        ),
    ] = None,
    seed: Seed = None,
    epsilon: Epsilon = None,
    config: Config = None,
    assignments: Assignments = None,
) -> None:
    """Coordinate one run with the agents that dial in."""
    from ..protocol.flower_project import FlowerProject
    from ..recipes.catalogue import RECIPES
    from ..runtime.deployment import coordinate
    from ..runtime.plain_app import coordinate_app
    from ..server.federation.enrolment import Federation
    from ..server.run_folder import RunFolder
    from ..server.transport.allocator import return_large_blocks
    from .terminal import LogProgress, live_page, live_progress, print_summary, show_log

    federation = Federation(folder)
    return_large_blocks()
    show_log()
    if recipe not in RECIPES and Path(recipe).is_dir():
        if resume or data or config or seed is not None or epsilon is not None or live not in (None, "off"):
            raise InputError("A plain Flower app takes only --out, --listen, --min-sites and --set.")
        project = FlowerProject.read(Path(recipe))
        values = project.overrides(assignments or [])
        coordinate_app(
            federation, project, values, out=out, listen=listen, min_sites=min_sites, progress=LogProgress()
        )
        return
    stored = RunFolder(out).stored_settings(recipe) if resume else None
    chosen, settings = recipe_and_settings(recipe, config, assignments, stored, seed=seed, epsilon=epsilon)
    with live_progress() as shown, live_page(shown, live, recipe, settings) as progress:
        results = coordinate(
            federation,
            chosen,
            settings,
            out=out,
            listen=listen,
            min_sites=min_sites,
            progress=progress,
            data=data,
            resume=resume,
        )
    print_summary(results, out)


def agent(
    kit: Annotated[Path, typer.Argument(help="The file from `vitalfed invite`.")],
    data: Data,
    server: Server = None,
    state: State = None,
    once: Annotated[bool, typer.Option("--once", help="Exit after one run.")] = False,
    assignments: ReadingAssignments = None,
    node_config: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="For plain Flower apps, beside `data`.")
    ] = None,
    heartbeat: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="For a health check: rewritten every 5 s while the link is tended."
        ),
    ] = None,
    tethered: Annotated[bool, typer.Option("--tethered", hidden=True)] = False,
) -> None:
    """Take part in runs with this site's data, which stays here."""
    if tethered:
        threading.Thread(target=_exit_when_input_closes, daemon=True).start()

    from ..clients.agent.audit import SiteAudit
    from ..clients.agent.heartbeat import keep_beating
    from ..clients.agent.link import Agent
    from ..clients.agent.state_folder import claim_state, find_state
    from ..common.version import VERSION
    from ..privacy.policy import Policy, policy_in_force
    from ..protocol.flower_project import node_values
    from ..protocol.link.kit import Kit
    from ..recipes.catalogue import RECIPES, check_reading_assignments
    from ..runtime.apps import Responder
    from ..runtime.site import Site
    from .terminal import LogProgress, show_log

    credentials = Kit.load(kit)
    if not data.exists() and not data.with_name(f"{data.name}.hea").exists():
        raise InputError(f"{data}: there is no such file or folder. Give this site's data with --data.")
    check_reading_assignments(assignments or [])
    show_log(timestamps=True)
    # A simulation's agent has a passing folder, of which the machine is to remember nothing.
    folder = state if state and tethered else find_state(data, state, site=credentials)
    log.info("%s", policy_in_force(folder))
    if not tethered:
        claim_state(folder, data, site=credentials)
    site = Site(credentials.site, data, assignments, state=folder, progress=LogProgress(), kit=kit)
    policy = Policy.load(folder)
    # Otherwise the ledger is taken when a run first needs it.
    if policy.demands_dp or state:
        site.ledger.open()
    audit = SiteAudit(folder, site.name, site.epsilon, site.last_policy)
    audit.note("started", version=VERSION, policy=policy.model_dump(mode="json"))
    responder = Responder(
        site, RECIPES, node_config={"data": str(data), **node_values(node_config or []), "state": str(folder)}
    )
    link = Agent(credentials, responder, server=server, release=audit.release)
    if heartbeat:
        keep_beating(heartbeat, link.state)
    link.serve(once=once)


def _exit_when_input_closes() -> None:
    while os.read(0, 1024):
        pass
    os._exit(1)
