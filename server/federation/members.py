"""A federation's list of the invitations and certificates it has issued. Only those on it are let in."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from pydantic import AwareDatetime, BaseModel, Field, ValidationError
from pydantic_core import to_json

from ...common.errors import InputError
from ...common.files import locked, read_json, write_atomic

_FORMAT = 1
INDEX = "federation.json"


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


class Index(BaseModel):
    """The content of `federation.json`."""

    server: str
    credentials: list[Credential] = Field(default_factory=list, alias="invitations")


class Members:
    """Reads the list again whenever another process has changed it."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / INDEX
        self._stamp: tuple[int, int, int] | None = None
        self._by_serial: dict[str, Credential] = {}
        self._changing = threading.Lock()

    def read(self) -> Index:
        """The list as it is now."""
        try:
            return Index.model_validate(read_json(self._path, newest=_FORMAT))
        except ValidationError as error:
            raise InputError(f"{self._path}: damaged. Restore it from a backup.") from error

    def write(self, index: Index) -> None:
        """Replace the list."""
        content = index.model_dump(mode="json", by_alias=True, exclude_defaults=True)
        write_atomic(self._path, to_json({"format": _FORMAT, **content}, indent=2) + b"\n")

    @contextmanager
    def changing(self) -> Iterator[list[Credential]]:
        """The credentials, to be changed in place while no other process can."""
        with self._changing, locked(self._path.with_suffix(".lock")):
            index = self.read()
            yield index.credentials
            self.write(index)

    def credentials(self) -> dict[str, Credential]:
        """All of them by serial number, oldest first."""
        try:
            status = self._path.stat()
        except OSError as error:
            raise InputError(f"{self._path}: cannot be read: {error.strerror}.") from error
        if (stamp := (status.st_ino, status.st_mtime_ns, status.st_size)) != self._stamp:
            self._by_serial, self._stamp = {own.serial: own for own in self.read().credentials}, stamp
        return self._by_serial

    def refusal(self, serial: str, *, invitations: bool = False) -> str | None:
        """Why this certificate may not take part in a run; None if it may, or is one of the `invitations`."""
        if (own := self.credentials().get(serial)) is None:
            return "its kit is not on the federation's list"
        unused = own.invitation and not invitations
        return own.fault() or ("it must first exchange its invitation" if unused else None)
