"""The command that verifies an audit log and sums it up."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer


def audit(
    path: Annotated[
        Path | None, typer.Argument(metavar="[PATH]", help="A log, or a state, run or federation folder.")
    ] = None,
    data: Annotated[
        Path | None, typer.Option(metavar="PATH", help="In place of PATH: the agent's --data.")
    ] = None,
    against: Annotated[
        Path | None, typer.Option(metavar="RUN", help="Check that this log has all that the run received.")
    ] = None,
    head: Annotated[
        str | None, typer.Option(metavar="HASH", help="Check that the log still has this earlier last hash.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    state: Annotated[
        Path | None, typer.Option(metavar="DIR", help="In place of PATH: the agent's --state.")
    ] = None,
) -> None:
    """Verify an audit log, and say what was asked, what text left, how many bytes and what epsilon."""
    from ..clients.agent.state_folder import find_state
    from ..common.errors import InputError
    from ..protocol.flower_project import APP_PREFIX
    from ..reports.audit_summary import summarise

    if path and state:
        raise InputError(f"Give either {path} or --state {state}, not both.")
    if state and not state.is_dir():
        raise InputError(f"{state}: there is no such state folder. Give the same --state as the agent gets.")
    if not (target := path or state or (data and find_state(data, needs_policy=False))):
        raise InputError("Name a log or its folder, or give the agent's --data or --state.")
    if data and not path and not state and not any(target.glob("audit.*")):
        raise InputError(
            f"{data}: no agent has kept a log for it. Give the same --data or --state as the agent gets."
        )
    summary = summarise(target, against=against, head=head)
    if as_json:
        typer.echo(json.dumps(asdict(summary), indent=2))
        return
    for line in summary.events:
        typer.echo(line)
    for run in summary.runs:
        typer.echo(f"{run.time}  {run.title}")
        for code in run.code:
            typer.echo(f"  code: {code}")
        if run.settings:
            typer.echo(f"  settings: {json.dumps(run.settings)}")
        for policy in run.policies:
            typer.echo(f"  policy: {json.dumps(policy)}")
        for site, own in run.sites.items():
            cost = "no differential privacy" if own.epsilon is None else f"epsilon {own.epsilon:.3f}"
            # Only a site's own log can tell that of a plain app, and only once something has left.
            is_unknown = run.recipe.startswith(APP_PREFIX) and not any(own.content.values())
            how = ", all in refusals" if own.only_declined else "" if is_unknown else f", with {cost}"
            typer.echo(f"  {site} sent {own.bytes:,} bytes{how}")
            for asked, count in own.replies.items():
                fields = ", ".join(own.content.get(asked, ()))
                typer.echo(f"    {count:,} x {asked}{fields and ': '}{fields}")
            for name, strings in own.text.items():
                typer.echo(f"    text in {name}: {', '.join(map(repr, strings))}")
    if against:
        typer.echo(f"All {summary.matched:,} replies that {against} received from this site are in this log.")
    typer.echo(f"The chain of {summary.entries:,} entries is whole. Its last hash is {summary.head}.")
