"""The bytes of standard input, a file, a named pipe or a serial port."""

import errno
import gzip
import os
import queue
import re
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from io import FileIO
from pathlib import Path
from typing import Literal

import serial

from ...common.errors import InputError, RunError

_READ_BYTES, _FEW_BYTES = 2**16, 2**10
_GATHER_SECONDS, _RETRY_SECONDS = 0.02, 0.2
_HELD_READS = 32


class Event(Enum):
    """A port was unplugged or a pipe's writer left; or the source has ended for good."""

    LOST = auto()
    END = auto()


@dataclass(frozen=True)
class Source:
    """An open source. Iterating over `chunks` blocks, and raises `InputError`."""

    name: str
    kind: Literal["file", "pipe", "port"]
    chunks: Iterator[bytes | Event]


def open_source(name: str, *, baud: int) -> Source:
    """`-` is standard input. A source that is missing now is an error; one that goes later is waited for."""
    path = Path(name)
    try:
        if name in ("-", "/dev/stdin"):
            return Source("stdin", "pipe", _until_end("stdin", partial(os.read, 0)))
        if path.is_char_device() or (os.name == "nt" and re.fullmatch(r"COM\d+", name, re.I)):
            return Source(name, "port", _replugged(_first_port(name, baud)))
        # A shell's `<(command)` is a pipe too, but no second writer can come.
        if path.resolve().is_fifo() and not name.startswith("/dev/fd/"):
            return Source(name, "pipe", _each_writer(path))
        return Source(name, "pipe" if path.is_fifo() else "file", _file(path, path.open("rb", buffering=0)))
    except OSError as error:
        raise _unreadable(name, error) from error


class Arrivals:
    """Reads a source in a thread, so that waiting can time out and each chunk has the time when it came."""

    def __init__(self, source: Source) -> None:
        self._queue: queue.Queue[tuple[float, bytes | Event | Exception]] = queue.Queue(_HELD_READS)
        threading.Thread(target=self._read, args=(source,), name="source", daemon=True).start()

    def get(self, seconds: float) -> tuple[float, bytes | Event | None]:
        """The next arrival and its time, or None and the time now if nothing comes within `seconds`."""
        try:
            when, item = self._queue.get(timeout=seconds)
        except queue.Empty:
            return time.monotonic(), None
        if isinstance(item, Exception):
            raise item
        return when, item

    def _read(self, source: Source) -> None:
        try:
            for item in source.chunks:
                self._queue.put((time.monotonic(), item))
                if isinstance(item, bytes) and len(item) < _FEW_BYTES:
                    time.sleep(_GATHER_SECONDS)  # or each sample would wake both threads
            self._queue.put((time.monotonic(), Event.END))
        except Exception as error:
            self._queue.put((time.monotonic(), error))


def _unreadable(name: str, error: Exception) -> InputError:
    return InputError(
        f"{name}: cannot be read: {getattr(error, 'strerror', None) or error}. Check the source."
    )


def _until_end(name: str, read: Callable[[int], bytes]) -> Iterator[bytes]:
    try:
        yield from iter(partial(read, _READ_BYTES), b"")
    except (OSError, EOFError, zlib.error) as error:
        raise _unreadable(name, error) from error


def _file(path: Path, file: FileIO) -> Iterator[bytes]:
    with file:
        chunks = _until_end(
            str(path), gzip.GzipFile(fileobj=file).read if path.suffix == ".gz" else file.read
        )
        first = next(chunks, b"")
        if first.count(0) > len(first) / 100:
            raise InputError(f"{path}: not plain text with a sample on each line. Give it to `predict`.")
        yield first
        yield from chunks


def _each_writer(path: Path) -> Iterator[bytes | Event]:
    """The pipe stays open between writers, so that the next one is not refused."""
    while True:
        try:
            with path.open("rb", buffering=0) as pipe:
                while os.path.samestat(os.fstat(pipe.fileno()), path.stat()):
                    if first := pipe.read(_READ_BYTES):
                        yield first
                        yield from _until_end(str(path), pipe.read)
                        yield Event.LOST
                    else:
                        time.sleep(_GATHER_SECONDS)
        except FileNotFoundError:
            while not path.is_fifo():
                time.sleep(_RETRY_SECONDS)
        except OSError as error:
            raise _unreadable(str(path), error) from error


def _first_port(name: str, baud: int) -> serial.Serial:
    try:
        return serial.Serial(name, baud, exclusive=True)
    except (OSError, ValueError, OverflowError) as error:
        number = getattr(error, "errno", None)
        # This can pass by itself, as when a modem manager probes a new port, so a service is to try again.
        if number in (errno.EAGAIN, errno.EBUSY):
            raise RunError(f"{name}: is in use by another program. Close that one.") from error
        if number == errno.EACCES:
            raise InputError(f"{name}: may not be opened. Add this user to the group dialout.") from error
        raise InputError(
            f"{name}: cannot be opened as a serial port at {baud} baud. Check the name and --baud."
        ) from error


def _replugged(port: serial.Serial) -> Iterator[bytes | Event]:
    while True:
        with suppress(OSError), port:
            port.read_until(size=_FEW_BYTES)  # the port opens in the middle of a line
            while True:
                yield port.read(port.in_waiting or 1)
        yield Event.LOST
        while not port.is_open:
            time.sleep(_RETRY_SECONDS)
            with suppress(OSError):
                port.open()
