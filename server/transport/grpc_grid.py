"""The `grpc` runtime: agents dial in under mutual TLS and keep one stream each."""

import asyncio
import logging
import threading
import time
from collections.abc import AsyncIterator, Coroutine, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from types import TracebackType
from typing import Any, Self, TypeVar

import grpc
from flwr.app import Error, Message, Metadata

from ...common import audit
from ...common.errors import InputError
from ...protocol import flower
from ...protocol.link import framing
from ...protocol.link.link_pb2 import Frame, Goodbye, Welcome
from ..federation.enrolment import Federation
from .allocator import LARGE_BYTES, return_small_blocks
from .grid import ResidentGrid
from .kit_calls import NO_LIST, Call, KitCalls, ServerIdentity, caller
from .open_files import allow_connections

log = logging.getLogger(__name__)

T = TypeVar("T")
GRACE_SECONDS = 2
_PATROL_SECONDS = 0.5
# Left to itself, gRPC lets megabytes from each site pile up unread. All sites share this much instead,
# which also bounds a site's upload to its share in each round trip.
_UNREAD_BYTES = 8 * 2**20
# After a restart all sites dial at once. gRPC would turn away all but 1,000, and any that waits for 30 s.
_PENDING_CALLS = (
    ("grpc.server.max_pending_requests", 100_000),
    ("grpc.server.max_pending_requests_hard_limit", 100_000),
    ("grpc.server_max_unrequested_time_in_server", 300),
)


class PortError(InputError):
    """The address cannot be listened on, at least for now."""


@dataclass(frozen=True)
class Abort:
    """Ends a stream with no goodbye."""

    code: grpc.StatusCode
    reason: str


@dataclass
class Stream:
    """One agent's connection. It has one request at a time, so a slow site never gets a backlog."""

    site: str
    serial: str
    address: str = ""
    since: float = field(default_factory=time.monotonic)
    wake: asyncio.Event = field(default_factory=asyncio.Event)
    working_on: Metadata | None = None
    asked_bytes: int = 0
    end: Goodbye | Abort | None = None

    def close(self, end: Goodbye | Abort) -> None:
        self.end = self.end or end
        self.wake.set()


class GrpcGrid(ResidentGrid):
    """Listens while its `with` block runs. All streams share one thread.

    A request stays open until it is answered or times out, so an agent that reconnects is sent
    again what it had not answered.

    Args:
        audit_folder: Where messages are logged; by default with the federation's members.

    Attributes:
        port: The port in use, which the system chooses if `port` was 0.
        closing: Whether agents are expected to leave, so that their leaving is no news.
    """

    def __init__(
        self, federation: Federation, *, host: str, port: int, audit_folder: Path | None = None
    ) -> None:
        super().__init__()
        self.port = port
        self._host = host
        self._federation, self.federation_folder = federation, federation.folder
        self._kit_calls = KitCalls(federation, self._refuse)
        self._audit_folder = self._spool = audit_folder or federation.folder
        self._entries: list[tuple[Path, audit.Entry]] = []
        self._streams: dict[int, Stream] = {}
        self._failure: InputError | None = None
        self._large_reply = asyncio.Lock()
        self.closing = False

    def __enter__(self) -> Self:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="grpc-grid", daemon=True)
        self._thread.start()
        try:
            self._server = self._await(self._start())
        except BaseException:
            self._end_loop()
            raise
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            self._await(self._stop(self._last_word(completed=error is None)))
        finally:
            self._end_loop()
        try:
            self._flush()
        except InputError:
            if error is None:
                raise

    def barred(self, sites: Iterable[str]) -> dict[str, str]:
        """While the list of members cannot be read, nobody is known to be."""
        try:
            return self._federation.barred(sites)
        except InputError:
            return {}

    def _last_word(self, *, completed: bool) -> Goodbye | Abort:
        return Goodbye(completed=completed)

    def _await(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def _end_loop(self) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _flush(self) -> None:
        """The run's own thread writes the log, so a full disk stops the run and holds up no stream."""
        for folder, group in groupby(list(self._entries), itemgetter(0)):
            audit.append(folder, entries := [entry for _, entry in group])
            del self._entries[: len(entries)]
        if failure := self._failure:
            self._failure = None
            raise failure

    def _note(self, event: str, site: str, **fields: Any) -> None:
        self._entries.append((self._audit_folder, audit.entry(event, site=site, **fields)))

    def _fitting_window(self) -> int:
        return max(_UNREAD_BYTES // max(len(self._federation.sites()), 4), framing.CHUNK_BYTES)

    async def _start(self) -> grpc.aio.Server:
        credentials = ServerIdentity(self._federation).credentials()
        methods: dict[str, Any] = {
            framing.METHOD: grpc.stream_stream_rpc_method_handler(self._join, Frame.FromString),
            **self._kit_calls.methods(),
        }
        self._window = self._fitting_window()
        allow_connections(len(self._federation.sites()))
        flow_control = ("grpc.http2.bdp_probe", 0), ("grpc.http2.lookahead_bytes", self._window)
        # With port reuse, a second coordinator would quietly take half of the agents.
        server = grpc.aio.server(
            handlers=[grpc.method_handlers_generic_handler(framing.SERVICE, methods)],
            options=[*framing.CHANNEL_OPTIONS, *flow_control, *_PENDING_CALLS, ("grpc.so_reuseport", 0)],
        )
        address = framing.join_address(self._host, self.port)
        try:
            self.port = server.add_secure_port(address, credentials)
        except RuntimeError as error:
            raise PortError(
                f"Cannot listen on {address}: the port is in use, for example by another `vitalfed server`, "
                f"the address is not this machine's, or the keys in {self._federation.folder} are damaged. "
                "Let the other end first, or choose another address with --listen."
            ) from error
        await server.start()
        self._patrol = asyncio.create_task(self._check_standing())
        return server

    async def _stop(self, end: Goodbye | Abort) -> None:
        self.closing = True
        self._patrol.cancel()
        for stream in self._streams.values():
            stream.close(end)
        await self._server.stop(GRACE_SECONDS)
        if others := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(others, timeout=GRACE_SECONDS)

    def _deliver(self, messages: list[Message]) -> None:
        def wake() -> None:
            for message in messages:
                if stream := self._streams.get(message.metadata.dst_node_id):
                    stream.wake.set()

        self._loop.call_soon_threadsafe(wake)

    async def _check_standing(self) -> None:
        while True:
            # It only ends idle streams, since each message is checked as well. Its cost grows with the sites.
            await asyncio.sleep(_PATROL_SECONDS * max(len(self._streams) / 1000, 1))
            streams = [stream for stream in self._streams.values() if not stream.end]
            try:
                refused = (
                    self._federation.members.refusals([own.serial for own in streams]) if streams else {}
                )
            except InputError as error:
                log.error("%s", error)
                for stream in streams:
                    stream.close(Abort(grpc.StatusCode.UNAVAILABLE, NO_LIST))
                continue
            for stream in streams:
                if stream.serial in refused:
                    self._is_welcome(stream)

    def _is_welcome(self, stream: Stream) -> bool:
        """Close a stream whose certificate is no longer good. With no list to check, nobody is let in."""
        if stream.end:
            return False
        try:
            if reason := self._federation.members.refusal(stream.serial):
                self._refuse(stream.site, reason)
                stream.close(Abort(grpc.StatusCode.PERMISSION_DENIED, reason))
        except InputError as error:
            log.error("%s", error)
            stream.close(Abort(grpc.StatusCode.UNAVAILABLE, NO_LIST))
        return not stream.end

    def _refuse(self, site: str, reason: str) -> None:
        log.warning("%s was refused: %s.", site, reason)
        self._note("refused", site, reason=reason)

    async def _join(self, incoming: AsyncIterator[Frame], call: Call) -> None:
        stream = Stream(*caller(call), call.peer())
        site, first = stream.site, await anext(incoming, Frame())
        await self._kit_calls.require_protocol(site, first.hello, call)
        if not self._is_welcome(stream):
            return await _say_goodbye(call, stream)
        node = self._admit(site)
        # The newer connection wins: the older is usually what a power cut left behind.
        if older := self._streams.get(node):
            reason = "another agent has connected with this site's kit"
            older.close(Abort(grpc.StatusCode.ALREADY_EXISTS, reason))
        self._streams[node] = stream
        log.info("%s connected.", site)
        self._note("connected", site, serial=stream.serial, address=stream.address)
        reader = asyncio.create_task(self._read(incoming, stream))
        try:
            await self._write(node, call, stream)
        finally:
            reader.cancel()
            self._note("disconnected", site)
            if self._streams.get(node) is stream:
                del self._streams[node]
                self._dismiss(node)
                self._tell_of_leaving(site)

    def _tell_of_leaving(self, site: str) -> None:
        if not self.closing:
            log.warning("%s disconnected.", site)

    async def _write(self, node: int, call: Call, stream: Stream) -> None:
        await call.write(Frame(welcome=Welcome()).SerializeToString())
        while not stream.end:
            stream.wake.clear()
            if stream.working_on or not (request := self._next_pieces(node)):
                await stream.wake.wait()
            elif self._is_welcome(stream):
                metadata, pieces = request
                stream.working_on = metadata
                stream.asked_bytes = size = sum(map(len, pieces))
                self.traffic[stream.site].to_site += size
                self._note(
                    "asked", stream.site, request=metadata.message_id, asked=metadata.message_type, bytes=size
                )
                for frame in framing.serialised_frames(*pieces):
                    await call.write(frame)
                del request, pieces, frame
        await _say_goodbye(call, stream)

    async def _read(self, incoming: AsyncIterator[Frame], stream: Stream) -> None:
        assembler = framing.Assembler(spool=self._spool)
        try:
            async for frame in incoming:
                is_whole = assembler.add(frame, expect_large=stream.asked_bytes > framing.IN_MEMORY_BYTES)
                del frame
                if not is_whole:
                    continue
                if assembler.size <= framing.IN_MEMORY_BYTES:
                    self._take(stream, assembler)
                    continue
                # Large replies enter memory one at a time, each once the run is done with the last.
                async with self._large_reply:
                    while self._is_behind() and not stream.end:
                        await asyncio.sleep(0.001)
                    if assembler.size >= LARGE_BYTES:
                        return_small_blocks()
                    self._take(stream, assembler)
        except OSError as error:
            self._failure = InputError(f"{self._spool}: cannot hold a reply: {error.strerror}.")
        except framing.LinkError as error:
            log.warning("%s was cut off: %s.", stream.site, error)
            self._note("cut off", stream.site, reason=str(error))
            if stream.working_on and (request := self._next_request(flower.node_id(stream.site))):
                fault = Error(0, f"its reply cannot be used: {error}")
                if request.metadata is stream.working_on:
                    self._receive(stream.site, Message(fault, reply_to=request))
            stream.close(Abort(grpc.StatusCode.INVALID_ARGUMENT, str(error)))
        finally:
            with suppress(OSError):
                assembler.clear()
            stream.close(Abort(grpc.StatusCode.UNAVAILABLE, "the stream has ended"))

    def _take(self, stream: Stream, assembler: framing.Assembler) -> None:
        if not self._is_welcome(stream):
            assembler.clear()
            return
        self.traffic[stream.site].from_site += assembler.size
        facts = {"bytes": assembler.size, "sha256": assembler.sha256()}
        reply = flower.decode(assembler.take())
        request = reply.metadata.reply_to_message_id
        with self._changed:
            event = "received" if self._receive(stream.site, reply) else "ignored"
            self._note(event, stream.site, request=request[:64], **facts)
        if stream.working_on and stream.working_on.message_id == request:
            stream.working_on = None
            if self._next_request(flower.node_id(stream.site)):
                stream.wake.set()


async def _say_goodbye(call: Call, stream: Stream) -> None:
    if isinstance(stream.end, Abort):
        await call.abort(stream.end.code, stream.end.reason)
    await call.write(Frame(goodbye=stream.end).SerializeToString())
