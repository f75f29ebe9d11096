"""The `local` runtime: every site in this process."""

from collections.abc import Callable, Mapping

from flwr.app import Message

from .grid import ResidentGrid


class LocalGrid(ResidentGrid):
    """Calls each site in turn. Messages are serialised both ways, as they would be on the wire.

    Args:
        sites: For each site's name, the function that turns a serialised request into a reply.
    """

    def __init__(self, sites: Mapping[str, Callable[[bytes], bytes]]) -> None:
        super().__init__()
        self._sites = {self._admit(name): (name, answer) for name, answer in sites.items()}

    def _deliver(self, message: Message) -> None:
        name, answer = self._sites[message.metadata.dst_node_id]
        self._receive(name, answer(self._encode(name, message)))
