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
from flwr.app import Error, Message, Metadata

from ...common.errors import InputError, RunError, VitalfedError
from ...protocol import flower
from ...protocol.link import framing
from ...protocol.link.certificates import expires_soon
from ...protocol.link.kit import Kit
from ...protocol.link.link_pb2 import Frame, Hello
from ...protocol.link.route import ObstacleError, quote
from .dialling import Dialler, is_broken
from .incoming import Incoming, Request

log = logging.getLogger(__name__)

_FIRST_PAUSE = 0.2
_LONGEST_PAUSE = 5.0
_LONGEST_DIAL = 120.0
_DIAGNOSIS_SECONDS = 30.0
_REMINDER_SECONDS = 600.0
# An agent that has been connected gives a lasting obstacle this long to prove a hiccup. It dials seldom
# meanwhile, since a directory locks an account whose password is often wrong.
_PATIENCE_SECONDS = 3600.0
_LONGEST_BLOCKED_PAUSE = 600.0
_MOST_BREAKS = 5
_RENEWAL_CHECK_SECONDS = 3600.0

# Given a request, its size and the reply, it returns the bytes that may leave.
Release = Callable[[Message, int, Message], bytes]


@dataclass
class _Stream:
    outbox: queue.SimpleQueue[Iterable[bytes] | None] = field(default_factory=queue.SimpleQueue)
    is_open: bool = True
    was_used: bool = False


@dataclass
class _Outage:
    """What has happened since the agent was last connected."""

    failures: int = 0
    obstacle: ObstacleError | None = None
    diagnosed: tuple[str | None, float] = (None, 0.0)
    blocked_since: float | None = None
    blocked: int = 0
    unexplained: int = 0
    said: tuple[str, float] = ("", 0.0)

    def pause(self) -> float:
        if self.blocked:
            return min(_FIRST_PAUSE * 5.0 ** min(self.blocked, 20), _LONGEST_BLOCKED_PAUSE)
        return min(_FIRST_PAUSE * 1.5 ** min(self.failures, 20), _LONGEST_PAUSE)

    def say(self, text: str) -> None:
        """Log a cause when it is new, and again now and then."""
        if text != self.said[0] or time.monotonic() - self.said[1] >= _REMINDER_SECONDS:
            self.said = text, time.monotonic()
            log.log(
                logging.WARNING if self.blocked else logging.INFO, "Waiting for the coordinator. %s", text
            )


class Agent:
    """One site's end of the link. It opens no port.

    The link has a thread of its own, so it is kept, and dialled again, however long an answer takes.

    Args:
        answer: Turns a request into a reply.
        server: `HOST:PORT` to dial in place of the kit's.
        proxy: A proxy's URL, a file that holds one, or `off`; by default, as the environment says.
        on_run_end: Called, from any thread, when a run is over and when `serve` ends.
    """

    def __init__(
        self,
        kit: Kit,
        answer: Callable[[Message], Message],
        *,
        server: str | None = None,
        release: Release = lambda request, size, reply: flower.encode(reply),
        proxy: str | None = None,
        on_run_end: Callable[[], None] = lambda: None,
    ) -> None:
        self._dialler = Dialler(kit, server, proxy=proxy)
        self._answer, self._release, self._on_run_end = answer, release, on_run_end
        self._inbox: queue.SimpleQueue[tuple[_Stream, Request] | Exception | None] = queue.SimpleQueue()
        self._stopped = threading.Event()
        self._channel: grpc.Channel | None = None
        self._ever_connected = False
        self._outage = _Outage()
        self._breaks: list[tuple[str, str]] = []
        self._last_request = ""
        self._last_run: int | None = None
        self._was_asked = self._took_part = self._renewing = False
        self._connected, self._dialled = False, time.monotonic()

    def state(self) -> str | None:
        """`connected` or `dialling`; None if the link's thread has been stuck in one dial."""
        if self._connected:
            return "connected"
        return "dialling" if time.monotonic() - self._dialled < _LONGEST_DIAL else None

    def serve(self, *, once: bool = False) -> None:
        """Take part in run after run or, with `once`, in one.

        Raises:
            InputError: A proxy bars the way, or the server is not the kit's coordinator.
            RunError: The coordinator refuses this agent or cannot be understood, or the one run failed.
        """
        kit = self._dialler.kit
        if not kit.is_invitation and expires_soon(end := kit.parsed.not_valid_after_utc):
            log.warning(
                "%s expires on %s. It is renewed when the agent connects.", kit.path, f"{end:%Y-%m-%d}"
            )
        route = self._dialler.route
        if route.doubt:
            log.warning("%s", route.doubt)
        log.info("Dialling %s %s.", self._dialler.address, route)
        threading.Thread(target=self._keep_link, args=(once,), name="link", daemon=True).start()
        answered, data = "", b""
        try:
            while isinstance(event := self._next_event(), tuple):
                stream, request = event
                if not stream.is_open:
                    continue
                # A request whose reply was lost with the link comes again, and is not worked out twice.
                if request.message.metadata.message_id != answered:
                    data, answered = self._reply_to(request), request.message.metadata.message_id
                stream.outbox.put(framing.serialised_frames(data))
        finally:
            self.stop()
            self._on_run_end()
        if event:
            raise event

    def stop(self) -> None:
        """End `serve`, from any thread."""
        self._stopped.set()
        self._inbox.put(None)
        if self._channel:
            self._channel.close()

    def _next_event(self) -> tuple[_Stream, Request] | Exception | None:
        """A link may stay open for months, and a kit is renewed only on dialling."""
        while True:
            try:
                return self._inbox.get(timeout=_RENEWAL_CHECK_SECONDS)
            except queue.Empty:
                if self._connected and self._channel and self._dialler.needs_certificate:
                    log.info("The kit is due for renewal. Dialling again.")
                    self._renewing = True
                    self._channel.close()

    def _reply_to(self, request: Request) -> bytes:
        """Every request gets a reply, or the coordinator would send it again."""
        message, fault = request.message, request.fault
        self._was_asked = True
        if fault:
            log.warning("Declined a request: %s.", fault)
        else:
            reply = self._answer(message)
            try:
                data = self._release(message, request.size, reply)
            except VitalfedError:
                raise
            except Exception:
                log.exception("A reply cannot be sent.")
                fault = "its reply cannot be sent; its own log has the details"
            else:
                self._took_part |= not reply.has_error()
                return data
        return self._release(message, request.size, Message(Error(0, fault), reply_to=message))

    def _keep_link(self, once: bool) -> None:
        try:
            while not self._stopped.is_set():
                if (completed := self._try_link()) is not None:
                    self._on_run_end()
                    if once and not completed:
                        raise RunError(
                            "The run stopped before it was complete. The coordinator has the cause."
                        )
                    log.info("%s", self._farewell(completed))
                    self._was_asked = self._took_part = False
                    self._last_run = None
                    self._breaks.clear()
                    if once:
                        break
                pause = self._outage.pause() * random.uniform(0.8, 1.2)
                self._outage.failures += 1
                self._dialled = time.monotonic() + pause
                self._stopped.wait(pause)
            self._inbox.put(None)
        except Exception as error:
            self._inbox.put(error)

    def _farewell(self, completed: bool) -> str:
        if not completed:
            return (
                "The run stopped before it was complete."
                if self._was_asked
                else "The coordinator has stopped."
            )
        if self._took_part:
            return "The run is complete."
        why = "it gave no answer that could be used" if self._was_asked else "it was asked nothing"
        return f"The run has ended, and this agent took no part in it: {why}."

    def _try_link(self) -> bool | None:
        """Whether the run was completed, if the coordinator said goodbye."""
        self._dialled, before = time.monotonic(), self._outage
        try:
            self._dialler.reload()
            if self._dialler.needs_certificate:
                self._dialler.certify()
            return self._converse()
        except grpc.RpcError as error:
            self._judge(error, was_connected=self._outage is not before)
        except framing.LinkError as error:
            self._note_break(str(error))
        return None

    def _converse(self) -> bool:
        stream, incoming = _Stream(), Incoming()
        stream.outbox.put([Frame(hello=Hello(protocol=framing.PROTOCOL)).SerializeToString()])
        with self._dialler.channel() as channel:
            self._channel = channel
            join: grpc.StreamStreamMultiCallable[bytes, Frame] = channel.stream_stream(
                f"/{framing.SERVICE}/{framing.METHOD}", response_deserializer=Frame.FromString
            )
            try:
                for frame in join(chain.from_iterable(iter(stream.outbox.get, None))):
                    if frame.HasField("goodbye"):
                        return bool(frame.goodbye.completed)
                    if frame.HasField("welcome"):
                        self._connected, self._ever_connected, self._outage = True, True, _Outage()
                        log.info("Connected to %s as %s.", self._dialler.address, self._dialler.kit.site)
                    elif request := incoming.add(frame):
                        self._note_request(request.message.metadata, stream)
                        self._inbox.put((stream, request))
                        del request
            finally:
                stream.is_open = self._connected = False
                self._dialled = time.monotonic()
                stream.outbox.put(None)
        raise framing.LinkError("the coordinator ended the stream without a word")

    def _note_request(self, request: Metadata, stream: _Stream) -> None:
        """A coordinator that was killed said no goodbye, and an answer to it may still be holding up all."""
        if not stream.was_used and self._last_run not in (None, request.run_id):
            self._on_run_end()
        stream.was_used, self._last_request, self._last_run = True, request.message_id, request.run_id

    def _judge(self, error: grpc.RpcError, *, was_connected: bool) -> None:
        """Say why the link failed, and raise if dialling again cannot help."""
        renewing, self._renewing = self._renewing, False
        if self._stopped.is_set() or renewing:
            return
        if refusal := self._dialler.refusal(error):
            # `vitalfed renew` may be replacing the kit at this moment.
            self._stopped.wait(1)
            if error.code() is not grpc.StatusCode.PERMISSION_DENIED or not self._dialler.reload():
                raise refusal from error
        elif is_broken(error):
            self._note_break(error.details() or error.code().name)
        else:
            self._breaks.clear()
            if not was_connected:
                self._wait_out(error)
            elif error.details() != framing.DIAL_AGAIN:
                log.warning("The link was lost: %s. Dialling again.", quote(error.details() or ""))

    def _note_break(self, cause: str) -> None:
        """The same fault at the same request, time after time, will not go away."""
        this = cause, self._last_request
        self._breaks = [*(own for own in self._breaks if own == this), this]
        if len(self._breaks) >= _MOST_BREAKS:
            raise RunError(
                f"The link to {self._dialler.address} broke {_MOST_BREAKS} times in the same way: "
                f"{quote(cause)}. Check the coordinator's log, and that both ends have the same release."
            )
        log.warning("The link was dropped: %s.", quote(cause))

    def _wait_out(self, error: grpc.RpcError) -> None:
        outage, now = self._outage, time.monotonic()
        details, when = outage.diagnosed
        if outage.blocked or details != error.details() or now - when >= _DIAGNOSIS_SECONDS:
            self._dialled = now
            outage.obstacle, outage.diagnosed = self._dialler.obstacle(), (error.details(), now)
        obstacle = outage.obstacle
        outage.unexplained = 0 if obstacle else outage.unexplained + 1
        if obstacle and obstacle.lasting:
            outage.blocked, outage.blocked_since = outage.blocked + 1, outage.blocked_since or now
            if not self._ever_connected or now - outage.blocked_since >= _PATIENCE_SECONDS:
                raise InputError(str(obstacle)) from error
        else:
            outage.blocked, outage.blocked_since = 0, None
        if obstacle:
            outage.say(str(obstacle))
        elif outage.unexplained == 1:
            # The coordinator may have started between the call and the diagnosis.
            outage.diagnosed = None, now
        else:
            outage.say(self._dialler.unexplained(error))
