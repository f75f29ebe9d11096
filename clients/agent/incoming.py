"""Requests as they come off the link, including those that can only be declined."""

from dataclasses import dataclass

from flwr.app import Message

from ...protocol import flower
from ...protocol.link import framing
from ...protocol.link.link_pb2 import Frame

# Protobuf's tag of a message's first field, the metadata, and its second, the content, with nothing in it.
_METADATA, _NO_CONTENT = b"\x0a", b"\x12\x00"


@dataclass(frozen=True)
class Request:
    """A whole request of `size` bytes. If it has a `fault`, its message holds only the metadata."""

    message: Message
    size: int
    fault: str | None = None


class Incoming:
    """Reads one stream's requests.

    The coordinator sends a request again until it has a reply. So one that is too large or makes no sense
    is read to its end, without being kept, and can be answered with the cause.
    """

    def __init__(self) -> None:
        self._assembler = framing.Assembler()
        self._head, self._size, self._is_too_large = b"", 0, False

    def add(self, frame: Frame) -> Request | None:
        """The request that this frame ends, if any.

        Raises:
            LinkError: There is nothing to which a reply could refer.
        """
        if not frame.HasField("chunk"):
            raise framing.LinkError("expected a piece of a message")
        self._head = self._head or frame.chunk.data
        self._size += len(frame.chunk.data)
        if not self._is_too_large:
            try:
                self._assembler.add(frame)
            except framing.LinkError:
                self._assembler.clear()
                self._is_too_large = True
        if not frame.chunk.last:
            return None
        head, size, is_too_large = self._head, self._size, self._is_too_large
        self._head, self._size, self._is_too_large = b"", 0, False
        if is_too_large:
            fault = f"the request has {size:,} bytes, over the limit of {self._assembler.limit:,}"
        else:
            try:
                return Request(flower.decode(self._assembler.take()), size)
            except framing.LinkError:
                fault = "it cannot decode the request; both ends need the same release of vitalfed"
        return Request(flower.decode(_metadata(head) + _NO_CONTENT), size, fault)


def _metadata(head: bytes) -> bytes:
    length = 0
    for place, byte in enumerate(head[1:4] if head.startswith(_METADATA) else b""):
        length |= (byte & 127) << 7 * place
        if byte < 128:
            return head[: place + 2 + length]
    raise framing.LinkError("a message cannot be decoded")
