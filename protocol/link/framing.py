"""What both ends of the gRPC link agree on: its name, its limits, and how messages are cut up."""

import hashlib
import io
import ipaddress
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, TypeVar

from ...common.errors import InputError
from .link_pb2 import Chunk, Frame

PROTOCOL = 1
SERVICE = "vitalfed.Link"
METHOD = "Join"
CERTIFY = "Certify"
CHECK = "Check"
DEFAULT_PORT = 9443
MAX_MESSAGE_BYTES = 512 * 2**20
CHUNK_BYTES = 2**16
_LARGEST_CHUNK = 2**20
IN_MEMORY_BYTES = 2**17
# The reason with which a coordinator ends a stream when nothing is wrong.
DIAL_AGAIN = "the coordinator asks to be dialled again"

# gRPC's own threads send the pings, so a long local training does not lose the link.
CHANNEL_OPTIONS = (
    ("grpc.max_receive_message_length", _LARGEST_CHUNK + 1024),
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.keepalive_timeout_ms", 30_000),
    ("grpc.http2.ping_timeout_ms", 30_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
)
_LAST = Chunk(last=True).SerializeToString()

Piece = bytes | memoryview
P = TypeVar("P", bound=Piece)


class LinkError(Exception):
    """The other end broke the protocol."""


def serialised_frames(*pieces: bytes) -> Iterator[bytes]:
    """Cut one serialised message, which may be given in consecutive pieces, into serialised frames.

    One that the other end keeps in memory anyway goes whole, since each frame passes through three threads.
    Protobuf's own classes would make four copies, which a coordinator would hold for every site at once.
    """
    left, room, held = sum(map(len, pieces)), CHUNK_BYTES, list[Piece]()
    is_large = left > IN_MEMORY_BYTES
    for piece in (memoryview(own) for own in pieces):
        while is_large and len(piece) >= room and left > CHUNK_BYTES:
            yield b"".join(field(3, field(1, [*held, piece[:room]])))
            piece, left, room, held = piece[room:], left - CHUNK_BYTES, CHUNK_BYTES, []
        held.append(piece)
        room -= len(piece)
    yield b"".join(field(3, [*field(1, held), _LAST]))


def frames(*pieces: bytes) -> Iterator[Frame]:
    """The same frames as objects."""
    return map(Frame.FromString, serialised_frames(*pieces))


def field(number: int, pieces: Sequence[P]) -> list[P | bytes]:
    """A length-delimited protobuf field, in pieces."""
    size, head = sum(map(len, pieces)), [number << 3 | 2]
    while size > 127:
        head.append(size & 127 | 128)
        size >>= 7
    return [bytes([*head, size]), *pieces]


class Assembler:
    """Puts messages together again, and refuses one as soon as it passes the limit.

    Args:
        spool: A folder for messages over `IN_MEMORY_BYTES`. They wait there in files with no name.

    Attributes:
        limit: The most bytes that a message may have.
        size: The bytes of the message so far.
    """

    def __init__(self, *, limit: int = MAX_MESSAGE_BYTES, spool: Path | None = None) -> None:
        self.limit, self._spool = limit, spool
        self._data: IO[bytes] = io.BytesIO()
        self._hash = hashlib.sha256()
        self.size = 0

    def add(self, frame: Frame, *, expect_large: bool = False) -> bool:
        """Take the next frame, and say whether it ends a message."""
        if not frame.HasField("chunk"):
            raise LinkError("expected a piece of a message")
        data = frame.chunk.data
        if self.size + len(data) > self.limit:
            raise LinkError(f"a message is over the limit of {self.limit:,} bytes")
        self._hash.update(data)
        self.size += len(data)
        is_large = self.size > IN_MEMORY_BYTES or (expect_large and not frame.chunk.last)
        if self._spool and is_large and isinstance(self._data, io.BytesIO):
            data, self._data = self._read() + data, tempfile.TemporaryFile(dir=self._spool)  # noqa: SIM115
        self._data.write(data)
        return bool(frame.chunk.last)

    def sha256(self) -> str:
        """Of the message so far."""
        return self._hash.hexdigest()

    def take(self) -> bytes:
        """The message that has ended. The next one can then begin."""
        data = self._read()
        self.clear()
        return data

    def clear(self) -> None:
        """Drop what has come."""
        self._data.close()
        self._data, self._hash, self.size = io.BytesIO(), hashlib.sha256(), 0

    def _read(self) -> bytes:
        self._data.seek(0)
        return self._data.read()


def split_address(text: str, *, default_port: int = DEFAULT_PORT) -> tuple[str, int]:
    """Read `HOST`, `HOST:PORT`, `[IPV6]:PORT` or a bare IPv6 address."""
    host, port = text, str(default_port)
    if text.startswith("["):
        host, _, rest = text[1:].partition("]")
        port = rest.removeprefix(":") if rest else port
    elif text.count(":") == 1:
        host, port = text.split(":")
    plain = host and all(char.isalnum() or char in ".-_:%" for char in host)
    if not (plain and port.isascii() and port.isdigit() and len(port) <= 5 and int(port) <= 65535):
        raise InputError(f"'{text}' is not an address. Write HOST:PORT, such as localhost:{DEFAULT_PORT}.")
    return host, int(port)


def join_address(host: str, port: int) -> str:
    """The inverse of `split_address`."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    """Whether a host name or address means this machine and no other."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
