"""What runs in the process of a plain Flower `ServerApp`."""

import itertools
import os
import queue
import threading
import traceback
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from flwr.app import Context, Message, RecordDict
from flwr.serverapp import Grid

from ...common.errors import VitalfedError
from ...protocol import flower
from ...protocol.app_process.channel import Channel, Packet
from ...protocol.app_process.inside import begin


class _PipedGrid(Grid):
    """Puts each call to the coordinator. Many threads may wait at once, as Flower's older strategies do."""

    def __init__(self, channel: Channel, run_id: int, nodes: list[int], limit: float) -> None:
        self._channel, self._nodes, self._limit = channel, nodes, limit
        self._run = flower.Run.create_empty(run_id)
        self._numbers = itertools.count()
        self._waiting: dict[int, queue.SimpleQueue[Packet]] = {}
        threading.Thread(target=self._hand_out, daemon=True).start()

    def _hand_out(self) -> None:
        with suppress(EOFError):
            while True:
                packet = self._channel.receive()
                self._waiting.pop(packet.fields["number"]).put(packet)
                del packet

    def _call(self, call: str, messages: Sequence[Message] = (), **fields: Any) -> Packet:
        if size := flower.size_over(messages, self._limit):
            call, messages, fields = "oversize", (), {"size": size}
        number = next(self._numbers)
        answer = self._waiting[number] = queue.SimpleQueue[Packet]()
        self._channel.send(messages, call=call, number=number, **fields)
        packet = answer.get()
        for message, key in zip(messages, packet.fields["ids"], strict=True):
            flower.address(message, key)
        return packet

    def send_and_receive(self, messages: Iterable[Message], *, timeout: float | None = None) -> list[Message]:
        return self._call("ask", list(messages), timeout=timeout and float(timeout)).messages

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        return list(self._call("push", list(messages)).fields["ids"])

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        return self._call("pull", ids=list(message_ids)).messages

    def get_node_ids(self) -> list[int]:
        return list(self._nodes)

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, ttl=ttl, group_id=group_id)

    def set_run(self, run: flower.Run) -> None:
        self._run = run

    @property
    def run(self) -> flower.Run:
        return self._run


def main() -> None:
    """Run the app once the coordinator has its sites, and say how it ended."""
    channel, app = begin()
    run = channel.receive().fields
    os.chdir(run["out"])
    flower.become_node(run["run_id"], flower.SUPERLINK_NODE_ID)
    grid = _PipedGrid(channel, run["run_id"], run["nodes"], run["limit"])
    failure, trace = None, None
    try:
        app(grid, Context(run["run_id"], 0, {}, RecordDict(), run["run_config"]))
    except SystemExit as error:
        failure = f"called sys.exit({error.code!r})" if error.code else None
    except VitalfedError as error:
        failure = f"stopped: {error}"
    except BaseException as error:
        failure, trace = f"failed with {type(error).__name__}", traceback.format_exc()
    channel.send(call="end", failure=failure, trace=trace)
