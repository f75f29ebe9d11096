"""Carries a simulation's progress, warnings and error from Flower's process to the one that started it."""

import json
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...common.errors import InputError, RunError, VitalfedError
from ...common.progress import Progress

log = logging.getLogger(__name__)

_FILE = "relay.jsonl"


class _Sender(Progress, logging.Handler):
    def __init__(self, folder: Path) -> None:
        logging.Handler.__init__(self, logging.WARNING)
        self._path = folder / _FILE

    def send(self, kind: str, **fields: Any) -> None:
        with self._path.open("a", encoding="utf-8") as stream:
            stream.write(json.dumps([kind, fields]) + "\n")

    def part(self, title: str) -> None:
        self.send("part", title=title)

    def stage(self, title: str, *, total: int | None = None, done: int = 0) -> None:
        self.send("stage", title=title, total=total, done=done)

    def step(self, figures: Mapping[str, float]) -> None:
        self.send("step", figures=dict(figures))

    def emit(self, record: logging.LogRecord) -> None:
        self.send("warning", text=record.getMessage())


@contextmanager
def relayed(folder: Path) -> Iterator[Progress]:
    """The sending end."""
    sender = _Sender(folder)
    logging.getLogger("vitalfed").addHandler(sender)
    try:
        yield sender
    except VitalfedError as error:
        sender.send("error", text=str(error), is_input=isinstance(error, InputError))
        raise
    finally:
        sender.send("end")


class Receiver:
    """The receiving end.

    Attributes:
        ended: Whether the app has said that it is over. Only Flower knows if it was killed instead.
        error: The error that the app ended with, if it was one for the user to read.
    """

    def __init__(self, folder: Path, progress: Progress) -> None:
        self._path, self._progress, self._offset = folder / _FILE, progress, 0
        self._path.touch()
        self.ended = False
        self.error: VitalfedError | None = None

    def catch_up(self) -> None:
        """Pass on what has been sent since the last call."""
        with self._path.open("rb") as stream:
            stream.seek(self._offset)
            lines = [line for line in stream if line.endswith(b"\n")]
        self._offset += sum(map(len, lines))
        for kind, fields in map(json.loads, lines):
            match kind:
                case "warning":
                    log.warning("%s", fields["text"])
                case "error":
                    self.error = (InputError if fields["is_input"] else RunError)(fields["text"])
                case "end":
                    self.ended = True
                case _:
                    getattr(self._progress, kind)(**fields)
