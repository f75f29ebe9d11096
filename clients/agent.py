"""The agent: dials the coordinator, answers its requests, and dials again when the link ends."""

import logging
import queue
import random
import time
from collections.abc import Callable, Iterator
from typing import Any

import grpc
from flwr.app import Message

from ..common import flower, link
from ..common.errors import InputError, RunError
from ..common.kit import Kit
from ..common.link_pb2 import Frame, Goodbye, Hello

log = logging.getLogger(__name__)

_FIRST_PAUSE = 0.2
_LONGEST_PAUSE = 10.0
_FINAL_CODES = (grpc.StatusCode.FAILED_PRECONDITION, grpc.StatusCode.ALREADY_EXISTS)
# gRPC reports a failed certificate check and an absent server alike, but for these words.
_CERTIFICATE_WORDS = ("certificate", "verification", "peer name")


class Agent:
    """One site's end of the link. It opens no port.

    Args:
        answer: Turns a request into a reply.
        server: `HOST:PORT` to dial in place of the kit's.
    """

    def __init__(self, kit: Kit, answer: Callable[[Message], Message], *, server: str | None = None) -> None:
        self._kit = kit
        self._answer = answer
        self._certified_host, port = link.split_address(kit.server)
        self._host, port = link.split_address(server or kit.server, default_port=port)
        self._address = link.join_address(self._host, port)
        self._ever_connected = False
        self._failures = 0

    def serve(self, *, once: bool = False) -> None:
        """Take part in run after run or, with `once`, in one.

        Raises:
            InputError: The server is not the kit's coordinator.
            RunError: The coordinator refuses this agent, or the one run failed.
        """
        while True:
            try:
                goodbye = self._converse()
            except grpc.RpcError as error:
                self._judge(error)
            except link.LinkError as error:
                log.warning("The link was dropped: %s.", error)
            else:
                if once and not goodbye.completed:
                    raise RunError("The coordinator stopped before the run was complete.")
                log.info("The run is complete." if goodbye.completed else "The coordinator has stopped.")
                if once:
                    return
            pause = min(_FIRST_PAUSE * 1.5 ** min(self._failures, 20), _LONGEST_PAUSE)
            self._failures += 1
            time.sleep(pause * random.uniform(0.8, 1.2))

    def _converse(self) -> Goodbye:
        outbox: queue.SimpleQueue[Frame | None] = queue.SimpleQueue()
        outbox.put(Frame(hello=Hello(protocol=link.PROTOCOL)))
        assembler = link.Assembler()
        with self._channel() as channel:
            join = channel.stream_stream(
                f"/{link.SERVICE}/{link.METHOD}", Frame.SerializeToString, Frame.FromString
            )
            try:
                incoming: Iterator[Frame] = join(iter(outbox.get, None))
                for frame in incoming:
                    if frame.HasField("goodbye"):
                        return frame.goodbye
                    if frame.HasField("welcome"):
                        self._ever_connected, self._failures = True, 0
                        log.info("Connected to %s as %s.", self._address, self._kit.site)
                    elif (request := assembler.add(frame)) is not None:
                        for piece in link.frames(flower.encode(self._answer(flower.decode(request)))):
                            outbox.put(piece)
            finally:
                outbox.put(None)
        raise link.LinkError("the coordinator ended the stream without a word")

    def _channel(self) -> grpc.Channel:
        credentials = grpc.ssl_channel_credentials(
            self._kit.authority.encode(), self._kit.key.encode(), self._kit.certificate.encode()
        )
        options: list[tuple[str, Any]] = [
            *link.CHANNEL_OPTIONS,
            ("grpc.ssl_target_name_override", self._certified_host),
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.service_config_disable_resolution", 1),
            ("grpc.enable_retries", 0),
            ("grpc.enable_http_proxy", int(not link.is_loopback(self._host))),
        ]
        return grpc.secure_channel(f"dns:///{self._address}", credentials, options)

    def _judge(self, error: grpc.RpcError) -> None:
        """Raise if dialling again cannot help."""
        details = error.details() or ""
        if error.code() in _FINAL_CODES:
            raise RunError(f"The coordinator at {self._address} refused this agent: {details}.") from error
        if any(word in details.lower() for word in _CERTIFICATE_WORDS):
            message = (
                f"Refused: the certificate check between this kit and {self._address} failed. The kit is "
                "from another federation, the address is wrong, or a clock is off by more than a week."
            )
            if not self._ever_connected:
                raise InputError(message) from error
            log.warning("%s", message)
        elif self._failures <= 1 and error.code() is not grpc.StatusCode.UNAVAILABLE:
            log.warning("The link was dropped: %s.", details)
        elif self._failures == 1:
            log.info("Waiting for the coordinator at %s.", self._address)
