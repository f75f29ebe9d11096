"""What the `local` and `grpc` grids share: message ids, and matching replies to requests."""

import math
import secrets
import threading
import time
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from flwr.app import Message, Metadata, RecordDict
from flwr.serverapp import Grid

from ...common.errors import InputError
from ...protocol import flower
from ...protocol.link import framing

_WATCH_SECONDS = 0.5


class OversizeError(InputError):
    """A request is more than a link carries. Trying again cannot help."""

    def __init__(self, size: int, limit: float) -> None:
        super().__init__(
            f"A request of {size:,} bytes is over the limit of {limit:,} bytes for one message, so it was "
            "not sent. Make the model smaller."
        )


@dataclass
class Traffic:
    """Bytes between the coordinator and one site: of whole messages, or on `local` of their arrays."""

    to_site: int = 0
    from_site: int = 0


class ResidentGrid(Grid):
    """A Flower grid whose nodes are named sites that stay up between messages.

    A reply counts only once, only from the site that was asked, and only while it is waited for.

    Attributes:
        watch: Called again and again while the grid waits for sites. It raises to end the wait.
        federation_folder: That of the federation whose sites these are, if there is one.
        patience: Seconds to go on waiting once all the sites that have not answered are offline.
    """

    def __init__(self) -> None:
        self.traffic: dict[str, Traffic] = {}
        self.watch: Callable[[], None] = lambda: None
        self.patience = math.inf
        self.federation_folder: Path | None = None
        self._names: dict[int, str] = {}
        self._changed = threading.Condition()
        self._online: dict[int, str] = {}
        self._unanswered: dict[int, dict[str, tuple[Message, flower.Encoder]]] = {}
        self._replies: dict[str, Message] = {}
        self._streaming: Mapping[str, int] = {}
        self.set_run(flower.Run.create_empty(secrets.randbits(63)))

    @abstractmethod
    def _deliver(self, messages: list[Message]) -> None:
        """Get messages to their nodes, whose replies are to be handed to `_receive`."""

    def _flush(self) -> None:
        """Called in the run's own thread, while it waits and before it gets any reply."""

    @property
    def message_limit(self) -> float:
        """The most bytes that a request may have."""
        return framing.MAX_MESSAGE_BYTES

    def set_run(self, run: flower.Run) -> None:
        self._run = run
        flower.become_coordinator(run.run_id)

    @property
    def run(self) -> flower.Run:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def get_node_ids(self) -> list[int]:
        self.watch()
        with self._changed:
            return list(self._online)

    def online(self) -> set[str]:
        """The names of the sites that are connected. Any thread may ask."""
        with self._changed:
            return set(self._online.values())

    def barred(self, sites: Iterable[str]) -> dict[str, str]:
        """Those of the sites that cannot connect, so that waiting for them is in vain, and why."""
        return {}

    def get_nodes(self) -> list[flower.NodeInfo]:
        self.watch()
        self._flush()
        with self._changed:
            return [flower.NodeInfo(node_id=node, name=name) for node, name in self._online.items()]

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        """Raises `OversizeError`, and sends none, if one is over the limit."""
        messages = list(messages)
        ids = [secrets.token_hex(16) for _ in messages]
        for message, key in zip(messages, ids, strict=True):
            flower.address(message, key)
        encoder = flower.Encoder(messages)
        if (limit := self.message_limit) < math.inf and (size := flower.size_over(messages, limit, encoder)):
            raise OversizeError(size, limit)
        with self._changed:
            for message, key in zip(messages, ids, strict=True):
                self._unanswered.setdefault(message.metadata.dst_node_id, {})[key] = message, encoder
        self._deliver(messages)
        return ids

    def withdraw(self, message_ids: Iterable[str]) -> None:
        """Wait no longer for the replies to some messages, and send none of them again."""
        if keys := set(message_ids):
            with self._changed:
                for key in keys & self._replies.keys():
                    del self._replies[key]
                for held in self._unanswered.values():
                    for key in keys & held.keys():
                        del held[key]

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        with self._changed:
            replies = [self._replies.pop(key) for key in message_ids if key in self._replies]
        self._flush()
        return replies

    def send_and_receive(self, messages: Iterable[Message], *, timeout: float | None = None) -> list[Message]:
        messages = list(messages)
        replies = {own.metadata.reply_to_message_id: own for own in self.stream(messages, timeout=timeout)}
        return [replies[key] for message in messages if (key := message.metadata.message_id) in replies]

    def stream(self, messages: Iterable[Message], *, timeout: float | None = None) -> Iterator[Message]:
        """Send messages, and yield each reply as it comes. The grid keeps none that has been yielded."""
        messages = list(messages)
        nodes = (message.metadata.dst_node_id for message in messages)
        asked = dict(zip(self.push_messages(messages), nodes, strict=True))
        self._streaming = asked
        try:
            for key in self._arrivals(asked, math.inf if timeout is None else time.monotonic() + timeout):
                yield self._replies[key]
                with self._changed:
                    del self._replies[key], asked[key]
        finally:
            with self._changed:
                self._streaming = {}
                for key, node in asked.items():
                    self._unanswered[node].pop(key, None)
                    self._replies.pop(key, None)
        self._flush()

    def _arrivals(self, waiting: Mapping[str, int], deadline: float) -> Iterator[str]:
        """Until none is `waiting`, the deadline has come, or those left have been offline for too long."""
        hopeful = watched = time.monotonic()

        def arrived() -> list[str]:
            return [key for key in self._replies if key in waiting]

        while waiting:
            with self._changed:
                ready = self._changed.wait_for(
                    arrived, min(deadline, watched + _WATCH_SECONDS) - time.monotonic()
                )
                now = time.monotonic()
                if ready or any(node in self._online for node in waiting.values()):
                    hopeful = now
                elif now - hopeful >= self.patience:
                    return
            if not ready and now >= deadline:
                return
            yield from ready
            if waiting and now >= watched + _WATCH_SECONDS:
                watched = now
                self.watch()
                self._flush()
                if hopeful < now:
                    away = {self._names.get(node, "") for node in waiting.values()}
                    if self.barred(away).keys() == away:
                        deadline = now

    def _is_behind(self) -> bool:
        """Whether `stream` has a reply that its caller is not done with. One left for a pull is none."""
        with self._changed:
            return any(key in self._streaming for key in self._replies)

    def _next_request(self, node: int) -> Message | None:
        """The oldest message that a node has yet to answer."""
        with self._changed:
            return next((message for message, _ in self._unanswered.get(node, {}).values()), None)

    def _next_pieces(self, node: int) -> tuple[Metadata, list[bytes]] | None:
        """The same message, encoded."""
        with self._changed:
            message, encoder = next(iter(self._unanswered.get(node, {}).values()), (None, None))
        return (message.metadata, encoder.pieces(message)) if message and encoder else None

    def _dismiss(self, node: int) -> None:
        """Mark a node as offline."""
        with self._changed:
            del self._online[node]

    def _admit(self, site: str) -> int:
        """Mark a site as online and return its node id."""
        node = flower.node_id(site)
        with self._changed:
            self._online[node] = self._names[node] = site
            self.traffic.setdefault(site, Traffic())
        return node

    def _receive(self, site: str, reply: Message) -> bool:
        """Take a reply from a site whose identity the caller has established; say whether it counts."""
        node = flower.node_id(site)
        key = reply.metadata.reply_to_message_id
        with self._changed:
            if reply.metadata.src_node_id != node or self._unanswered.get(node, {}).pop(key, None) is None:
                return False
            self._replies[key] = reply
            self._changed.notify_all()
            return True
