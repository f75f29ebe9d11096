"""`vitalfed privacy`: what a site's ledger adds up to."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..options import State
from .policy import PolicyAssignments, SiteData, set_policy

if TYPE_CHECKING:
    from ...privacy.policy import Policy


def privacy(
    data: SiteData = None,
    state: State = None,
    assignments: PolicyAssignments = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show the privacy that a site has spent and has left, or set its policy.

    With neither --data nor --state, it shows every state folder in the default place.
    """
    from ...common.files import states_folder
    from ...privacy.policy import Policy

    folder = set_policy(data, state, assignments) if data or state or assignments else None
    folders = [folder] if folder else sorted(path for path in states_folder().glob("*") if path.is_dir())
    accounts = [account_of(path, Policy.load(path)) for path in folders]
    if as_json:
        typer.echo(json.dumps(accounts[0] if folder else accounts, indent=2))
    else:
        typer.echo("\n\n".join(map(_in_words, accounts)) or f"No agent has kept state in {states_folder()}.")


def account_of(state: Path, policy: "Policy") -> dict[str, Any]:
    """What a state folder's ledger adds up to, as `privacy --json` prints it."""
    from ...privacy.accounting import epsilon_of
    from ...privacy.ledger import Entry, charges_of, read_entries, sharing_of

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
    from ...privacy.policy import Policy

    policy = Policy.model_validate(account["policy"])
    each = f", at most epsilon {policy.most_epsilon:g} a run" if policy.most_epsilon else ""
    lines = [
        f"State:  {account['state']}",
        f"Policy: differential privacy is {'demanded' if policy.demands_dp else 'not demanded'}{each}",
        f"Sums:   masking is {'demanded' if policy.demands_masking else 'not demanded'}; "
        f"a masked sum needs {policy.min_cohort} sites",
        f"Noise:  local{f', or {policy.sharing_in_words()}' if policy.shared_noise else ' only'}",
        *balance(account),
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
    return "\n".join(lines)


def balance(account: dict[str, Any]) -> list[str]:
    """Lines on what is spent and left, and on what that total does not cover."""
    spent, budget = account["spent"], account["policy"]["budget"]
    lines = [
        f"Spent:  epsilon {spent:.3f} for a {account['unit']}, at delta {account['delta']:g}"
        if spent is not None
        else "Spent:  no bound for a person, since earlier runs protected only records",
        f"Left:   {account['left']:.3f} of {budget:g}" if budget else "Left:   no budget is set",
    ]
    if any(not run["unit"] for run in account["runs"]):
        lines.append("Runs without differential privacy are not in the total, and no bound holds for them.")
    if any(run["shared"] for run in account["runs"]):
        lines.append("The total holds only if the other sites did add their shares of the noise.")
    return lines
