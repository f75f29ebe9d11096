"""`vitalfed policy`, and how a site's commands find its state folder."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...common.errors import InputError
from ..options import State

if TYPE_CHECKING:
    from ...privacy.policy import Policy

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
    from ...common.settings import as_commented_toml
    from ...privacy.policy import Policy

    folder = set_policy(data, state, assignments, preset)
    own = Policy.load(folder)
    words = textwrap.fill(own.in_words(), 100, initial_indent="# ", subsequent_indent="# ")
    typer.echo(f"# {folder / 'policy.toml'}\n{words}\n\n{as_commented_toml(own)}", nl=False)


def site_folder(data: Path | None, state: Path | None, *, to_set: bool = False) -> Path:
    """The state folder that the options name. It must exist, unless a policy is to be set."""
    from ...clients.agent.state_folder import find_state

    folder = find_state(data, state, needs_policy=not to_set)
    if data and not state and not data.exists() and not folder.exists():
        raise InputError(f"{data}: there is no such file or folder. Give the same --data as the agent gets.")
    if state and not to_set and not state.is_dir():
        raise InputError(f"{state}: there is no such state folder. Give the same --state as the agent gets.")
    return folder


def set_policy(
    data: Path | None, state: Path | None, assignments: list[str] | None, preset: str | None = None
) -> Path:
    """Store any preset and assignments, and return the state folder that the options name."""
    from ...clients.agent.state_folder import claim_state
    from ...common.files import make_folder
    from ...common.settings import parse_assignments
    from ...privacy.policy import PRESETS, Policy, lost_policy
    from ...protocol.flower_project import FlowerProject

    if preset is not None and preset not in PRESETS:
        raise InputError(f"--preset {preset}: choose {' or '.join(PRESETS)}.")
    folder = site_folder(data, state, to_set=bool(assignments or preset))
    if assignments or preset:
        values = parse_assignments(Policy, assignments or [])
        before = Policy() if preset and lost_policy(folder) else Policy.load(folder)
        start = before.with_preset(preset) if preset else before
        changed = start.changed(**values | _mapped(start, assignments or []))
        for name in values.get("recipes") or ():
            from ...recipes import get_recipe

            get_recipe(name)
        for path in changed.flower_apps if "flower_apps" in values else ():
            FlowerProject.read(path)
        make_folder(folder)
        changed.save(folder)
        claim_state(folder, data)
    return folder


def _mapped(before: "Policy", assignments: list[str]) -> dict[str, tuple[str, ...]]:
    """The keys of the map that are assigned to. Mends come one at a time, so other columns' stay."""
    from ...common.settings import parse_assignments
    from ...privacy.site_map import SiteMap

    given: dict[str, tuple[str, ...]] = {}
    for assignment in assignments:
        for key, value in parse_assignments(type(before), [assignment]).items():
            if key in SiteMap.model_fields:
                entries = getattr(before.changed(**{key: value}), key)
                given[key] = (*given.get(key, ()), *entries)
                before = before if entries else before.changed(**{key: ()})
    return {key: before.extended(key, entries) for key, entries in given.items()}
