"""An append-only log in which each line holds the hash of the line before, so that a change shows."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO

from .errors import InputError, RunError
from .files import check_format, locked, make_folder

_FORMAT = 1
_FIRST = "0" * 64
FILE = "audit.jsonl"

Entry = dict[str, Any]


def entry(event: str, **fields: Any) -> Entry:
    """An entry for this moment, without the fields that are None."""
    now = datetime.now(UTC).isoformat(timespec="milliseconds")
    known = {name: value for name, value in fields.items() if value is not None}
    return {"format": _FORMAT, "time": now, "event": event, **known}


def message_facts(data: bytes) -> Entry:
    """The size and the hash of a message, which are the same in the logs of both ends."""
    return {"bytes": len(data), "sha256": hashlib.sha256(data).hexdigest()}


def append(folder: Path, entries: Sequence[Entry]) -> None:
    """Add entries to a folder's log. They are on the disk when this returns.

    `audit.head` keeps the last hash and the log's length, so that a log whose end was lost stays broken.
    """
    path = folder / FILE
    make_folder(folder)
    with locked(folder / "audit.lock"):
        try:
            with _open(path) as log, _open(folder / "audit.head") as head:
                (size, previous), (noted_size, noted) = _last_line(log), _parse_head(head.read())
                previous, lines = noted if size < noted_size else previous, []
                for own in entries:
                    line, previous = _line(own | {"previous": previous})
                    lines.append(line)
                if log.tell() > size:
                    log.truncate(log.seek(size))
                _write(log, data := b"".join(lines))
                os.fsync(log.fileno())
                head.seek(0)
                _write(head, f"{size + len(data):020d} {previous}\n".encode())
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}.") from error


def move(folder: Path, to: Path) -> None:
    """Remove a folder's log. If it names any site, its entries are first added to the log in `to`."""
    path = folder / FILE
    entries = [
        {name: value for name, value in own.items() if name not in ("previous", "hash")}
        for own in (verified(path) if path.exists() else ())
    ]
    if any("site" in own for own in entries):
        append(to, [*entries, entry("given up", reason=f"the log of {folder.absolute()} has moved here")])
    for suffix in (".head", ".jsonl", ".lock"):
        path.with_suffix(suffix).unlink(missing_ok=True)


def verified(path: Path) -> Iterator[Entry]:
    """A log's entries in order. A last line with no end was cut off by a crash, and nothing left for it.

    Raises:
        RunError: The log is not as it was written.
    """
    head, previous = path.with_suffix(".head"), _FIRST
    try:
        unseen = {_parse_head(head.read_bytes() if head.exists() else b"")[1]} - {_FIRST}
        with path.open("rb") as log:
            for number, line in enumerate((line for line in log if line.endswith(b"\n")), 1):
                own = _parse(line)
                if own is None or own.get("previous") != previous:
                    fault = "has been changed" if own is None else "does not follow the line before it"
                    raise RunError(f"{path}: line {number} {fault}.")
                unseen.discard(previous := own["hash"])
                yield check_format(path, own, newest=_FORMAT)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error
    if unseen:
        raise RunError(
            f"{path}: its last lines are missing: it ends before the entry that {head.name} names."
        )


def _open(path: Path) -> BinaryIO:
    return os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o600), "r+b", 0)


def _write(file: BinaryIO, data: bytes) -> None:
    while data:
        data = data[file.write(data) :]


def _line(own: Mapping[str, Any]) -> tuple[bytes, str]:
    """An entry as JSON that ends with the hash of the rest, and that hash."""
    text = json.dumps(own).encode()
    digest = hashlib.sha256(text).hexdigest()
    return text[:-1] + f', "hash": "{digest}"}}\n'.encode(), digest


def _parse(line: bytes) -> Entry | None:
    """None unless the line is, to the byte, what `append` writes for its content."""
    try:
        own = dict(json.loads(line))
    except (ValueError, TypeError):
        return None
    content = {name: value for name, value in own.items() if name != "hash"}
    return own if line == _line(content)[0] else None


def _parse_head(text: bytes) -> tuple[int, str]:
    size, _, last = text.decode(errors="replace").strip().partition(" ")
    return (int(size), last) if size.isdecimal() else (0, _FIRST)


def _last_line(log: BinaryIO) -> tuple[int, str]:
    """Where the last whole line ends, and its hash. The file is left at its end."""
    end, reach = log.seek(0, os.SEEK_END), 256
    while True:
        start = log.seek(max(end - reach, 0))
        tail = log.read()
        if (cut := tail.rfind(b"\n")) >= 66:
            return start + cut + 1, tail[cut - 66 : cut - 2].decode(errors="replace")
        if start == 0:
            return cut + 1, _FIRST
        reach *= 16
