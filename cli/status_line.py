"""Says on standard error what a command is doing, whenever it has been silent for a few seconds."""

import os
import re
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import TextIO

from ..common.tasks import under_way

SILENT_SECONDS = 2.0

_TICK_SECONDS = 0.2
# A log's lines come further apart the longer the silence lasts, up to this.
_LONGEST_GAP_SECONDS = 30.0
_ESCAPES = re.compile(r"\x1b\[[?\d;]*[A-Za-z]")
_WIPE, _NO_WRAP, _WRAP = "\r\x1b[K", "\x1b[?7l", "\x1b[?7h"


@dataclass
class Command:
    """What the whole command is at. One that stays up, such as an agent, has no title.

    Attributes:
        staged: The title is that of a stage, whose work may be done by other processes or machines.
    """

    title: str = ""
    staged: bool = False
    began: float = field(default_factory=time.monotonic)

    def at_stage(self, title: str) -> None:
        """Take the stage's title, if it has one of its own."""
        if self.title:
            self.title, self.staged = title, True


command = Command()


def details() -> list[str]:
    """The work that is under way, with its counts, less the parts that pass too quickly to be read."""
    now = time.monotonic()
    return [
        "".join(filter(str.isprintable, task.title))
        + (f" {task.done:,}/{task.total:,}" if task.total and task.total > 1 else "")
        for task in under_way()
        if now - task.began >= SILENT_SECONDS / 2
    ]


class _Watch:
    """On a terminal, one line that is wiped before anything else is written. In a log, lines that stay."""

    def __init__(self, errors: TextIO) -> None:
        self._errors, self._write = errors, errors.write
        self._in_place = errors.isatty() and os.environ.get("TERM") != "dumb"
        self._lock = threading.RLock()
        self._drawn, self._last = False, "\n"
        self._since = self._spoke = time.monotonic()
        self._used = 0.0

    @contextmanager
    def overhearing(self, stream: TextIO) -> Iterator[None]:
        """The stream itself stays in place, since libraries hold it and ask what kind it is."""
        write: Callable[[str], int] = stream.write

        def overheard(text: str) -> int:
            with self._lock:
                self.wipe()
                count = write(text)
                self._since = self._spoke = time.monotonic()
                self._used, self._last = time.process_time(), text[-80:] or self._last
                return count

        stream.write = overheard  # type: ignore[method-assign]
        try:
            yield
        finally:
            del stream.write

    def wipe(self) -> None:
        if self._drawn:
            self._drawn = False
            self._say(_WIPE)

    def look(self) -> None:
        with self._lock:
            now, parts = time.monotonic(), details()
            silent = 0.0 if self._in_place else self._spoke - self._since
            gap = min(max(SILENT_SECONDS, silent / 2), _LONGEST_GAP_SECONDS)
            if now - self._spoke < gap or _ESCAPES.sub("", self._last)[-1:] not in "\r\n":
                return
            # A log is not told of a short command that only had to wait for the processor.
            busy = self._in_place or command.staged or time.process_time() - self._used >= SILENT_SECONDS
            if not parts and not (command.title and busy):
                self.wipe()
                return
            began = command.began if command.title else min((own.began for own in under_way()), default=now)
            if now - began < SILENT_SECONDS and not self._in_place:
                return
            line = f"{': '.join(dict.fromkeys(parts or [command.title]))} ({now - began:.0f} s)"
            if self._in_place:
                self._drawn = True
                self._say(f"{_WIPE}{_NO_WRAP}{line}{_WRAP}")
            else:
                self._spoke = now
                self._say(f"{line}\n")

    def _say(self, text: str) -> None:
        with suppress(OSError, ValueError):
            self._write(text)
            self._errors.flush()


@contextmanager
def watched() -> Iterator[None]:
    """Watch while the block runs."""
    if sys.stderr is None:
        yield
        return
    watch, ended = _Watch(sys.stderr), threading.Event()

    def keep_watch() -> None:
        while not ended.wait(_TICK_SECONDS):
            watch.look()

    with ExitStack() as stack:
        stack.enter_context(watch.overhearing(sys.stderr))
        if _shares_a_screen(sys.stdout):
            stack.enter_context(watch.overhearing(sys.stdout))
        thread = threading.Thread(target=keep_watch, name="watch", daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join(1)
            watch.wipe()


def _shares_a_screen(output: TextIO | None) -> bool:
    """Whether what is written may appear where standard error does, be it through a pipe."""
    with suppress(OSError, ValueError):
        if output is not None and output is not sys.stderr:
            own, errors = os.fstat(output.fileno()), os.fstat(sys.stderr.fileno())
            return os.path.samestat(own, errors) or (sys.stderr.isatty() and not stat.S_ISREG(own.st_mode))
    return False
