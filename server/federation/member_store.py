"""The SQLite file that holds a federation's members, and what its failures mean."""

import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path

from pydantic import AwareDatetime, BaseModel, ValidationError

from ...common.errors import InputError

STORE = "members.sqlite"
WAIT_SECONDS = 10.0

_SCHEMA = """
CREATE TABLE credentials (
    position INTEGER PRIMARY KEY, site TEXT NOT NULL, serial TEXT NOT NULL UNIQUE, expires TEXT NOT NULL,
    invitation INTEGER NOT NULL, "key" TEXT, revoked INTEGER NOT NULL, successor TEXT
);
CREATE INDEX by_site ON credentials (site);
"""
_FIELDS = ("site", "serial", "expires", "invitation", "key", "revoked", "successor")
_COLUMNS = ", ".join(f'"{name}"' for name in _FIELDS)
_PUT = f"""
INSERT OR REPLACE INTO credentials (position, {_COLUMNS})
VALUES ((SELECT position FROM credentials WHERE serial = :serial), :{", :".join(_FIELDS)})
"""


class Credential(BaseModel):
    """One invitation or certificate.

    Attributes:
        key: Names its public key.
        successor: The serial number of what has taken its place.
    """

    site: str
    serial: str
    expires: AwareDatetime
    invitation: bool = False
    key: str | None = None
    revoked: bool = False
    successor: str | None = None

    def fault(self) -> str | None:
        """Why it is no longer good, in words for the site."""
        if self.revoked:
            return "it has been revoked"
        if self.successor:
            used = "its invitation has already been used, or a newer one was made"
            return used if self.invitation else "its kit has been replaced by a newer one"
        if self.expires <= datetime.now(UTC):
            return f"its {'invitation' if self.invitation else 'kit'} expired on {self.expires:%Y-%m-%d}"
        return None


class Rows:
    """The credentials that one connection sees. Lists come oldest first."""

    def __init__(self, base: sqlite3.Connection) -> None:
        self._base = base

    def get(self, serial: str) -> Credential | None:
        """The one with this serial number."""
        return next(iter(self._select("WHERE serial = ?", serial)), None)

    def of_site(self, site: str) -> list[Credential]:
        """All that a site has had."""
        return self._select("WHERE site = ?", site) if site.isprintable() else []

    def every(self) -> list[Credential]:
        """All that were ever issued."""
        return self._select("")

    def good(self) -> list[tuple[str, str, int, str]]:
        """The site, serial number, invitation flag and expiry of each that has no fault."""
        query = (
            "SELECT site, serial, invitation, expires FROM credentials "
            "WHERE NOT revoked AND ifnull(successor, '') = '' AND expires > ?"
        )
        return self._base.execute(query, [moment(datetime.now(UTC))]).fetchall()

    def put(self, credentials: Iterable[Credential]) -> None:
        """Add credentials, or change those that have their serial numbers."""
        self._base.executemany(
            _PUT, (own.model_dump() | {"expires": moment(own.expires)} for own in credentials)
        )

    def replace(self, credentials: Iterable[Credential]) -> None:
        """Keep these and no others."""
        self._base.execute("DELETE FROM credentials")
        self.put(credentials)

    def _select(self, condition: str, *values: str) -> list[Credential]:
        rows = self._base.execute(f"SELECT {_COLUMNS} FROM credentials {condition} ORDER BY position", values)
        return [Credential.model_validate(dict(zip(_FIELDS, row, strict=True))) for row in rows.fetchall()]


def moment(time: datetime) -> str:
    """A time as text that sorts in order."""
    return time.astimezone(UTC).isoformat(timespec="microseconds")


def connect(path: Path | None) -> sqlite3.Connection:
    """Open a store that exists, or with no path an empty database in memory.

    It keeps SQLite's rollback journal. A write-ahead log could not be read in a read-only folder, and a
    backup of the one file would miss the latest revocations.
    """
    target = f"{path.absolute().as_uri()}?mode=rw" if path else ":memory:"
    return sqlite3.connect(
        target, timeout=WAIT_SECONDS, isolation_level=None, check_same_thread=False, uri=True
    )


def fill(base: sqlite3.Connection, credentials: Iterable[Credential]) -> None:
    """Make a store of an empty database."""
    base.executescript(f"BEGIN; {_SCHEMA}")
    Rows(base).put(credentials)
    base.commit()


def create(path: Path, credentials: Iterable[Credential]) -> None:
    """Make a store, in place of one that was never used."""
    try:
        path.with_name(f"{path.name}-journal").unlink(missing_ok=True)
        path.unlink(missing_ok=True)
        path.touch()
        # Made under sudo, it must still be writable by the service that owns the folder.
        if os.name == "posix" and os.geteuid() == 0 and (owner := path.parent.stat()).st_uid:
            os.chown(path, owner.st_uid, owner.st_gid)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}.") from error
    with explained(path, "written"), closing(connect(path)) as base:
        fill(base, credentials)


def begin(base: sqlite3.Connection) -> None:
    """Shut other writers out until the commit, which also marks the store as used."""
    # Without EXTRA, a power cut just after a commit could bring the journal back and undo a revocation.
    base.executescript("PRAGMA synchronous = EXTRA; BEGIN IMMEDIATE; PRAGMA user_version = 1")


def is_used(path: Path) -> bool:
    """Whether a store has been changed since it was made."""
    try:
        with closing(connect(path)) as base:
            return bool(base.execute("PRAGMA user_version").fetchone()[0])
    except sqlite3.Error:
        return False


@contextmanager
def explained(path: Path, verb: str) -> Iterator[None]:
    """Turn a failure to have the store `read` or `written` into an error that names the cause."""
    try:
        yield
    except (sqlite3.Error, ValidationError) as error:
        if not path.exists():
            raise InputError(f"{path}: is missing. Restore it from a backup.") from error
        causes = {
            sqlite3.SQLITE_BUSY: f"another program has kept it locked for {WAIT_SECONDS:g} s. Close that one",
            sqlite3.SQLITE_READONLY: "it or its folder is read-only for this user",
            sqlite3.SQLITE_CANTOPEN: "this user may not open it, or make files in its folder",
            sqlite3.SQLITE_FULL: "the disk is full",
            sqlite3.SQLITE_IOERR: "the disk is full or failing, or does not support locks",
        }
        cause = causes.get(getattr(error, "sqlite_errorcode", 0) & 0xFF)
        said = f"cannot be {verb}: {cause}." if cause else "damaged. Restore it from a backup."
        raise InputError(f"{path}: {said}") from error
