"""The commands that set a site's policy, approve its runs and show its privacy spending."""

import json
import math
import shlex
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..common.errors import InputError
from .options import State

if TYPE_CHECKING:
    from ..clients.agent.approvals import AskedRun
    from ..privacy.policy import Policy

SiteData = Annotated[Path | None, typer.Option(metavar="PATH", help="The agent's --data.")]
PolicyAssignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Set the policy: recipes, budget, require_masking and others."
    ),
]


def policy(
    data: SiteData = None,
    state: State = None,
    assignments: PolicyAssignments = None,
    preset: Annotated[
        str | None,
        typer.Option(
            metavar="strict|open", help="strict sets sound demands, and open drops all. --set goes on top."
        ),
    ] = None,
) -> None:
    """Show or set what a site allows and demands."""
    from ..common.settings import as_commented_toml
    from ..privacy.policy import Policy

    folder = _set_policy(data, state, assignments, preset)
    own = Policy.load(folder)
    words = textwrap.fill(own.in_words(), 100, initial_indent="# ", subsequent_indent="# ")
    typer.echo(f"# {folder / 'policy.toml'}\n{words}\n\n{as_commented_toml(own)}", nl=False)


def privacy(
    data: SiteData = None,
    state: State = None,
    assignments: PolicyAssignments = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show the privacy that a site has spent and has left, or set its policy.

    With neither --data nor --state, it shows every state folder in the default place.
    """
    from ..common.files import states_folder
    from ..privacy.policy import Policy

    folder = _set_policy(data, state, assignments) if data or state or assignments else None
    folders = [folder] if folder else sorted(path for path in states_folder().glob("*") if path.is_dir())
    accounts = [_account(path, Policy.load(path)) for path in folders]
    if as_json:
        typer.echo(json.dumps(accounts[0] if folder else accounts, indent=2))
    else:
        typer.echo("\n\n".join(map(_in_words, accounts)) or f"No agent has kept state in {states_folder()}.")


def approve(
    run_id: Annotated[
        str | None, typer.Argument(metavar="[RUN_ID]", help="The run to allow.  [default: only list them]")
    ] = None,
    data: SiteData = None,
    state: State = None,
) -> None:
    """Show the runs that wait for this site's approval, or allow one."""
    from ..clients.agent.approvals import allow, allowed_runs, waiting_runs
    from ..privacy.policy import Policy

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


def site_folder(data: Path | None, state: Path | None, *, to_set: bool = False) -> Path:
    """The state folder that the options name. It must exist, unless a policy is to be set."""
    from ..clients.agent.state_folder import find_state

    folder = find_state(data, state, needs_policy=not to_set)
    if data and not state and not data.exists() and not folder.exists():
        raise InputError(f"{data}: there is no such file or folder. Give the same --data as the agent gets.")
    if state and not to_set and not state.is_dir():
        raise InputError(f"{state}: there is no such state folder. Give the same --state as the agent gets.")
    return folder


def _set_policy(
    data: Path | None, state: Path | None, assignments: list[str] | None, preset: str | None = None
) -> Path:
    """Store any preset and assignments, and return the state folder that the options name."""
    from ..clients.agent.state_folder import claim_state
    from ..common.files import make_folder
    from ..common.settings import parse_assignments
    from ..privacy.policy import PRESETS, Policy, lost_policy
    from ..protocol.flower_project import FlowerProject

    if preset is not None and preset not in PRESETS:
        raise InputError(f"--preset {preset}: choose {' or '.join(PRESETS)}.")
    folder = site_folder(data, state, to_set=bool(assignments or preset))
    if assignments or preset:
        values = parse_assignments(Policy, assignments or [])
        before = Policy() if preset and lost_policy(folder) else Policy.load(folder)
        start = before.with_preset(preset) if preset else before
        changed = start.changed(**values | _mapped(start, assignments or []))
        for name in values.get("recipes") or ():
            from ..recipes import get_recipe

            get_recipe(name)
        for path in changed.flower_apps if "flower_apps" in values else ():
            FlowerProject.read(path)
        make_folder(folder)
        changed.save(folder)
        claim_state(folder, data)
    return folder


def _mapped(before: "Policy", assignments: list[str]) -> dict[str, tuple[str, ...]]:
    """The keys of the map that are assigned to. Mends come one at a time, so other columns' stay."""
    from ..common.settings import parse_assignments
    from ..privacy.site_map import SiteMap

    given: dict[str, tuple[str, ...]] = {}
    for assignment in assignments:
        for key, value in parse_assignments(type(before), [assignment]).items():
            if key in SiteMap.model_fields:
                entries = getattr(before.changed(**{key: value}), key)
                given[key] = (*given.get(key, ()), *entries)
                before = before if entries else before.changed(**{key: ()})
    return {key: before.extended(key, entries) for key, entries in given.items()}


def _account(state: Path, policy: "Policy") -> dict[str, Any]:
    from ..privacy.accounting import epsilon_of
    from ..privacy.ledger import Entry, charges_of, read_entries, sharing_of

    entries = read_entries(state)
    runs: dict[str, list[Entry]] = {}
    for entry in entries:
        runs.setdefault(entry.run, []).append(entry)

    def epsilon(some: list[Entry], unit: Any) -> float | None:
        value = epsilon_of(charges_of(some), delta=policy.delta, unit=unit)
        return value if math.isfinite(value) else None

    units = {charge.unit for charge in charges_of(entries)}
    unit = "person" if units == {"person"} and policy.budget is None else policy.unit
    spent = epsilon(entries, unit)
    return {
        "state": str(state),
        "unit": unit,
        "delta": policy.delta,
        "spent": spent,
        "left": None if policy.budget is None else 0.0 if spent is None else max(policy.budget - spent, 0.0),
        "policy": policy.model_dump(mode="json"),
        "runs": [
            {
                "started": first.time,
                "recipe": first.recipe,
                "unit": first.charge and first.charge.unit,
                "epsilon": first.charge and epsilon([first, *rest], first.charge.unit),
                "noise": first.charge and ("shared" if sharing else "local"),
                "shared": sharing and sharing.model_dump(),
            }
            for first, *rest in runs.values()
            for sharing in [sharing_of([first, *rest])]
        ],
    }


def _in_words(account: dict[str, Any]) -> str:
    from ..privacy.policy import Policy

    policy = Policy.model_validate(account["policy"])
    each = f", at most epsilon {policy.most_epsilon:g} a run" if policy.most_epsilon else ""
    lines = [
        f"State:  {account['state']}",
        f"Policy: differential privacy is {'demanded' if policy.demands_dp else 'not demanded'}{each}",
        f"Sums:   masking is {'demanded' if policy.demands_masking else 'not demanded'}; "
        f"a masked sum needs {policy.min_cohort} sites",
        f"Noise:  local{f', or {policy.sharing_in_words()}' if policy.shared_noise else ' only'}",
        *_balance(account),
    ]
    for run in account["runs"]:
        cost = (
            f"epsilon {run['epsilon']:.3f} for a {run['unit']}" if run["unit"] else "NO differential privacy"
        )
        if shared := run["shared"]:
            cost += (
                f", noise shared among {shared['sites']} sites, of which {shared['colluders']} may collude"
            )
        elif run["unit"]:
            cost += ", local noise"
        lines.append(f"  {run['started']}  {run['recipe']}  {cost}")
    if any(not run["unit"] for run in account["runs"]):
        lines.append("Runs without differential privacy are not in the total, and no bound holds for them.")
    if any(run["shared"] for run in account["runs"]):
        lines.append("The total holds only if the other sites did add their shares of the noise.")
    return "\n".join(lines)


def _balance(account: dict[str, Any]) -> list[str]:
    spent, budget = account["spent"], account["policy"]["budget"]
    return [
        f"Spent:  epsilon {spent:.3f} for a {account['unit']}, at delta {account['delta']:g}"
        if spent is not None
        else "Spent:  no bound for a person, since earlier runs protected only records",
        f"Left:   {account['left']:.3f} of {budget:g}" if budget else "Left:   no budget is set",
    ]


def _noise_in_words(colluders: int | None, policy: "Policy") -> str:
    if colluders is None:
        return "local; this site adds all of it"
    trust = "only its pinned peers count" if policy.peers else "the coordinator must not invent sites"
    return f"SHARED among at least {policy.min_cohort} sites, of which {colluders} may collude; {trust}"


def _run_in_words(run: "AskedRun", state: Path, policy: "Policy") -> str:
    """The coordinator's text is escaped, so that it can neither add a line nor hide one."""
    from ..protocol.flower_project import APP_PREFIX
    from ..recipes.catalogue import RECIPES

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
        f"Recipe: {run.recipe}",
        f"Cost:   {cost}",
        *([f"Noise:  {_noise_in_words(terms.colluders, policy)}"] if terms else []),
        *_balance(_account(state, policy)),
        "Settings (* is not the default):" if run.settings else "Settings: the defaults",
        *(
            f"  {'*' if key in changed else ' '} {key} = {json.dumps(value, ensure_ascii=False)}"
            for key, value in (changed | run.settings).items()
        ),
    ]
    return "\n".join("".join(c if c.isprintable() else ascii(c)[1:-1] for c in line) for line in lines)
