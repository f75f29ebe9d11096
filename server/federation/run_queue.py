"""The runs that have been handed to a federation's standing server. They are files in its folder."""

import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from ...common.errors import InputError
from ...common.files import locked, make_folder, read_json, take_lock, write_json

_FORMAT = 1
_FEEDS_KEPT = 100

State = Literal["queued", "running", "done", "failed", "cancelled"]


class Entry(BaseModel):
    """One run in the queue.

    Attributes:
        kind: With `recipe` and `out`, as in the order.
        code: The command's exit code, once the run has ended.
        asked: Whether any site has been sent a request.
        at_work: Whether the server is past merely waiting for sites to connect.
        stored: How many checkpoints there were when the server last took it up.
        crashes: How often in a row the server has died at work on it, with nothing new stored.
    """

    number: int
    kind: str
    recipe: str
    out: Path
    order: dict[str, Any]
    state: State = "queued"
    queued: datetime
    started: datetime | None = None
    ended: datetime | None = None
    code: int | None = None
    error: str = ""
    asked: bool = False
    at_work: bool = False
    stored: int = 0
    crashes: int = 0

    @property
    def is_open(self) -> bool:
        """Whether it has yet to end."""
        return self.state in ("queued", "running")

    @property
    def title(self) -> str:
        """What the run does, such as `describe tabular`."""
        return f"{self.kind} {self.recipe}"


class RunQueue:
    """Any process may use it at any time. Each change is one file written whole, under one lock."""

    def __init__(self, federation: Path) -> None:
        self.federation = federation
        self.folder = federation / "queue"
        self._server_lock, self._server_note = self.folder / "server.lock", self.folder / "server.json"
        self._ended_up_to = 0
        self._ended: dict[int, Entry] = {}

    def command(self, name: str, rest: str = "") -> str:
        """A command on this federation, for a message from which it can be copied."""
        return f"`vitalfed {name} {shlex.quote(str(self.federation))}{rest and ' '}{rest}`"

    @contextmanager
    def serving(self) -> Iterator[None]:
        """Be the federation's one standing server. The system frees the place if this process dies."""
        self.require_owner()
        make_folder(self.folder)
        with self._locked():
            lock = take_lock(
                self._server_lock,
                busy=f"{self.federation}: a server is already up for this federation. To give it a run, "
                "name a recipe and --out.",
            )
            for leftover in (self._server_note, *self.folder.glob(".*.tmp")):
                leftover.unlink(missing_ok=True)
        try:
            yield
        finally:
            lock.release()

    def is_served(self) -> bool:
        """Whether a standing server is up."""
        if not self._server_lock.exists():
            return False
        with self._locked():
            return self._is_served()

    def announce(self, **addresses: str) -> None:
        """Tell commands where the server can be reached."""
        write_json(self._server_note, {"format": _FORMAT, **addresses}, private=True)

    def announced(self) -> dict[str, Any]:
        """What `announce` was given, if it has been called yet."""
        with suppress(InputError):
            return read_json(self._server_note, newest=_FORMAT)
        return {}

    def require_owner(self) -> None:
        """Raise unless this user's private files will be open to the federation's owner."""
        if os.name == "posix" and (owner := self.federation.stat().st_uid) != os.geteuid():
            raise InputError(
                f"{self.federation}: belongs to another user, and its queue is private. Give the command "
                f"as that user, for example after sudo -u '#{owner}'."
            )

    def add(self, order: dict[str, Any]) -> tuple[Entry, bool]:
        """Queue an order, unless an open entry has its `out`. Returns the entry, and whether it is new."""
        self.require_owner()
        with self._locked():
            if earlier := self.writing_to(Path(order["out"])):
                return earlier, False
            entry = Entry(
                number=max(self._numbers(), default=0) + 1,
                kind=order["kind"],
                recipe=order["recipe"],
                out=order["out"],
                order=order,
                queued=datetime.now(UTC),
            )
            self._remove(self.feed(entry.number), self._path(entry.number, ".cancel"))
            self._write(entry)
        return entry, True

    def get(self, number: int) -> Entry:
        """An entry as it is now. One whose file is damaged has failed."""
        if not (path := self._path(number)).exists():
            raise InputError(f"{self.federation}: has no run {number}. {self.command('queue')} lists them.")
        try:
            return Entry.model_validate(read_json(path, newest=_FORMAT) | {"number": number})
        except (InputError, ValidationError) as error:
            # A file that cannot be read just now, as for lack of descriptors, is not damaged.
            if isinstance(error.__cause__, OSError):
                raise
            cause = str(error) if isinstance(error, InputError) else f"{path}: damaged."
        when = datetime.fromtimestamp(path.stat().st_mtime, UTC)
        facts: dict[str, Any] = {"kind": "unknown", "recipe": "", "out": path, "order": {}, "queued": when}
        return Entry(number=number, state="failed", code=2, error=cause, **facts)

    def latest(self, count: int = 100) -> list[Entry]:
        """The last `count` entries and any earlier ones that are open, oldest first, without their orders."""
        numbers, ended = self._numbers(), self._ended
        first = min([*numbers[-count:][:1], *(own.number for own in self.open_entries()[:1])], default=0)
        found = [
            ended.get(number) or self.get(number).model_copy(update={"order": {}})
            for number in numbers
            if number >= first
        ]
        self._ended = {own.number: own for own in found if not own.is_open}
        return found

    def open_entries(self) -> list[Entry]:
        """Those that have yet to end, in their order."""
        found: list[Entry] = []
        for number in self._numbers():
            if number > self._ended_up_to and (entry := self.get(number)).is_open:
                found.append(entry)
            elif not found:
                self._ended_up_to = max(self._ended_up_to, number)
        return found

    def writing_to(self, out: Path) -> Entry | None:
        """The open entry whose run has this folder."""
        place = os.path.realpath(out)
        return next((own for own in self.open_entries() if os.path.realpath(own.out) == place), None)

    def change(self, number: int, **fields: Any) -> Entry:
        """Change an entry, unless it has ended, and return it."""
        with self._locked():
            return self._change(number, **fields)

    def end(self, number: int, state: State, code: int, error: str = "") -> Entry:
        """Mark an entry as ended, unless it is."""
        entry = self.change(number, state=state, code=code, error=error, ended=datetime.now(UTC))
        self._remove(self._path(number, ".cancel"), self.feed(number - _FEEDS_KEPT))
        return entry

    def cancel(self, number: int) -> Entry:
        """End an entry or, if the server is at it, ask the server to."""
        self.get(number)
        self.require_owner()
        with self._locked():
            if not (entry := self.get(number)).is_open:
                raise InputError(f"Run {number} has already ended: it is marked as {entry.state}.")
            if entry.state == "running" and self._is_served():
                write_json(self._path(number, ".cancel"), {"format": _FORMAT}, private=True)
                return entry
            error = f"Run {number} was cancelled."
            return self._change(number, state="cancelled", code=1, error=error, ended=datetime.now(UTC))

    def is_to_stop(self, number: int) -> bool:
        """Whether `cancel` has asked the server to stop this run."""
        return self._path(number, ".cancel").exists()

    def feed(self, number: int) -> Path:
        """The file of a run's progress and log."""
        return self._path(number, ".feed")

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with locked(self.folder / "queue.lock"):
            yield

    def _is_served(self) -> bool:
        """Under the queue's lock, so that one who only looks is not taken for a server."""
        try:
            take_lock(self._server_lock, busy="busy").release()
        except InputError as error:
            if error.__cause__:
                raise
            return True
        return False

    def _change(self, number: int, **fields: Any) -> Entry:
        if (entry := self.get(number)).is_open:
            self._write(entry := entry.model_copy(update=fields))
        return entry

    def _write(self, entry: Entry) -> None:
        write_json(
            self._path(entry.number), {"format": _FORMAT, **entry.model_dump(mode="json")}, private=True
        )

    def _remove(self, *paths: Path) -> None:
        for path in paths:
            with suppress(OSError):
                path.unlink()

    def _numbers(self) -> list[int]:
        numbers = sorted(int(path.stem) for path in self.folder.glob("*.json") if path.stem.isdecimal())
        # If someone has deleted the last entries, their numbers will be given again.
        if max(numbers, default=0) < max([self._ended_up_to, *self._ended]):
            self._ended_up_to, self._ended = 0, {}
        return numbers

    def _path(self, number: int, suffix: str = ".json") -> Path:
        return self.folder / f"{number:06d}{suffix}"
