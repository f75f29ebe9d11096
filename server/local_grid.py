"""The `local` runtime: every site in this process."""

from collections.abc import Callable, Mapping

from flwr.app import ArrayRecord, Message

from .grid import ResidentGrid


class LocalGrid(ResidentGrid):
    """Calls each site in turn.

    Args:
        sites: For each site's name, the function that turns a request into a reply.
    """

    def __init__(self, sites: Mapping[str, Callable[[Message], Message]]) -> None:
        super().__init__()
        self._sites = {self._admit(name): (name, answer) for name, answer in sites.items()}

    def _deliver(self, message: Message) -> None:
        name, answer = self._sites[message.metadata.dst_node_id]
        reply = answer(message)
        self.traffic[name].to_site += _array_bytes(message)
        self.traffic[name].from_site += _array_bytes(reply)
        self._receive(name, reply)


def _array_bytes(message: Message) -> int:
    records = message.content.values() if message.has_content() else ()
    return sum(len(a.data) for record in records if isinstance(record, ArrayRecord) for a in record.values())
