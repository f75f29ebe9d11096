"""The site's record of all the privacy it has spent: one line of JSON for each release."""

import json
import os
from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

from filelock import FileLock
from pydantic import BaseModel, Field, ValidationError

from ..common.errors import InputError
from ..common.files import append_line, check_format, make_folder, read_bytes, take_lock
from .accounting import Charge
from .noise_shares import Sharing

_FORMAT = 1
_FILE = "ledger.jsonl"
# Runs without differential privacy need no lock, so they have a file of their own.
_UNPROTECTED_FILE = "unprotected.jsonl"


class Entry(BaseModel):
    """One release. `charge` is None for a run without differential privacy.

    Attributes:
        released: The noisy values, where the site needs them again after a restart.
        names: The names that passed a noisy threshold, kept for the same reason.
        shared: What the site counted on, if it added only its share of the noise.
    """

    format: int = _FORMAT
    time: str = Field(default_factory=lambda: datetime.now(UTC).isoformat(timespec="seconds"))
    run: str
    recipe: str
    purpose: str
    charge: Charge | None = None
    released: list[float] | None = None
    names: list[str] | None = None
    shared: Sharing | None = None


class Ledger:
    """The entries of a state folder or, with None, of a simulated site that keeps them in memory."""

    def __init__(self, state: Path | None) -> None:
        self._state = state
        self._lock: FileLock | None = None
        self.entries: list[Entry] = []

    @property
    def state(self) -> Path | None:
        """The folder that holds it."""
        return self._state

    def open(self) -> None:
        """Take the ledger for this process alone, and read it. The system frees the lock if it dies."""
        if self._state is None or self._lock:
            return
        make_folder(self._state)
        busy = (
            f"{self._state}: another agent is using this state folder. Stop it, or if the two have "
            "different data, give each its own --state."
        )
        lock = take_lock(self._state / "ledger.lock", busy=busy)
        path = self._state / _FILE
        try:
            self.entries = _read(path)
            if path.exists():
                os.truncate(path, read_bytes(path).rfind(b"\n") + 1)
        except BaseException:
            lock.release()
            raise
        self._lock = lock

    def current(self) -> list[Entry]:
        """The entries, read again if the ledger has been closed meanwhile."""
        self.open()
        return self.entries

    def close(self) -> None:
        """Let another process have the ledger."""
        if self._lock:
            self._lock.release()
            self._lock = None

    def add(self, entry: Entry) -> None:
        """Record a release. It is on the disk when this returns, and must not be made if this raises."""
        self.open()
        if self._state:
            try:
                append_line(self._state / _FILE, entry.model_dump_json(exclude_none=True))
            except InputError:
                self.close()
                raise
        self.entries.append(entry)

    def note_unprotected(self, *, run: str, recipe: str) -> None:
        """Record that the site takes part in a run without differential privacy."""
        if self._state:
            make_folder(self._state)
            entry = Entry(run=run, recipe=recipe, purpose="no differential privacy")
            append_line(self._state / _UNPROTECTED_FILE, entry.model_dump_json(exclude_none=True))


def read_entries(state: Path) -> list[Entry]:
    """All of a state folder's entries in order of time, without taking the lock."""
    return sorted([*_read(state / _FILE), *_read(state / _UNPROTECTED_FILE)], key=lambda entry: entry.time)


def charges_of(entries: Iterable[Entry]) -> list[Charge]:
    """The entries' charges, with like ones added up."""
    steps: Counter[tuple[str, float, float, float | None]] = Counter()
    for entry in entries:
        if charge := entry.charge:
            steps[charge.unit, charge.noise, charge.sample_rate, charge.delta] += charge.steps
    return [
        Charge.model_validate(
            {"unit": unit, "noise": noise, "sample_rate": rate, "steps": count, "delta": delta}
        )
        for (unit, noise, rate, delta), count in steps.items()
    ]


def sharing_of(entries: Iterable[Entry]) -> Sharing | None:
    """The most that any of the entries has counted on; None if all their noise was the site's own."""
    if not (shared := [entry.shared for entry in entries if entry.shared]):
        return None
    return Sharing(sites=max(own.sites for own in shared), colluders=min(own.colluders for own in shared))


def _read(path: Path) -> list[Entry]:
    """A last line with no end was cut off while it was written, so nothing was released for it."""
    entries = []
    for number, line in enumerate(read_bytes(path).split(b"\n")[:-1] if path.exists() else [], 1):
        try:
            entries.append(Entry.model_validate(check_format(path, json.loads(line), newest=_FORMAT)))
        except (ValueError, ValidationError) as error:
            raise InputError(
                f"{path}: line {number} is damaged, so the spending is not known. Restore the file from a "
                "backup; deleting it would forget what was spent."
            ) from error
    return entries
