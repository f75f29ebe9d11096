"""The command that a site runs."""

import logging
import os
import threading
from pathlib import Path
from typing import Annotated

import typer

from ...common.errors import InputError, RunError
from ..options import Data, ProxyOption, ReadingAssignments, Server, State

log = logging.getLogger(__name__)


def agent(
    kit: Annotated[Path, typer.Argument(help="The file from `vitalfed invite`.")],
    data: Data,
    server: Server = None,
    state: State = None,
    once: Annotated[bool, typer.Option("--once", help="Exit after one run.")] = False,
    assignments: ReadingAssignments = None,
    node_config: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE", help="A node config entry for plain Flower apps, beside `data`."),
    ] = None,
    heartbeat: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="For a health check: write connected or dialling here every 5 s."),
    ] = None,
    tethered: Annotated[bool, typer.Option("--tethered", hidden=True)] = False,
    proxy: ProxyOption = None,
    supervised: Annotated[
        bool,
        typer.Option("--supervised", help="For a service: exit with 2 exactly when a restart cannot help."),
    ] = False,
) -> None:
    """Take part in runs with this site's data, which stays here."""
    if tethered:
        threading.Thread(target=_exit_when_input_closes, daemon=True).start()

    from ...clients.agent.audit import SiteAudit
    from ...clients.agent.heartbeat import keep_beating
    from ...clients.agent.link import Agent
    from ...clients.agent.state_folder import claim_state, find_state
    from ...common.version import VERSION
    from ...privacy.policy import Policy, policy_in_force
    from ...protocol.flower_project import node_values
    from ...protocol.link.kit import EarlyClockError, Kit
    from ...protocol.link.proxies import OFF, named_proxy
    from ...recipes.catalogue import RECIPES, check_reading_assignments
    from ...runtime.apps import Responder
    from ...runtime.site import Site
    from ..terminal import LogProgress, show_log

    try:
        credentials = Kit.load(kit)
    except EarlyClockError as error:
        if supervised:
            raise RunError(str(error)) from error
        raise
    if not data.exists() and not data.with_name(f"{data.name}.hea").exists():
        raise InputError(f"{data}: there is no such file or folder. Give this site's data with --data.")
    check_reading_assignments(assignments or [])
    # A simulation's coordinator is on this machine, whatever proxy the real one needs.
    proxy = OFF if tethered else proxy
    named_proxy(proxy)
    show_log(timestamps=True)
    if proxy and "://" in proxy and "@" in proxy:
        log.warning("Other users can see a command line. Give --proxy a file that holds the URL.")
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
    link = Agent(
        credentials,
        responder,
        server=server,
        release=audit.release,
        proxy=proxy,
        on_run_end=responder.end_run,
    )
    if heartbeat:
        keep_beating(heartbeat, link.state)
    try:
        link.serve(once=once)
    except RunError as error:
        # With `once`, it may be the run that failed.
        if supervised and not once:
            raise InputError(str(error)) from error
        raise


def _exit_when_input_closes() -> None:
    while os.read(0, 1024):
        pass
    os._exit(1)
