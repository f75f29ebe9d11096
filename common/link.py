"""What both ends of the gRPC link agree on: its name, its limits, and how messages are cut up."""

import ipaddress
from collections.abc import Iterator

from .errors import InputError
from .link_pb2 import Chunk, Frame

PROTOCOL = 1
SERVICE = "vitalfed.Link"
METHOD = "Join"
CERTIFY = "Certify"
CHECK = "Check"
DEFAULT_PORT = 9443
MAX_MESSAGE_BYTES = 512 * 2**20
CHUNK_BYTES = 2**20

# gRPC's own threads send the pings, so a long local training does not lose the link.
CHANNEL_OPTIONS = (
    ("grpc.max_receive_message_length", CHUNK_BYTES + 1024),
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.keepalive_timeout_ms", 30_000),
    ("grpc.http2.ping_timeout_ms", 30_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
)


class LinkError(Exception):
    """The other end broke the protocol."""


def frames(data: bytes) -> Iterator[Frame]:
    """Cut one serialised message into frames."""
    for start in range(0, max(len(data), 1), CHUNK_BYTES):
        end = start + CHUNK_BYTES
        yield Frame(chunk=Chunk(data=data[start:end], last=end >= len(data)))


class Assembler:
    """Puts messages together again, and refuses one as soon as it passes the limit."""

    def __init__(self, *, limit: int = MAX_MESSAGE_BYTES) -> None:
        self._limit = limit
        self._data = bytearray()

    def add(self, frame: Frame) -> bytes | None:
        """Take the next frame; return the message if this frame ends one."""
        if not frame.HasField("chunk"):
            raise LinkError("expected a piece of a message")
        if len(self._data) + len(frame.chunk.data) > self._limit:
            raise LinkError(f"a message is over the limit of {self._limit:,} bytes")
        self._data += frame.chunk.data
        if not frame.chunk.last:
            return None
        data, self._data = bytes(self._data), bytearray()
        return data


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
