"""A run's progress and log, written by the server a line at a time and shown by whoever waits for it."""

import json
import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ...common.progress import Progress

log = logging.getLogger(__name__)


class Feed(Progress):
    """Passes progress on to `inner`, and adds it to a private file. A full disk loses only lines."""

    def __init__(self, path: Path, inner: Progress) -> None:
        self._path, self._inner = path, inner
        self._append("")  # Ends a line that a kill has cut short.

    def part(self, title: str) -> None:
        self.add("part", title=title)
        self._inner.part(title)

    def stage(self, title: str, *, total: int | None = None, done: int = 0) -> None:
        self.add("stage", title=title, total=total, done=done)
        self._inner.stage(title, total=total, done=done)

    def step(self, figures: Mapping[str, float]) -> None:
        self.add("step", figures={name: float(value) for name, value in figures.items()})
        self._inner.step(figures)

    @contextmanager
    def with_log(self) -> Iterator[None]:
        """Add what any thread logs while the block runs."""
        logger, handler = logging.getLogger("vitalfed"), _Handler(self)
        logger.addHandler(handler)
        try:
            yield
        finally:
            logger.removeHandler(handler)

    def add(self, event: str, **fields: Any) -> None:
        """Add one line."""
        self._append(json.dumps({"event": event, **fields}))

    def _append(self, line: str) -> None:
        with (
            suppress(OSError),
            os.fdopen(os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600), "ab") as file,
        ):
            file.write(f"{line}\n".encode())


class _Handler(logging.Handler):
    def __init__(self, feed: Feed) -> None:
        super().__init__()
        self._feed = feed

    def emit(self, record: logging.LogRecord) -> None:
        self._feed.add("log", level=record.levelno, text=self.format(record))


class FeedReader:
    """Shows a feed from its start, as if the run were in this process.

    Attributes:
        summary: What the server has put in words of the run's outcome, if anything.
    """

    def __init__(self, path: Path, progress: Progress) -> None:
        self._path, self._progress, self._place = path, progress, 0
        self.summary = ""

    def catch_up(self) -> None:
        """Show the whole lines that are new."""
        with suppress(FileNotFoundError), self._path.open("rb") as file:
            file.seek(self._place)
            while (line := file.readline()).endswith(b"\n"):
                self._place += len(line)
                try:
                    event = json.loads(line)
                except ValueError:
                    continue
                self._show(event)

    def _show(self, event: Any) -> None:
        match event:
            case {"event": "part", "title": str(title)}:
                self._progress.part(title)
            case {"event": "stage", "title": str(title), "total": total, "done": int(done)}:
                self._progress.stage(title, total=total, done=done)
            case {"event": "step", "figures": dict(figures)}:
                self._progress.step(figures)
            case {"event": "log", "level": int(level), "text": str(text)}:
                log.log(level, "%s", text)
            case {"event": "summary", "text": str(text)}:
                self.summary = text
