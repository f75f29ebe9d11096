"""The only file that reaches past Flower's public API. It is why Flower's minor version is pinned."""

import hashlib
import logging

from flwr.app import Message
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.common.serde import message_from_proto, message_to_proto
from flwr.proto.message_pb2 import Message as ProtoMessage
from flwr.proto.node_pb2 import NodeInfo
from flwr.supercore.object_ref import load_app
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

from .link import LinkError

__all__ = [
    "NodeInfo",
    "Run",
    "address",
    "become_coordinator",
    "become_node",
    "decode",
    "encode",
    "load_app",
    "node_id",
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
    return message_to_proto(message).SerializeToString()


def decode(data: bytes) -> Message:
    """Read what `encode` made. Bytes from the wire may be anything, so every failure is one error."""
    try:
        return message_from_proto(ProtoMessage.FromString(data))
    except Exception as error:
        raise LinkError("a message cannot be decoded") from error
