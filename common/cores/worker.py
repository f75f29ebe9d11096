"""A forked copy of this process that answers its questions.

A fork starts in milliseconds, shares the parent's memory, needs no `__main__` guard, and has the parent's
context, such as a site's rules. Its danger is a lock that another thread held at that moment, so a worker
that stops using the processor is given up. Pickles cross only the socket pair between the two processes.
"""

import copy
import ctypes
import gc
import io
import logging
import os
import pickle
import signal
import stat
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path
from typing import Any, Generic, NoReturn, TypeVar

from .budget import CORES_VARIABLE, one_thread

Q = TypeVar("Q")
A = TypeVar("A")

STALLED_SECONDS = 20.0

_LOOK_SECONDS = 0.25
_PR_SET_PDEATHSIG = 1
_STOPS = {signal.SIGINT, signal.SIGTERM}
_WARNED: dict[Any, Any] = {}


@dataclass(frozen=True)
class Answer(Generic[A]):
    """What a call in a worker returned, and what it logged, warned and printed."""

    value: A
    said: Sequence[Callable[[], object]] = ()

    def take(self) -> A:
        """The value. What was said in the worker is said here, now."""
        for say in self.said:
            say()
        return self.value


class Worker(Generic[Q, A]):
    """Calls `work` in a copy of this process as it is now. It dies with the thread that made it.

    Args:
        cores: How many the worker may use in its turn.

    Raises:
        OSError: The system has no process to spare.
    """

    def __init__(self, work: Callable[[Q], A], *, cores: int = 1) -> None:
        self._libc = ctypes.CDLL(None)
        self._line, theirs = Pipe()
        self._used, self._idle, self._asked = -1, 0.0, 0
        parent = os.getpid()
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)
        try:
            with one_thread():
                with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                    self.pid = os.fork()
                if not self.pid:
                    self._serve(work, theirs, parent, cores)
        finally:
            theirs.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def ask(self, questions: Sequence[Q]) -> None:
        """Have it begin. Its `answers` must be taken before it is asked again."""
        self._idle, self._asked = 0.0, len(questions)
        with suppress(OSError):
            self._line.send(questions)

    def answers(self) -> list[Answer[A] | None]:
        """Wait for one to each question: None if the call raised, or the worker has died or is stuck."""
        while not ready([self]):
            pass
        found: list[Answer[A] | None] = [None] * self._asked
        try:
            for place, packed in enumerate(self._line.recv()):
                with suppress(Exception):
                    found[place] = pickle.loads(packed)
        except (EOFError, OSError):
            self.close()
        return found

    @property
    def closed(self) -> bool:
        """Whether the process has gone."""
        return self._line.closed

    def close(self) -> None:
        """End the process, whatever it is doing."""
        if not self.closed:
            self._line.close()
            with suppress(ProcessLookupError, ChildProcessError):
                os.kill(self.pid, signal.SIGKILL)
                os.waitpid(self.pid, 0)

    def _look(self) -> None:
        """Looks are counted, not clock time, so that a job that was suspended goes on."""
        clock, used = ctypes.c_int(), time.monotonic_ns()
        if not self._libc.clock_getcpuclockid(self.pid, ctypes.byref(clock)):
            with suppress(OSError):
                used = time.clock_gettime_ns(clock.value)
        self._used, self._idle = used, self._idle + _LOOK_SECONDS if used == self._used else 0.0
        if self._idle >= STALLED_SECONDS:
            self.close()

    def _serve(
        self, work: Callable[[Q], A], line: "Connection[Any, Any]", parent: int, cores: int
    ) -> NoReturn:
        try:
            gc.freeze()  # The parent's objects are not finalised twice, and their pages stay shared.
            self._libc.prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
            _drop_sockets(but=line.fileno())
            _step_back(cores)
            said = _listen()
            while os.getppid() == parent:
                line.send([_packed(work, question, said) for question in line.recv()])
        finally:
            os._exit(0)


def ready(workers: Sequence[Worker[Q, A]]) -> list[Worker[Q, A]]:
    """Those whose `answers` need not be waited for. It waits a moment for one."""
    lines = wait([worker._line for worker in workers if not worker.closed], _LOOK_SECONDS)
    for worker in workers:
        if not (lines or worker.closed):
            worker._look()
    return [worker for worker in workers if worker.closed or worker._line in lines]


def _drop_sockets(*, but: int) -> None:
    """A connection that the parent closes must end. The numbers stay taken, as objects still hold them."""
    nothing = os.open(os.devnull, os.O_RDWR)
    for number in (int(own.name) for own in Path("/proc/self/fd").iterdir()):
        with suppress(OSError):
            if number > 2 and number != but and stat.S_ISSOCK(os.fstat(number).st_mode):
                os.dup2(nothing, number)


def _step_back(cores: int) -> None:
    """Leave signals to the parent, keep to one thread, and be the first to go if memory runs out."""
    for stop in _STOPS:
        signal.signal(stop, signal.SIG_IGN)
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    os.environ[CORES_VARIABLE] = str(cores)
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")


def _packed(work: Callable[[Q], A], question: Q, said: list[Callable[[], object]]) -> bytes:
    said.clear()
    try:
        return pickle.dumps(Answer(work(question), said), pickle.HIGHEST_PROTOCOL)
    except Exception:
        return pickle.dumps(None)


def _listen() -> list[Callable[[], object]]:
    """From now on, whatever this process would say is kept, as calls for the parent to make."""
    said: list[Callable[[], object]] = []

    def keep_record(logger: logging.Logger, record: logging.LogRecord) -> None:
        plain = copy.copy(record)
        plain.msg, plain.args, plain.exc_info = record.getMessage(), None, None
        if record.exc_info:
            plain.exc_text = logging.Formatter().formatException(record.exc_info)
        said.append(partial(_log, plain))

    def keep_warning(message: Warning | str, category: type[Warning], file: str, line: int, *_: Any) -> None:
        said.append(partial(_warn, str(message), category, file, line))

    class Kept(io.TextIOBase):
        def __init__(self, stream: str) -> None:
            # Were the old stream let go, it would write out what the parent has yet to write.
            self._stream, self._old = stream, getattr(sys, stream)

        def write(self, text: str) -> int:
            said.append(partial(_write, self._stream, text))
            return len(text)

    logging.Logger.handle = keep_record  # type: ignore[method-assign, assignment]
    warnings.showwarning = keep_warning  # type: ignore[assignment]
    sys.stdout, sys.stderr = Kept("stdout"), Kept("stderr")
    return said


def _log(record: logging.LogRecord) -> None:
    logging.getLogger(record.name).handle(record)


def _warn(message: str, category: type[Warning], file: str, line: int) -> None:
    warnings.warn_explicit(message, category, file, line, registry=_WARNED)


def _write(stream: str, text: str) -> None:
    getattr(sys, stream).write(text)
