"""The only file that reaches past Flower's public API. It is why Flower's minor version is pinned."""

import hashlib
import logging
from collections import Counter
from collections.abc import Iterable
from typing import cast

from flwr.app import Array, ArrayRecord, Message, RecordDict
from flwr.app.message import make_message
from flwr.common import serde
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.common.serde import (
    message_from_proto,
    message_to_proto,
    metadata_from_proto,
    metadata_to_proto,
    recorddict_to_proto,
)
from flwr.proto.message_pb2 import Message as ProtoMessage
from flwr.proto.node_pb2 import NodeInfo
from flwr.proto.recorddict_pb2 import Array as ProtoArray
from flwr.proto.recorddict_pb2 import RecordDict as ProtoRecordDict
from flwr.supercore.object_ref import load_app
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

from .link.framing import LinkError, field

__all__ = [
    "SUPERLINK_NODE_ID",
    "Encoder",
    "NodeInfo",
    "Run",
    "address",
    "become_coordinator",
    "become_node",
    "decode",
    "encode",
    "encode_pieces",
    "load_app",
    "node_id",
    "size",
    "size_over",
]

# The code with which a SuperLink answers for a SuperNode that has gone.
NODE_UNAVAILABLE = ErrorCode.NODE_UNAVAILABLE


def become_coordinator(run_id: int) -> None:
    """Let this process build `Message`s, and keep Flower's narration out of our progress display."""
    become_node(run_id, SUPERLINK_NODE_ID)
    logging.getLogger("flwr").setLevel(logging.ERROR)


def become_node(run_id: int, node: int) -> None:
    """Tell Flower who this process is."""
    TaskIdentity.run_id, TaskIdentity.node_id, TaskIdentity.task_id = run_id, node, 1


def node_id(site: str) -> int:
    """The Flower node id of a site. It follows from the name, so it outlasts a restart."""
    return int.from_bytes(hashlib.sha256(site.encode()).digest()[:8]) >> 2 | 1 << 62


def address(message: Message, message_id: str) -> None:
    """Give a message the id that its reply will quote, which is the grid's job."""
    message.metadata.__dict__["_message_id"] = message_id


def encode(message: Message) -> bytes:
    """Serialise a message as Flower's own protobuf."""
    return b"".join(encode_pieces(message))


def encode_pieces(message: Message) -> list[bytes]:
    """The same bytes in pieces, among which are the arrays' own.

    Flower's serialiser copies an array at each of five levels, and once more for every recipient.
    """
    if not message.has_content():
        return [message_to_proto(message).SerializeToString()]
    return _head(message) + _body(message.content)


class Encoder:
    """Gives `encode_pieces` of messages that are sent together. Content that they share is encoded once."""

    def __init__(self, messages: Iterable[Message]) -> None:
        uses = Counter(id(message.content) for message in messages if message.has_content())
        self._bodies: dict[int, list[bytes]] = {key: [] for key, count in uses.items() if count > 1}

    def pieces(self, message: Message) -> list[bytes]:
        """Of one of those messages."""
        if not message.has_content() or (key := id(message.content)) not in self._bodies:
            return encode_pieces(message)
        self._bodies[key] = self._bodies[key] or _body(message.content)
        return _head(message) + self._bodies[key]


def _head(message: Message) -> list[bytes]:
    return field(1, [metadata_to_proto(message.metadata).SerializeToString()])


def _body(content: RecordDict) -> list[bytes]:
    items: list[bytes] = []
    for name, record in content.items():
        if isinstance(record, ArrayRecord):
            arrays = [piece for key, array in record.items() for piece in _item(key, _array(array))]
            items += _item(name, arrays)
        else:
            items.append(recorddict_to_proto(cast(RecordDict, {name: record})).SerializeToString())
    return field(2, items)


def size(message: Message) -> int:
    """How many bytes `encode` would give. No array is copied."""
    return sum(map(len, encode_pieces(message)))


def size_over(messages: Iterable[Message], limit: float, encoder: Encoder | None = None) -> int | None:
    """The size of the first message that is over a limit. Content that many share is measured once."""
    small: set[int] = set()
    for message in messages:
        if (key := id(message.content if message.has_content() else message)) in small:
            continue
        if (own := sum(map(len, encoder.pieces(message))) if encoder else size(message)) > limit:
            return own
        if own < limit / 2:
            small.add(key)
    return None


def _array(array: Array) -> list[bytes]:
    head = ProtoArray(dtype=array.dtype, shape=array.shape, stype=array.stype).SerializeToString()
    return [head, *(field(4, [array.data]) if array.data else [])]


def _item(key: str, value: list[bytes]) -> list[bytes]:
    """An entry of a `RecordDict` or an `ArrayRecord`; both have the same field numbers."""
    return field(1, [*(field(1, [key.encode()]) if key else []), *field(2, value)])


def decode(data: bytes) -> Message:
    """Read what `encode` made. Bytes from the wire may be anything, so every failure is one error."""
    try:
        proto = ProtoMessage.FromString(data)
        del data
        if not proto.HasField("content") or proto.HasField("error"):
            return message_from_proto(proto)
        return make_message(metadata_from_proto(proto.metadata), _content(proto.content))
    except Exception as error:
        raise LinkError("a message cannot be decoded") from error


def _content(proto: ProtoRecordDict) -> RecordDict:
    """As Flower reads it, but Flower builds each array and its record twice."""
    content = RecordDict()
    for item in proto.items:
        match item.WhichOneof("value"):
            case "array_record":
                content[item.key] = record = ArrayRecord()
                for own in item.array_record.items:
                    record[own.key] = serde.array_from_proto(own.value)
            case "metric_record":
                content[item.key] = serde.metric_record_from_proto(item.metric_record)
            case "config_record":
                content[item.key] = serde.config_record_from_proto(item.config_record)
            case _:
                raise ValueError("a record of no kind")
    return content
