"""The commands that show a site's privacy spending and set its policy."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..common.errors import InputError
from .options import State

if TYPE_CHECKING:
    from ..privacy.policy import Policy

SiteData = Annotated[Path | None, typer.Option(metavar="PATH", help="The agent's --data.")]
PolicyAssignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Set the policy: recipes, budget, require_masking and others."
    ),
]


def policy(data: SiteData = None, state: State = None, assignments: PolicyAssignments = None) -> None:
    """Show or set what a site allows and demands."""
    from ..common.settings import as_commented_toml
    from ..privacy.policy import Policy

    if (folder := _set_policy(data, state, assignments)) is None:
        raise InputError("Say whose policy this is, with the agent's --data or --state.")
    typer.echo(f"# {folder / 'policy.toml'}\n\n{as_commented_toml(Policy.load(folder))}", nl=False)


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

    folder = _set_policy(data, state, assignments)
    folders = [folder] if folder else sorted(path for path in states_folder().glob("*") if path.is_dir())
    accounts = [_account(path, Policy.load(path)) for path in folders]
    if as_json:
        typer.echo(json.dumps(accounts[0] if folder else accounts, indent=2))
    else:
        typer.echo("\n\n".join(map(_in_words, accounts)) or f"No agent has kept state in {states_folder()}.")


def _set_policy(data: Path | None, state: Path | None, assignments: list[str] | None) -> Path | None:
    """Store any assignments, and return the state folder that the options name."""
    from ..common.files import default_state, make_folder
    from ..common.settings import parse_assignments
    from ..privacy.policy import Policy
    from ..protocol.flower_project import FlowerProject

    if data and not state and not data.exists() and not default_state(data).exists():
        raise InputError(f"{data}: there is no such file or folder. Give the same --data as the agent gets.")
    folder = state or (default_state(data) if data else None)
    if assignments:
        if folder is None:
            raise InputError("--set: say whose policy this is, with the agent's --data or --state.")
        values = parse_assignments(Policy, assignments)
        changed = Policy.load(folder).changed(**values)
        for name in values.get("recipes") or ():
            from ..recipes import get_recipe

            get_recipe(name)
        for path in changed.flower_apps if "flower_apps" in values else ():
            FlowerProject.read(path)
        make_folder(folder)
        changed.save(folder)
    if state and not state.is_dir():
        raise InputError(f"{state}: there is no such state folder. Give the same --state as the agent gets.")
    return folder


def _account(state: Path, policy: "Policy") -> dict[str, Any]:
    from ..privacy.accounting import epsilon_of
    from ..privacy.ledger import Entry, charges_of, read_entries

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
            }
            for first, *rest in runs.values()
        ],
    }


def _in_words(account: dict[str, Any]) -> str:
    policy, spent = account["policy"], account["spent"]
    demands = policy["require_dp"] or policy["budget"] or policy["epsilon_per_run"]
    each = f", at most epsilon {policy['epsilon_per_run']:g} a run" if policy["epsilon_per_run"] else ""
    lines = [
        f"State:  {account['state']}",
        f"Policy: differential privacy is {'demanded' if demands else 'not demanded'}{each}",
        f"Sums:   masking is {'demanded' if policy['require_masking'] else 'not demanded'}; "
        f"a masked sum needs {policy['min_cohort']} sites",
        f"Spent:  epsilon {spent:.3f} for a {account['unit']}, at delta {account['delta']:g}"
        if spent is not None
        else "Spent:  no bound for a person, since earlier runs protected only records",
        f"Left:   {account['left']:.3f} of {policy['budget']:g}"
        if policy["budget"]
        else "Left:   no budget is set",
    ]
    for run in account["runs"]:
        cost = (
            f"epsilon {run['epsilon']:.3f} for a {run['unit']}" if run["unit"] else "NO differential privacy"
        )
        lines.append(f"  {run['started']}  {run['recipe']}  {cost}")
    if any(not run["unit"] for run in account["runs"]):
        lines.append("Runs without differential privacy are not in the total, and no bound holds for them.")
    return "\n".join(lines)
