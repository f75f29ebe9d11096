"""Stored files: written whole or not at all, versioned, and never pickled."""

import hashlib
import io
import json
import os
import secrets
import sys
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from .errors import InputError

Arrays = dict[str, np.ndarray]

_HEADER = "__header__"


def write_atomic(path: Path, data: bytes, *, private: bool = False) -> None:
    """Replace `path` with `data`; a crash or a full disk leaves the earlier file whole.

    A private file has mode 0600 from the moment it exists.
    """
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if private else 0o666)
        try:
            with os.fdopen(descriptor, "wb") as stream:
                stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(path)
        except BaseException:
            draft.unlink(missing_ok=True)
            raise
        _sync_folder(path.parent)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}.") from error


def _sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def append_line(path: Path, line: str) -> None:
    """Add a line to a private file. It is on the disk when this returns."""
    try:
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600), "ab") as stream:
            stream.write(f"{line}\n".encode())
            stream.flush()
            os.fsync(stream.fileno())
        _sync_folder(path.parent)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}.") from error


def make_folder(path: Path, *, private: bool = True) -> None:
    """Create a folder, unless it exists."""
    try:
        if not path.is_dir():
            path.mkdir(parents=True, exist_ok=True, mode=0o700 if private else 0o777)
    except OSError as error:
        raise InputError(f"{path}: cannot be created: {error.strerror}.") from error


def require_empty_folder(path: Path) -> None:
    """Raise unless there is an empty folder at `path`, or nothing."""
    try:
        if path.exists() and (not path.is_dir() or any(path.iterdir())):
            raise InputError(f"{path}: already exists and is not an empty folder. Choose another name.")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error


def make_empty_folder(path: Path, *, private: bool = False) -> None:
    """Create a folder, or accept an empty one. One that holds anything is refused."""
    require_empty_folder(path)
    make_folder(path, private=private)


def take_lock(path: Path, *, busy: str | None = None) -> FileLock:
    """Lock a file against other processes; the system frees it if this one dies.

    Args:
        busy: Raise this message if another has the lock, rather than wait for it.
    """
    lock = FileLock(path, timeout=0 if busy else -1, thread_local=False, mode=0o600)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(busy) from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}.") from error
    return lock


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock of `take_lock` while a block runs.

    Where it can, it asks the system directly, which costs far less, and wakes as soon as its turn comes.
    """
    with ExitStack() as stack:
        if not _flock(path, stack):
            stack.callback(take_lock(path).release)
        yield


def _flock(path: Path, stack: ExitStack) -> bool:
    """False if it must be left to `take_lock`, which copes with other systems and explains a failure."""
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            stack.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)
            # Some releases of filelock delete the file as they let go of it.
            if os.fstat(descriptor).st_nlink:
                return True
        stack.close()
    return False


def read_bytes(path: Path) -> bytes:
    """Read a file, or say why it cannot be read."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error


def check_format(path: Path, content: Any, *, newest: int) -> dict[str, Any]:
    """Return `content` if it is a mapping in a format version that this release can open."""
    version = content.get("format") if isinstance(content, dict) else None
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path}: not a vitalfed file: it has no format version.")
    if version > newest:
        raise InputError(f"{path}: format {version} is newer than this release reads. Upgrade vitalfed.")
    return dict(content)


def write_json(path: Path, content: Mapping[str, Any], *, private: bool = False) -> None:
    """Store a mapping, which carries its own `format`, as JSON."""
    write_atomic(path, (json.dumps(content, indent=2, allow_nan=False) + "\n").encode(), private=private)


def read_json(path: Path, *, newest: int) -> dict[str, Any]:
    """Open what `write_json` stored."""
    try:
        content = json.loads(read_bytes(path))
    except ValueError as error:
        raise InputError(f"{path}: damaged, or not a vitalfed file: it is not valid JSON.") from error
    return check_format(path, content, newest=newest)


def write_arrays(path: Path, header: Mapping[str, Any], arrays: Arrays, *, private: bool = False) -> None:
    """Store arrays and a JSON header, which carries its own `format`, as one `.npz` file."""
    buffer = io.BytesIO()
    content: dict[str, Any] = {_HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays}
    np.savez(buffer, allow_pickle=False, **content)
    write_atomic(path, buffer.getvalue(), private=private)


def read_arrays(path: Path, *, newest: int) -> tuple[dict[str, Any], Arrays]:
    """Open what `write_arrays` stored."""
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(read_bytes(path)), allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        header = json.loads(arrays.pop(_HEADER).tobytes())
    except (ValueError, KeyError, EOFError, OSError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: damaged, or not a vitalfed array file.") from error
    return check_format(path, header, newest=newest), arrays


def cache_folder() -> Path:
    """Where downloads are kept: `$XDG_CACHE_HOME/vitalfed`, by default under `~/.cache`."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "vitalfed"


def states_folder() -> Path:
    """Where agents keep their state unless told: `$XDG_STATE_HOME/vitalfed`, or under `~/.local/state`."""
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "vitalfed"


def default_state(data: Path) -> Path:
    """The state folder of a data path, so that all runs on that data share one ledger."""
    place = data.resolve()
    return states_folder() / f"{place.name[:40]}-{hashlib.sha256(os.fsencode(place)).hexdigest()[:12]}"
