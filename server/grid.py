"""What the `local` and `grpc` grids share: message ids, and matching replies to requests."""

import math
import secrets
import threading
import time
from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from ..common import flower

_WATCH_SECONDS = 0.5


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
        patience: Seconds to go on waiting once all the sites that have not answered are offline.
    """

    def __init__(self) -> None:
        self.traffic: dict[str, Traffic] = {}
        self.watch: Callable[[], None] = lambda: None
        self.patience = math.inf
        self._changed = threading.Condition()
        self._online: dict[int, str] = {}
        self._unanswered: dict[int, dict[str, Message]] = {}
        self._replies: dict[str, Message] = {}
        self.set_run(flower.Run.create_empty(secrets.randbits(63)))

    @abstractmethod
    def _deliver(self, messages: list[Message]) -> None:
        """Get messages to their nodes, whose replies are to be handed to `_receive`."""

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
        with self._changed:
            return list(self._online)

    def get_nodes(self) -> list[flower.NodeInfo]:
        self.watch()
        with self._changed:
            return [flower.NodeInfo(node_id=node, name=name) for node, name in self._online.items()]

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        ids, messages = [], list(messages)
        for message in messages:
            ids.append(secrets.token_hex(16))
            flower.address(message, ids[-1])
            with self._changed:
                self._unanswered.setdefault(message.metadata.dst_node_id, {})[ids[-1]] = message
        self._deliver(messages)
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        with self._changed:
            return [self._replies.pop(key) for key in message_ids if key in self._replies]

    def send_and_receive(self, messages: Iterable[Message], *, timeout: float | None = None) -> list[Message]:
        messages = list(messages)
        ids = self.push_messages(messages)
        waiting = list(ids)

        def all_answered() -> bool:
            while waiting and waiting[-1] in self._replies:
                waiting.pop()
            return not waiting

        deadline = math.inf if timeout is None else time.monotonic() + timeout
        hopeful = time.monotonic()
        with self._changed:
            while (
                not all_answered() and (left := min(deadline, hopeful + self.patience) - time.monotonic()) > 0
            ):
                if not self._changed.wait(min(left, _WATCH_SECONDS)):
                    self.watch()
                if any(self._unanswered.get(node) for node in self._online):
                    hopeful = time.monotonic()
            for key, message in zip(ids, messages, strict=True):
                self._unanswered[message.metadata.dst_node_id].pop(key, None)
            return self.pull_messages(ids)

    def _admit(self, site: str) -> int:
        """Mark a site as online and return its node id."""
        node = flower.node_id(site)
        with self._changed:
            self._online[node] = site
            self.traffic.setdefault(site, Traffic())
        return node

    def _receive(self, site: str, reply: Message) -> None:
        """Take a reply from a site whose identity the caller has established."""
        node = flower.node_id(site)
        key = reply.metadata.reply_to_message_id
        with self._changed:
            if reply.metadata.src_node_id == node and key in self._unanswered.get(node, {}):
                del self._unanswered[node][key]
                self._replies[key] = reply
                self._changed.notify_all()
