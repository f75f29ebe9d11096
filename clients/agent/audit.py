"""A site's audit log: nothing leaves before it is written down."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from flwr.app import ArrayRecord, Error, Message

from ...common import audit
from ...common.errors import InputError, PayloadError
from ...protocol import flower
from ...protocol.link import framing
from ...protocol.run_settings import Job

log = logging.getLogger(__name__)


class SiteAudit:
    """Writes to the state folder's log.

    Args:
        epsilon: What the current run has cost so far; None without differential privacy.
    """

    def __init__(self, state: Path, site: str, epsilon: Callable[[], float | None]) -> None:
        self._state, self._site, self._epsilon = state, site, epsilon
        self._run: tuple[str, str, dict[str, Any]] | None = None

    def note(self, event: str, **fields: Any) -> None:
        """Write down something other than a reply."""
        audit.append(self._state, [audit.entry(event, site=self._site, **fields)])

    def release(self, request: Message, size: int, reply: Message) -> bytes:
        """The reply's bytes once they are on record, or else those of a refusal that holds nothing."""
        if len(data := flower.encode(reply)) > framing.MAX_MESSAGE_BYTES:
            reply = Message(Error(0, "its reply is over the size limit"), reply_to=request)
            data = flower.encode(reply)
        try:
            job = Job.of(request)
        except PayloadError:
            job = Job(recipe="", settings={})
        run, common = (job.run, job.recipe, job.settings), {"site": self._site, "run": job.run}
        entries = [audit.entry("run", **common, recipe=job.recipe, settings=job.settings)] * (
            run != self._run
        )
        entries.append(
            audit.entry(
                "sent",
                **common,
                request=request.metadata.message_id,
                asked=request.metadata.message_type,
                asked_bytes=size,
                content=None if reply.has_error() else _outline(reply),
                declined=reply.error.reason if reply.has_error() else None,
                **audit.message_facts(data),
                epsilon=self._epsilon(),
            )
        )
        try:
            audit.append(self._state, entries)
        except InputError as error:
            log.error("%s", error)
            return flower.encode(Message(Error(0, "it cannot write its audit log"), reply_to=request))
        self._run = run
        return data


def _outline(reply: Message) -> dict[str, str]:
    """The name and kind of each field, with none of the values."""
    outline: dict[str, str] = {}
    for name, record in reply.content.items():
        if isinstance(record, ArrayRecord):
            outline |= {f"{name}.{key}": f"{own.dtype}{list(own.shape)}" for key, own in record.items()}
        else:
            outline |= {f"{name}.{key}": type(own).__name__ for key, own in record.items()}
    return outline
