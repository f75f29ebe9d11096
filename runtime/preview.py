"""Rehearse a run at one site, with no coordinator, and note all that the site would send."""

import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from flwr.app import Message

from ..clients.agent.audit import outline, text_of
from ..common.errors import InputError, RefusalError, RunError
from ..common.progress import Progress
from ..datasets.records import Records
from ..privacy.policy import Policy, Terms
from ..privacy.secure_sum import LEAST_COHORT
from ..protocol.classifier import Summarise, Sums
from ..protocol.general import Describe, Description
from ..protocol.run_settings import RunSettings
from ..protocol.settings.secureboost import BoostSettings
from ..server.coordinator import Coordinator
from ..server.transport.local_grid import LocalGrid
from .apps import Responder
from .bases.vertical import VerticalRecipe
from .recipe import Recipe
from .site import Site
from .site_data import load_mapped

# These say how often a request comes, and not what a reply holds.
_ONCE = ("rounds", "cluster_rounds", "epochs", "probe_epochs", "dp_steps", "trees")
_STAND_INS = ("(a class of another site)", "(a further class)")


@dataclass
class Preview:
    """What would leave a site.

    Attributes:
        replies: For each type of request, each field of its replies with the shapes or types that it took.
        text: For each field that holds text, all of it.
        refusal: What the site would say in place of going on.
        stopped: Why the rehearsal ended early, where the site did not refuse.
        unasked: The requests that the rehearsal did not reach, with the fields of their replies.
    """

    terms: Terms | None = None
    masked: bool = False
    replies: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    text: dict[str, list[str]] = field(default_factory=dict)
    refusal: str | None = None
    stopped: str | None = None
    unasked: dict[str, list[str]] = field(default_factory=dict)

    def note(self, request: Message, reply: Message) -> None:
        """Add one reply."""
        if reply.has_error():
            self.refusal = self.refusal or reply.error.reason
            return
        fields = self.replies.setdefault(request.metadata.message_type, {})
        for name, kind in outline(reply).items():
            _add(fields, _field_name(name), [kind])
        for name, strings in text_of(reply).items():
            _add(self.text, _field_name(name), strings)


def preview(
    recipe: Recipe[Any],
    settings: RunSettings,
    data: Path,
    policy: Policy,
    *,
    assignments: list[str] | None = None,
    progress: Progress | None = None,
) -> Preview:
    """Run the shortest form of a run through the site's gate. Its own state folder is not touched.

    Args:
        assignments: The agent's own settings for reading its files.
    """
    found = Preview(masked=settings.secure_aggregation)
    try:
        policy.allow(recipe.name)
        found.terms = policy.terms(settings)
    except RefusalError as error:
        return replace(found, refusal=str(error))
    brief = {name: 1 for name in _ONCE if name in type(settings).model_fields}
    local = {"noise": "local"} if found.terms else {}
    settings = settings.model_copy(update={**brief, **local, "secure_aggregation": False})
    unmasked = {"require_masking": False, "min_cohort": LEAST_COHORT, "peers": ()}
    policy = policy.model_copy(update=unmasked | {"approve": False})
    with tempfile.TemporaryDirectory() as state:
        site = Site("this site", data, assignments, state=Path(state), policy=policy, progress=progress)
        try:
            _rehearse(recipe, settings, site, data, found)
        except (RunError, InputError) as error:
            found.stopped = None if found.refusal else " ".join(str(error).split())
        finally:
            site.ledger.close()
    if not found.refusal:
        unasked = (kind for kind in site.answers() if kind.message_type not in found.replies)
        found.unasked = {kind.message_type: list(kind.reply.model_fields) for kind in unasked}
    return found


def _rehearse(recipe: Recipe[Any], settings: RunSettings, site: Site, data: Path, found: Preview) -> None:
    """The other sites of the rehearsal are echoes of this one."""
    responder, last = Responder(site, {recipe.name: recipe}), list[Message]()

    def answer(message: Message) -> Message:
        if not last or last[0].content is not message.content:
            last[:] = message, responder(message)
            found.note(*last)
        reply = last[1]
        if reply.has_error():
            return Message(reply.error, reply_to=message)
        if message.metadata.message_type == Describe.message_type and recipe.sends_names:
            own = Description.read(reply.content)
            classes = (*own.classes, *_STAND_INS)[: max(len(own.classes), 2)]
            return Message(own.model_copy(update={"classes": classes}).content(), reply_to=message)
        if message.metadata.message_type == Summarise.message_type:
            sums = Sums.read(reply.content)
            # One person's site may have one class, from which alone no run would train.
            dealt = np.arange(sums.labels.sum()) % len(sums.labels)
            labels = np.bincount(dealt, minlength=len(sums.labels))
            return Message(sums.model_copy(update={"labels": labels}).content(), reply_to=message)
        return Message(reply.content, reply_to=message)

    is_vertical = isinstance(recipe, VerticalRecipe)
    if is_vertical:
        settings = settings.model_copy(update={"supervised": True, "key_bits": 1024, "test_source": None})
    count = 1 if is_vertical else LEAST_COHORT
    grid = LocalGrid({f"site-{number}": answer for number in range(count)})
    waiting = settings.model_copy(update={"quorum": None, "quorum_wait": 0})
    coordinator = Coordinator(recipe.job(settings, run="preview"), count, min_sites=1, waiting=waiting)
    if not is_vertical:
        coordinator.conduct(recipe.method(settings), grid)
        return
    from ..server.guest import Guest

    ids = load_mapped(recipe, data, settings).ids
    labels = np.arange(len(ids)) % 2
    guest = Records.of(np.zeros((len(ids), 1)), labels, classes=_STAND_INS, ids=ids, features=["none"])
    Guest(guest, cast(BoostSettings, settings), simulated=True).conduct(coordinator, grid)


def _field_name(name: str) -> str:
    record, _, key = name.partition(".")
    return key if record in ("arrays", "config", "metrics") else name


def _add(lists: dict[str, list[str]], name: str, items: list[str]) -> None:
    lists[name] = list(dict.fromkeys((*lists.get(name, ()), *items)))
