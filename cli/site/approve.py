"""`vitalfed approve`: the runs that wait for a site's consent."""

import json
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...common.errors import InputError
from ..options import State
from .policy import SiteData, site_folder
from .spending import account_of, balance

if TYPE_CHECKING:
    from ...clients.agent.approvals import AskedRun
    from ...privacy.policy import Policy

_SILENT = (
    "Note:   it has stopped asking. Either your agent is offline, or the run was stopped; it may then "
    "come back under a new id."
)


def approve(
    run_id: Annotated[
        str | None, typer.Argument(metavar="[RUN_ID]", help="The run to allow.  [default: only list them]")
    ] = None,
    data: SiteData = None,
    state: State = None,
) -> None:
    """Show the runs that wait for this site's approval, or allow one."""
    from ...clients.agent.approvals import allow, allowed_runs, waiting_runs
    from ...privacy.policy import Policy

    folder = site_folder(data, state)
    own, waiting = Policy.load(folder), waiting_runs(folder)
    if run_id is None:
        for run in waiting:
            command = f"vitalfed approve {run.id} --state {shlex.quote(str(folder))}"
            typer.echo(f"{_run_in_words(run, folder, own)}\nTo allow it: {command}\n")
        if not waiting:
            typer.echo("No run waits." + " This site's policy does not ask for approval." * (not own.approve))
        return
    if not (named := [run for run in (*waiting, *allowed_runs(folder)) if run.id == run_id]):
        others = ", ".join(run.id for run in waiting) or "none"
        raise InputError(f"{run_id}: no such run has asked this site. Those that wait: {others}.")
    typer.echo(_run_in_words(named[0], folder, own))
    allow(folder, named[0])
    typer.echo("Allowed, with exactly these settings.")


def _noise_in_words(colluders: int | None, policy: "Policy") -> str:
    if colluders is None:
        return "local; this site adds all of it"
    trust = "only its pinned peers count" if policy.peers else "the coordinator must not invent sites"
    return f"SHARED among at least {policy.min_cohort} sites, of which {colluders} may collude; {trust}"


def _run_in_words(run: "AskedRun", state: Path, policy: "Policy") -> str:
    """The coordinator's text is escaped, so that it can neither add a line nor hide one."""
    from ...clients.agent.approvals import has_gone_silent
    from ...protocol.flower_project import APP_PREFIX
    from ...recipes.catalogue import RECIPES

    if terms := run.terms:
        cost = f"at most epsilon {terms.epsilon:g} for a {terms.unit}, at delta {terms.delta:g}"
    elif run.recipe.startswith(APP_PREFIX) and policy.demands_dp:
        limit = f"at most epsilon {policy.most_epsilon:g}" if policy.most_epsilon else "up to what is left"
        cost = f"the app's choice, {limit}; only replies with differential privacy leave"
    else:
        cost = "NO differential privacy, so no bound holds"
    usual = RECIPES[run.recipe].settings().model_dump(mode="json") if run.recipe in RECIPES else {}
    changed = {key: value for key, value in run.settings.items() if key not in usual or usual[key] != value}
    lines = [
        f"Run:    {run.id}, asked at {run.time:%Y-%m-%d %H:%M} UTC",
        *([_SILENT] if has_gone_silent(state, run) else []),
        f"Recipe: {run.recipe}",
        f"Cost:   {cost}",
        *([f"Noise:  {_noise_in_words(terms.colluders, policy)}"] if terms else []),
        *balance(account_of(state, policy)),
        "Settings:" if run.settings else "Settings: the defaults",
        *(
            _as_toml(key, value) + "  # NOT THE DEFAULT" * (key in changed)
            for key, value in (changed | run.settings).items()
        ),
    ]
    return "\n".join("".join(c if c.isprintable() else ascii(c)[1:-1] for c in line) for line in lines)


def _as_toml(key: str, value: object) -> str:
    return f"  # {key} is not set" if value is None else f"  {key} = {json.dumps(value, ensure_ascii=False)}"
