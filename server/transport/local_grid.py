"""The `local` runtime: every site in this process."""

import math
from collections.abc import Callable, Mapping

from flwr.app import ArrayRecord, Message

from .grid import ResidentGrid

Answer = Callable[[Message], Message]
Shortcut = Callable[[Mapping[str, Message]], Mapping[str, Message]]


class LocalGrid(ResidentGrid):
    """Calls each site in turn.

    Args:
        sites: For each site's name, the function that turns a request into a reply.
        shortcut: Sees the messages of one push first, by site, and may reply to any of them.
    """

    def __init__(self, sites: Mapping[str, Answer], *, shortcut: Shortcut | None = None) -> None:
        super().__init__()
        self._sites = {self._admit(name): (name, answer) for name, answer in sites.items()}
        self._shortcut = shortcut

    @property
    def message_limit(self) -> float:
        return math.inf

    def _deliver(self, messages: list[Message]) -> None:
        by_site = {self._sites[message.metadata.dst_node_id][0]: message for message in messages}
        ready = self._shortcut(by_site) if self._shortcut and len(by_site) == len(messages) else {}
        for message in messages:
            name, answer = self._sites[message.metadata.dst_node_id]
            reply = ready.get(name) or answer(message)
            self.traffic[name].to_site += _array_bytes(message)
            self.traffic[name].from_site += _array_bytes(reply)
            self._receive(name, reply)


def _array_bytes(message: Message) -> int:
    records = message.content.values() if message.has_content() else ()
    return sum(len(a.data) for record in records if isinstance(record, ArrayRecord) for a in record.values())
