"""The command that shows a site what would leave it."""

import json
import logging
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from .options import Assignments, Config, Data, Epsilon, RecipeName, State, recipe_and_settings

if TYPE_CHECKING:
    from ..runtime.preview import Preview


def preview(
    recipe: RecipeName,
    data: Data,
    state: State = None,
    config: Config = None,
    assignments: Assignments = None,
    epsilon: Epsilon = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Print every string, and the shape of every array, that a run would get from this site.

    It needs no coordinator, sends nothing and spends no privacy.
    """
    from ..clients.agent.state_folder import find_state
    from ..common.errors import InputError
    from ..privacy.policy import Policy
    from ..runtime.preview import preview as rehearse
    from .terminal import show_log

    own, settings = recipe_and_settings(recipe, config, assignments, epsilon=epsilon)
    if not data.exists() and not data.with_name(f"{data.name}.hea").exists():
        raise InputError(f"{data}: there is no such file or folder. Give this site's data with --data.")
    policy = Policy.load(find_state(data, state))
    show_log()
    logging.getLogger("vitalfed").setLevel(logging.WARNING)
    local = [item for item in assignments or () if item.partition("=")[0].strip() in own.own_settings()]
    found = rehearse(own, settings, data, policy, assignments=local)
    if as_json:
        typer.echo(json.dumps(asdict(found) | {"terms": found.terms and found.terms.stated()}, indent=2))
    else:
        typer.echo("\n\n".join([policy.in_words(), *_paragraphs(found)]))


def _paragraphs(found: "Preview") -> list[str]:
    parts = []
    if found.text:
        lines = (f"  {name}: {', '.join(map(repr, strings))}" for name, strings in found.text.items())
        parts.append("\n".join(["This text would leave:", *lines]))
    for asked, fields in found.replies.items():
        lines = (f"  {name}: {', '.join(kinds)}" for name, kinds in fields.items())
        parts.append("\n".join([f"A reply to {asked} holds:", *lines]))
    parts += [
        f"A run may also ask {asked}, whose reply holds: {', '.join(fields)}."
        for asked, fields in found.unasked.items()
    ]
    if found.refusal:
        return [*parts, f"This site would then refuse, and say only this: {found.refusal}."]
    if found.stopped:
        parts.append(f"The rehearsal ended early, since it has only this site's data. {found.stopped}")
    if found.masked:
        parts.append(
            "Secure aggregation is on. Beyond the first reply and what was spent, these numbers leave only "
            "masked, with one-time keys that this site signs with its certificate."
        )
    if terms := found.terms:
        parts.append(
            f"Differential privacy is on: the numbers are noisy, and a run costs up to epsilon "
            f"{terms.epsilon:g} for a {terms.unit}. A name that the study did not declare must pass a noisy "
            "threshold, so a real run may give others."
        )
        if terms.colluders is not None:
            parts.append(
                "The noise is shared, and this rehearsal adds it locally. In the real run the site gives no "
                "sizes, and its sums leave only masked, with just its share of the noise."
            )
    return [*parts, "Where other sites have further classes or levels, the arrays grow to hold them."]
