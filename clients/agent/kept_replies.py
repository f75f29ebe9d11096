"""A site's latest noisy replies. Repeating one costs no privacy, so a resumed run pays for nothing twice."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from flwr.app import ArrayRecord, Message

from ...common.files import make_folder, read_bytes, write_atomic
from ...protocol import flower
from ...protocol.payloads import Reply, Request

# More than any method asks for between two checkpoints.
_KEPT = 8


def answer_once(
    state: Path, run: str, request: Request[Any], message: Message, work: Callable[[Any], Reply]
) -> Reply:
    """What `work` answered to this very request in this run or, if that is not kept, what it answers now."""
    digest = hashlib.sha256(f"{run} {request.message_type}".encode())
    for name, record in sorted(request.content().items()):
        for key, value in sorted(record.items()):
            data = value.data if isinstance(record, ArrayRecord) else repr(value).encode()  # type: ignore[union-attr]
            digest.update(f"{name} {key} {len(data)} ".encode() + data)
    path = state / "replies" / digest.hexdigest()
    if path.exists():
        return request.reply.read(flower.decode(read_bytes(path)).content)
    reply = work(request)
    make_folder(path.parent)
    write_atomic(path, flower.encode(Message(reply.content(), reply_to=message)), private=True)
    for old in sorted(path.parent.iterdir(), key=lambda own: own.stat().st_mtime_ns)[:-_KEPT]:
        old.unlink()
    return reply
