"""A site's audit log: nothing leaves before it is written down."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Error, Message

from ...common import audit
from ...common.errors import InputError, PayloadError
from ...privacy.policy import Policy
from ...protocol import flower
from ...protocol.array_records import records_of
from ...protocol.flower_project import APP_PREFIX
from ...protocol.link import framing
from ...protocol.run_settings import Job
from .gate.text import texts

log = logging.getLogger(__name__)


class SiteAudit:
    """Writes to the state folder's log.

    Args:
        epsilon: What the current run of a recipe has cost so far; None without differential privacy.
        policy: Gives the policy under which the latest request was answered.
    """

    def __init__(
        self,
        state: Path,
        site: str,
        epsilon: Callable[[], float | None],
        policy: Callable[[], Policy | None] = lambda: None,
    ) -> None:
        self._state, self._site, self._epsilon, self._policy = state, site, epsilon, policy
        self._logged_policy: Policy | None = None
        self._run: tuple[str, str, dict[str, Any]] | None = None

    def note(self, event: str, **fields: Any) -> None:
        """Write down something other than a reply."""
        audit.append(self._state, [audit.entry(event, site=self._site, **fields)])

    def release(self, request: Message, size: int, reply: Message) -> bytes:
        """The reply's bytes once they are on record, or else those of a refusal that holds nothing."""
        pieces = flower.encode_pieces(reply)
        if (whole := sum(map(len, pieces))) > framing.MAX_MESSAGE_BYTES:
            reply = Message(Error(0, over_the_limit(whole)), reply_to=request)
            pieces = flower.encode_pieces(reply)
        data = b"".join(pieces)
        try:
            job = Job.of(request)
        except PayloadError:
            job = Job(recipe="requests that named no run", settings={})
        run, common = (job.run, job.recipe, job.settings), {"site": self._site, "run": job.run}
        entries = [audit.entry("run", **common, recipe=job.recipe, settings=job.settings)] * (
            run != self._run
        )
        policy = self._policy()
        if policy and (entries or policy != self._logged_policy):
            entries.append(audit.entry("policy", **common, policy=policy.model_dump(mode="json")))
        entries.append(
            audit.entry(
                "sent",
                **common,
                request=request.metadata.message_id,
                asked=request.metadata.message_type,
                asked_bytes=size,
                content=None if reply.has_error() else outline(reply),
                text=None if reply.has_error() else text_of(reply) or None,
                declined=reply.error.reason if reply.has_error() else None,
                **audit.message_facts(data),
                epsilon=None if job.recipe.startswith(APP_PREFIX) else self._epsilon(),
            )
        )
        try:
            audit.append(self._state, entries)
        except InputError as error:
            log.error("%s", error)
            return flower.encode(Message(Error(0, "it cannot write its audit log"), reply_to=request))
        self._run, self._logged_policy = run, policy
        return data


def over_the_limit(size: int) -> str:
    """Why a reply does not leave. Its size may follow from the site's data, so that stays in this log."""
    limit = f"the size limit of {framing.MAX_MESSAGE_BYTES:,} bytes for one message"
    log.error("A reply of %s bytes is over %s, so it was not sent.", f"{size:,}", limit)
    return f"its reply is over {limit}"


def outline(reply: Message) -> dict[str, str]:
    """The name and kind of each field, with none of the values."""
    outline: dict[str, str] = {}
    for name, record in reply.content.items():
        if isinstance(record, ArrayRecord):
            outline |= {f"{name}.{key}": f"{own.dtype}{list(own.shape)}" for key, own in record.items()}
        else:
            outline |= {f"{name}.{key}": type(own).__name__ for key, own in record.items()}
    return outline


def text_of(reply: Message) -> dict[str, list[str]]:
    """The fields that hold text, with all of it."""
    records = records_of(reply.content, ConfigRecord).items()
    found = {f"{name}.{key}": list(texts(own)) for name, record in records for key, own in record.items()}
    return {name: own for name, own in found.items() if own}
