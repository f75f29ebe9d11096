"""A federation's list of the invitations and certificates it has issued. Only those on it are let in.

In format 1, `federation.json` holds the list. In format 2 it holds only the address, and the list is in
`members.sqlite`. A folder in format 1 is read as it is, and moves to format 2 at its first change.
"""

import sqlite3
import threading
import weakref
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from pydantic import BaseModel, Field, ValidationError

from ...common.errors import InputError
from ...common.files import locked, read_json, write_json
from . import member_store
from .member_store import STORE, Rows, explained, moment
from .member_store import Credential as Credential

_FORMAT = 2
INDEX = "federation.json"


class Index(BaseModel):
    """The coordinator's address and the whole list."""

    server: str
    credentials: list[Credential] = Field(default_factory=list, alias="invitations")


@dataclass(frozen=True)
class _Roll:
    """Who is let in, until the list changes or the first of them expires."""

    sites: list[str]
    serials: frozenset[str]
    until: str


class _View:
    """A connection for reading, and what is known from it until another connection changes the list."""

    def __init__(self, base: sqlite3.Connection, stamp: tuple[int, ...], *, stored: bool) -> None:
        self.rows, self.stamp, self.stored = Rows(base), stamp, stored
        self.close = weakref.finalize(self, base.close)
        self._base, self._version = base, None
        self._roll: _Roll | None = None
        self._credentials: dict[str, Credential] | None = None

    def credentials(self) -> dict[str, Credential]:
        self._forget_if_changed()
        if self._credentials is None:
            self._credentials = {own.serial: own for own in self.rows.every()}
        return self._credentials

    def roll(self) -> _Roll:
        self._forget_if_changed()
        if self._roll is None or self._roll.until <= moment(datetime.now(UTC)):
            good = self.rows.good()
            self._roll = _Roll(
                sites=sorted({site for site, *_ in good}),
                serials=frozenset(serial for _, serial, invitation, _ in good if not invitation),
                until=min((expires for *_, expires in good), default="9999"),
            )
        return self._roll

    def _forget_if_changed(self) -> None:
        if (version := self._base.execute("PRAGMA data_version").fetchall()[0][0]) != self._version:
            self._version, self._roll, self._credentials = version, None, None


class Members:
    """Sees every change at once, whichever thread or process made it."""

    def __init__(self, folder: Path) -> None:
        self._path, self._store = folder / INDEX, folder / STORE
        self._view: _View | None = None
        self._viewing, self._changing = threading.Lock(), threading.Lock()

    def server(self) -> str:
        """The coordinator's `HOST:PORT`."""
        return self._index()[0].server

    def read(self) -> Index:
        """The list as it is now."""
        with self._reading() as view:
            return Index(server=self.server(), invitations=view.rows.every())

    def write(self, index: Index) -> None:
        """Replace the list."""
        if not self._path.exists() and not self._store.exists():
            self._make_store(index)
        with self.transaction() as rows:
            rows.replace(index.credentials)
        if index.server != self.server():
            write_json(self._path, {"format": _FORMAT, "server": index.server})

    @contextmanager
    def transaction(self) -> Iterator[Rows]:
        """Look up and change single credentials while nobody else can. All changes are kept, or none."""
        with self._changing:
            if not self._index()[1]:
                self._migrate()
            with explained(self._store, "written"), closing(member_store.connect(self._store)) as base:
                member_store.begin(base)
                yield Rows(base)
                # Readers in this process then wait for one commit, rather than poll for a gap in many.
                with self._viewing:
                    base.commit()

    @contextmanager
    def changing(self) -> Iterator[list[Credential]]:
        """All credentials, to be changed in place while no other process can. `transaction` costs less."""
        with self.transaction() as rows:
            credentials = rows.every()
            yield credentials
            rows.replace(credentials)

    def credentials(self) -> dict[str, Credential]:
        """All of them by serial number, oldest first."""
        with self._reading() as view:
            return view.credentials()

    def of_site(self, site: str) -> list[Credential]:
        """All that one site has had, oldest first."""
        with self._reading() as view:
            return view.rows.of_site(site)

    def sites(self) -> list[str]:
        """The names of the sites with a good certificate or invitation, in order."""
        with self._reading() as view:
            return list(view.roll().sites)

    def refusal(self, serial: str, *, invitations: bool = False) -> str | None:
        """Why this certificate may not take part in a run; None if it may, or is one of the `invitations`."""
        with self._reading() as view:
            own = view.rows.get(serial)
        if own is None:
            return "its kit is not on the federation's list"
        unused = own.invitation and not invitations
        return own.fault() or ("it must first exchange its invitation" if unused else None)

    def refusals(self, serials: Iterable[str]) -> dict[str, str]:
        """The `refusal` of each that has one. It reads no row unless something has changed or expired."""
        with self._reading() as view:
            good = view.roll().serials
        return {serial: reason for serial in set(serials) - good if (reason := self.refusal(serial))}

    @contextmanager
    def _reading(self) -> Iterator[_View]:
        with self._viewing:
            try:
                with explained(self._store, "read"):
                    if self._view is None or self._view.stamp != self._stamp(stored=self._view.stored):
                        self._close_view()
                        self._view = self._open_view()
                    yield self._view
            except InputError:
                self._close_view()
                raise

    def _close_view(self) -> None:
        if view := self._view:
            self._view = None
            view.close()

    def _stamp(self, *, stored: bool) -> tuple[int, ...]:
        """Changes when a file is replaced, as by a migration or from a backup."""
        try:
            found = [path.stat() for path in (self._path, self._store)[: 1 + stored]]
        except OSError as error:
            mend = " Restore it from a backup." * isinstance(error, FileNotFoundError)
            raise InputError(f"{error.filename}: cannot be read: {error.strerror}.{mend}") from error
        return tuple(part for own in found for part in (own.st_ino, own.st_mtime_ns, own.st_size))

    def _open_view(self) -> _View:
        stamp = self._stamp(stored=False)
        index, stored = self._index()
        if stored:
            stamp = self._stamp(stored=True)
            return _View(member_store.connect(self._store), stamp, stored=True)
        base = member_store.connect(None)
        member_store.fill(base, index.credentials)
        return _View(base, stamp, stored=False)

    def _index(self) -> tuple[Index, bool]:
        """The content of `federation.json`, and whether the list is in the store."""
        content = read_json(self._path, newest=_FORMAT)
        # Read twice, since another process may have migrated the folder meanwhile.
        if content["format"] == 1 and member_store.is_used(self._store):
            content = read_json(self._path, newest=_FORMAT)
            if content["format"] == 1:
                raise InputError(
                    f"{self._path}: is older than {STORE} beside it, and may list sites that have since been "
                    f'revoked. To use the newer list, set "format" to 2 in it; for the older, delete {STORE}.'
                )
        try:
            return Index.model_validate(content), content["format"] > 1
        except ValidationError as error:
            raise InputError(f"{self._path}: damaged. Restore it from a backup.") from error

    def _migrate(self) -> None:
        # Releases that write format 1 take the same lock.
        with locked(self._path.with_suffix(".lock")):
            index, stored = self._index()
            if not stored:
                self._make_store(index)

    def _make_store(self, index: Index) -> None:
        """The store counts only once `federation.json` says so, which also stops older releases."""
        member_store.create(self._store, index.credentials)
        write_json(self._path, {"format": _FORMAT, "server": index.server})
