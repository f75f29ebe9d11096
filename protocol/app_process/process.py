"""An app's process as its host sees it."""

import os
import queue
import re
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, cast

from flwr.app import Message

from ...common.errors import InputError, RunError
from ..flower_project import FlowerProject
from .channel import OPENING, PRINTED, Channel, Packet

_START = (
    "import sys, importlib; name, *sys.path[:] = sys.argv[1:]; del sys.argv[1:]; "
    "importlib.import_module(name).main()"
)
# Its input closes however the host ends. It is a process apart, since a busy app may let no thread run.
_KILL_GROUP_AT_END_OF_INPUT = "import os; os.read(0, 1); os.killpg(0, 9)"
_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
_LONGEST_LINE = 2**16
_MOST_UNREAD = 1000
_DYING_SECONDS = 2.0


class EndedError(RunError):
    """The process has gone. The text says how, and holds nothing that the app chose but its exit code."""


class AppProcess:
    """It ends, with all that it has started, on `close` or with this process.

    Args:
        main: The module whose `main` it runs.
        show: Given each line of the app's output, and whether that was for standard output. It is called
            from `receive` and `close`.

    Attributes:
        sha256: Of the app's code, once `load` has returned.
    """

    def __init__(self, main: str, show: Callable[[str, bool], None]) -> None:
        self.sha256, self._show = "", show
        self._events: queue.SimpleQueue[Packet | str | None] = queue.SimpleQueue()
        self._room = threading.Semaphore(_MOST_UNREAD)
        self._killed, self._tether = False, None
        pipe = subprocess.PIPE
        # An editable install is found by an entry that names no file, and must stay as it is.
        paths = [str(Path(own).absolute()) if Path(own).exists() else own for own in sys.path]
        try:
            if os.name == "posix":
                command = [sys.executable, "-I", "-S", "-c", _KILL_GROUP_AT_END_OF_INPUT]
                self._tether = subprocess.Popen(command, stdin=pipe, process_group=0)
            self._process = subprocess.Popen(
                [sys.executable, "-u", "-c", _START, main, *paths],
                stdin=pipe,
                stdout=pipe,
                stderr=pipe,
                env=os.environ | {"PYTHONIOENCODING": "utf-8"},
                process_group=self._tether.pid if self._tether else None,
            )
        except OSError as error:
            if self._tether:
                self._tether.communicate()
            raise InputError(f"No process can be started for the app: {error.strerror}.") from error
        self._input, answers = cast(IO[bytes], self._process.stdin), cast(IO[bytes], self._process.stdout)
        self._channel = Channel(answers, self._input)
        self._output = threading.Thread(target=self._read_output, args=(self._process.stderr,), daemon=True)
        self._output.start()
        threading.Thread(target=self._read_packets, args=(answers,), daemon=True).start()

    def load(self, project: FlowerProject, role: str) -> None:
        """Have it import the `serverapp` or the `clientapp`."""
        self.send(folder=str(project.folder), role=role, reference=project.components[role])
        try:
            answer = self.answer().fields
        except EndedError as error:
            raise InputError(f"{project.folder}: its {role} cannot be imported: {error}.") from error
        if "failed" in answer:
            raise InputError(answer["failed"])
        self.sha256 = answer["sha256"]

    def send(self, messages: Sequence[Message] = (), /, **fields: Any) -> None:
        """If the process has gone, the next `receive` says so."""
        with suppress(OSError):
            self._channel.send(messages, **fields)

    def answer(self) -> Packet:
        """The next packet, however long it takes."""
        while (packet := self.receive(None)) is None:
            pass
        return packet

    def receive(self, timeout: float | None) -> Packet | None:
        """The next packet; None after a line of output, or after the timeout.

        Raises:
            EndedError: None will come.
        """
        try:
            event = self._events.get(timeout=timeout)
        except queue.Empty:
            return None
        if isinstance(event, str):
            self._pass_on(event)
            return None
        if event is None:
            self._events.put(None)
            raise EndedError(self._how_it_ended())
        return event

    def kill(self) -> None:
        """End it at once. This alone may be called from another thread."""
        if self._tether and self._tether.returncode is None and not self._killed:
            with suppress(OSError):
                os.killpg(self._tether.pid, signal.SIGKILL)
        self._killed = True
        self._process.kill()

    def close(self, grace: float = 0.0) -> None:
        """Give it some seconds to exit by itself, and show the last of its output."""
        try:
            self._room.release(100 * _MOST_UNREAD)
            if grace:
                self._end_input()
                with suppress(subprocess.TimeoutExpired):
                    self._process.wait(grace)
        finally:
            self.kill()
            self._end_input()
            self._process.wait()
            if self._tether and self._tether.returncode is None:
                self._tether.communicate()
        self._output.join(_DYING_SECONDS)
        for _ in range(self._events.qsize()):
            if isinstance(event := self._events.get(), str):
                self._pass_on(event)

    def _end_input(self) -> None:
        with suppress(OSError):
            self._input.close()

    def _how_it_ended(self) -> str:
        if self._killed:
            return "its process was stopped, as the run was over"
        try:
            code = self._process.wait(_DYING_SECONDS)
        except subprocess.TimeoutExpired:
            return "its process no longer answers"
        if code >= 0:
            return f"its process exited with code {code}"
        return f"its process was ended by signal {-code}" + ", perhaps for lack of memory" * (code == -9)

    def _pass_on(self, line: str) -> None:
        """Of a line that redraws itself, such as a progress bar, only the last state."""
        self._room.release()
        text = _COLOUR.sub("", line.replace(PRINTED, "")).rstrip("\r\n").rpartition("\r")[2]
        self._show("".join(own if own.isprintable() or own == "\t" else " " for own in text), PRINTED in line)

    def _read_output(self, pipe: IO[bytes]) -> None:
        with pipe:
            while line := pipe.readline(_LONGEST_LINE):
                self._room.acquire()
                self._events.put(line.decode(errors="replace"))

    def _read_packets(self, pipe: IO[bytes]) -> None:
        with pipe, suppress(Exception):
            while (line := pipe.readline()) and not line.endswith(OPENING):
                pass
            while True:
                self._events.put(self._channel.receive())
        self._events.put(None)
