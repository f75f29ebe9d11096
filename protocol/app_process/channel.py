"""What passes between an app's process and its host: JSON, and Flower's protobuf. Nothing is unpickled."""

import json
import threading
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import IO, Any

from flwr.app import Message, RecordDict

from .. import flower

# The process sends this once nothing else can write to the channel. The host drops all before it.
OPENING = b"vitalfed: the channel is open\n"
# Begins each line that the app prints to standard output, which shares a pipe with standard error.
PRINTED = "\x01"

_LENGTH_BYTES = 8


@dataclass(frozen=True)
class Packet:
    """One call or answer."""

    fields: dict[str, Any]
    messages: list[Message]


class Channel:
    """One end of two pipes. Any thread may send, and one receives.

    A record that many messages share, such as a model for all sites, passes once and stays shared.
    """

    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes]) -> None:
        self._incoming, self._outgoing = incoming, outgoing
        self._sending = threading.Lock()

    def send(self, messages: Sequence[Message] = (), /, **fields: Any) -> None:
        """Raises `OSError` if the other end has gone, and `ValueError` if this end is closed."""
        places: dict[int, int] = {}
        records: list[Any] = []
        shells, contents = [], []
        for message in messages:
            own = dict(message.content) if message.has_content() else {}
            for record in own.values():
                if id(record) not in places:
                    places[id(record)] = len(records)
                    records.append(flower.encode_pieces(with_content(message, RecordDict({"": record}))))
            contents.append({name: places[id(record)] for name, record in own.items()})
            shells.append(flower.encode_pieces(with_content(message, RecordDict()) if own else message))
        head = json.dumps({"fields": fields, "records": len(records), "contents": contents}).encode()
        with self._sending:
            for pieces in ([head], *records, *shells):
                self._outgoing.write(sum(map(len, pieces)).to_bytes(_LENGTH_BYTES))
                self._outgoing.writelines(pieces)
            self._outgoing.flush()

    def receive(self) -> Packet:
        """Raises `EOFError` if the other end has gone."""
        head = json.loads(self._block())
        records = [flower.decode(self._block()).content[""] for _ in range(head["records"])]
        messages = [flower.decode(self._block()) for _ in head["contents"]]
        for message, content in zip(messages, head["contents"], strict=True):
            if content:
                message.content = RecordDict({name: records[place] for name, place in content.items()})
        return Packet(head["fields"], messages)

    def _block(self) -> bytes:
        return self._read(int.from_bytes(self._read(_LENGTH_BYTES)))

    def _read(self, size: int) -> bytes:
        if len(data := self._incoming.read(size)) < size:
            raise EOFError
        return data


def with_content(message: Message, content: RecordDict) -> Message:
    """A message like this one, which is left as it is."""
    other = copy(message)
    other.content = content
    return other
