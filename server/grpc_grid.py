"""The `grpc` runtime: agents dial in under mutual TLS and keep one stream each."""

import asyncio
import logging
import threading
from collections.abc import AsyncIterator, Coroutine
from dataclasses import dataclass, field
from types import TracebackType
from typing import Any, Self, TypeVar

import grpc
from flwr.app import Message

from ..common import flower, link
from ..common.errors import InputError
from ..common.kit import site_name
from ..common.link_pb2 import Frame, Goodbye, Welcome
from .enrolment import Federation
from .grid import ResidentGrid

log = logging.getLogger(__name__)

T = TypeVar("T")
_Call = grpc.aio.ServicerContext[Frame, Frame]
_GRACE_SECONDS = 2


@dataclass(frozen=True)
class _Abort:
    code: grpc.StatusCode
    reason: str


@dataclass
class _Stream:
    """One agent's connection. `queued` keeps a message from being sent twice on it."""

    outbox: asyncio.Queue[Message | Goodbye | _Abort] = field(default_factory=asyncio.Queue)
    queued: set[str] = field(default_factory=set)


class GrpcGrid(ResidentGrid):
    """Listens while its `with` block runs. All streams share one thread.

    A request stays open until it is answered or times out, so an agent that reconnects is sent
    again what it had not answered.

    Attributes:
        port: The port in use, which the system chooses if `port` was 0.
        closing: Whether agents are expected to leave, so that their leaving is no news.
    """

    def __init__(self, federation: Federation, *, host: str, port: int) -> None:
        super().__init__()
        self.port = port
        self._host = host
        self._federation = federation
        self._streams: dict[int, _Stream] = {}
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
            self._await(self._stop(completed=error is None))
        finally:
            self._end_loop()

    def _await(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def _end_loop(self) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _start(self) -> grpc.aio.Server:
        pem = self._federation.pem
        credentials = grpc.ssl_server_credentials(
            [(pem("coordinator.key"), pem("coordinator.crt"))],
            root_certificates=pem("authority.crt"),
            require_client_auth=True,
        )
        join = grpc.stream_stream_rpc_method_handler(self._join, Frame.FromString, Frame.SerializeToString)
        # With port reuse, a second coordinator would quietly take half of the agents.
        server = grpc.aio.server(
            handlers=[grpc.method_handlers_generic_handler(link.SERVICE, {link.METHOD: join})],
            options=[*link.CHANNEL_OPTIONS, ("grpc.so_reuseport", 0)],
        )
        address = link.join_address(self._host, self.port)
        try:
            self.port = server.add_secure_port(address, credentials)
        except RuntimeError as error:
            raise InputError(
                f"Cannot listen on {address}: the port is in use, the address is not this machine's, or "
                f"the keys in {self._federation.folder} are damaged. Choose another with --listen."
            ) from error
        await server.start()
        return server

    async def _stop(self, *, completed: bool) -> None:
        self.closing = True
        for stream in self._streams.values():
            stream.outbox.put_nowait(Goodbye(completed=completed))
        await self._server.stop(_GRACE_SECONDS)
        if others := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(others, timeout=_GRACE_SECONDS)

    def _deliver(self, messages: list[Message]) -> None:
        for message in messages:
            self._loop.call_soon_threadsafe(self._queue_unanswered, message.metadata.dst_node_id)

    def _queue_unanswered(self, node: int) -> None:
        if stream := self._streams.get(node):
            with self._changed:
                unanswered = dict(self._unanswered.get(node, {}))
            for key, message in unanswered.items():
                if key not in stream.queued:
                    stream.outbox.put_nowait(message)
            stream.queued = set(unanswered)

    async def _join(self, incoming: AsyncIterator[Frame], call: _Call) -> None:
        site = site_name(next(iter(call.auth_context()["x509_pem_cert"])))
        first = await anext(incoming, Frame())
        if first.hello.protocol != link.PROTOCOL:
            reason = f"it speaks protocol {first.hello.protocol} and the coordinator {link.PROTOCOL}"
            log.warning("%s was refused: %s.", site, reason)
            await call.abort(grpc.StatusCode.FAILED_PRECONDITION, f"{reason}; upgrade the older one")
        node, stream = self._admit(site), _Stream()
        # The newer connection wins: the older is usually what a power cut left behind.
        if older := self._streams.get(node):
            reason = "another agent has connected with this site's kit"
            older.outbox.put_nowait(_Abort(grpc.StatusCode.ALREADY_EXISTS, reason))
        self._streams[node] = stream
        self._queue_unanswered(node)
        log.info("%s connected.", site)
        reader = asyncio.create_task(self._read(site, incoming, stream))
        try:
            await self._write(site, call, stream)
        finally:
            reader.cancel()
            if self._streams.get(node) is stream:
                del self._streams[node]
                with self._changed:
                    del self._online[node]
                if not self.closing:
                    log.warning("%s disconnected. It can rejoin.", site)

    async def _write(self, site: str, call: _Call, stream: _Stream) -> None:
        await call.write(Frame(welcome=Welcome()))
        while isinstance(item := await stream.outbox.get(), Message):
            data = flower.encode(item)
            self.traffic[site].to_site += len(data)
            for frame in link.frames(data):
                await call.write(frame)
        if isinstance(item, _Abort):
            await call.abort(item.code, item.reason)
        else:
            await call.write(Frame(goodbye=item))

    async def _read(self, site: str, incoming: AsyncIterator[Frame], stream: _Stream) -> None:
        assembler = link.Assembler()
        end = _Abort(grpc.StatusCode.UNAVAILABLE, "the stream has ended")
        try:
            async for frame in incoming:
                if (data := assembler.add(frame)) is not None:
                    self.traffic[site].from_site += len(data)
                    self._receive(site, flower.decode(data))
        except link.LinkError as error:
            log.warning("%s was cut off: %s.", site, error)
            end = _Abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
        finally:
            stream.outbox.put_nowait(end)
