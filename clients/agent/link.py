"""The agent: dials the coordinator, answers its requests, and dials again when the link ends."""

import logging
import queue
import random
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import chain

import grpc
from flwr.app import Message

from ...common.errors import InputError, RunError
from ...protocol import flower
from ...protocol.link import framing
from ...protocol.link.certificates import expires_soon
from ...protocol.link.kit import Kit
from ...protocol.link.link_pb2 import Frame, Hello
from .dialling import Dialler

log = logging.getLogger(__name__)

_FIRST_PAUSE = 0.2
_LONGEST_PAUSE = 5.0
_LONGEST_DIAL = 90.0

# Given a request, its size and the reply, it returns the bytes that may leave.
Release = Callable[[Message, int, Message], bytes]


@dataclass
class _Stream:
    outbox: queue.SimpleQueue[Iterable[Frame] | None] = field(default_factory=queue.SimpleQueue)
    is_open: bool = True


class Agent:
    """One site's end of the link. It opens no port.

    The link has a thread of its own, so it is kept, and dialled again, however long an answer takes.

    Args:
        answer: Turns a request into a reply.
        server: `HOST:PORT` to dial in place of the kit's.
    """

    def __init__(
        self,
        kit: Kit,
        answer: Callable[[Message], Message],
        *,
        server: str | None = None,
        release: Release = lambda request, size, reply: flower.encode(reply),
    ) -> None:
        self._dialler = Dialler(kit, server)
        self._answer, self._release = answer, release
        self._inbox: queue.SimpleQueue[tuple[_Stream, Message, int] | Exception | None] = queue.SimpleQueue()
        self._stopped = threading.Event()
        self._channel: grpc.Channel | None = None
        self._ever_connected = False
        self._failures = 0
        self._connected, self._dialled = False, time.monotonic()

    def state(self) -> str | None:
        """`connected` or `dialling`; None if the link's thread has been stuck in one dial."""
        if self._connected:
            return "connected"
        return "dialling" if time.monotonic() - self._dialled < _LONGEST_DIAL else None

    def serve(self, *, once: bool = False) -> None:
        """Take part in run after run or, with `once`, in one.

        Raises:
            InputError: The server is not the kit's coordinator.
            RunError: The coordinator refuses this agent, or the one run failed.
        """
        kit = self._dialler.kit
        if not kit.is_invitation and expires_soon(end := kit.parsed.not_valid_after_utc):
            log.warning(
                "%s expires on %s. It is renewed when the agent connects.", kit.path, f"{end:%Y-%m-%d}"
            )
        threading.Thread(target=self._keep_link, args=(once,), name="link", daemon=True).start()
        answered, data = "", b""
        try:
            while isinstance(event := self._inbox.get(), tuple):
                stream, request, size = event
                if not stream.is_open:
                    continue
                # A request whose reply was lost with the link comes again, and is not worked out twice.
                if request.metadata.message_id != answered:
                    data = self._release(request, size, self._answer(request))
                    answered = request.metadata.message_id
                stream.outbox.put(framing.frames(data))
        finally:
            self.stop()
        if event:
            raise event

    def stop(self) -> None:
        """End `serve`, from any thread."""
        self._stopped.set()
        self._inbox.put(None)
        if self._channel:
            self._channel.close()

    def _keep_link(self, once: bool) -> None:
        try:
            while not self._stopped.is_set():
                if (completed := self._try_link()) is not None:
                    if once and not completed:
                        raise RunError("The coordinator stopped before the run was complete.")
                    log.info("The run is complete." if completed else "The coordinator has stopped.")
                    if once:
                        break
                pause = min(_FIRST_PAUSE * 1.5 ** min(self._failures, 20), _LONGEST_PAUSE)
                self._failures += 1
                self._stopped.wait(pause * random.uniform(0.8, 1.2))
            self._inbox.put(None)
        except Exception as error:
            self._inbox.put(error)

    def _try_link(self) -> bool | None:
        """Whether the run was completed, if the coordinator said goodbye."""
        self._dialled = time.monotonic()
        try:
            self._dialler.reload()
            if self._dialler.needs_certificate:
                self._dialler.certify()
            return self._converse()
        except grpc.RpcError as error:
            self._judge(error)
        except framing.LinkError as error:
            log.warning("The link was dropped: %s.", error)
        return None

    def _converse(self) -> bool:
        stream, assembler = _Stream(), framing.Assembler()
        stream.outbox.put([Frame(hello=Hello(protocol=framing.PROTOCOL))])
        with self._dialler.channel() as channel:
            self._channel = channel
            join = channel.stream_stream(
                f"/{framing.SERVICE}/{framing.METHOD}", Frame.SerializeToString, Frame.FromString
            )
            try:
                for frame in join(chain.from_iterable(iter(stream.outbox.get, None))):
                    if frame.HasField("goodbye"):
                        return bool(frame.goodbye.completed)
                    if frame.HasField("welcome"):
                        self._connected, self._ever_connected, self._failures = True, True, 0
                        log.info("Connected to %s as %s.", self._dialler.address, self._dialler.kit.site)
                    elif assembler.add(frame):
                        size = assembler.size
                        self._inbox.put((stream, flower.decode(assembler.take()), size))
            finally:
                stream.is_open = self._connected = False
                self._dialled = time.monotonic()
                stream.outbox.put(None)
        raise framing.LinkError("the coordinator ended the stream without a word")

    def _judge(self, error: grpc.RpcError) -> None:
        """Raise if dialling again cannot help."""
        if self._stopped.is_set():
            return
        verdict = self._dialler.verdict(error)
        if isinstance(verdict, InputError) and self._ever_connected:
            if self._failures <= 1:
                log.warning("%s", verdict)
        elif verdict:
            # `vitalfed renew` may be replacing the kit at this moment.
            self._stopped.wait(1)
            if error.code() is not grpc.StatusCode.PERMISSION_DENIED or not self._dialler.reload():
                raise verdict from error
        elif self._failures <= 1 and error.code() is not grpc.StatusCode.UNAVAILABLE:
            log.warning("The link was dropped: %s.", error.details())
        elif self._failures == 1:
            log.info("Waiting for the coordinator at %s.", self._dialler.address)
