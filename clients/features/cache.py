"""Embeddings on a site's disk, found by the content of their windows."""

import contextlib
import hashlib
import os
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ...common.files import read_arrays, write_arrays

_FORMAT = 1
_KEY_BYTES = 16
_NAME = "[0-9a-f]" * 16
# Over all signatures. It holds some 200,000 windows under MobileNetV2.
MOST_BYTES = 2**30


def window_key(window: np.ndarray) -> bytes:
    """What a window's embedding is stored under."""
    return hashlib.sha256(window.astype("<f4").tobytes()).digest()[:_KEY_BYTES]


class EmbeddingCache:
    """The embeddings of one signature. Files are added and never changed, so processes can share them.

    Beyond `MOST_BYTES` under one root, the files that were used longest ago are removed.
    """

    def __init__(self, root: Path, signature: str) -> None:
        self._signature = signature
        self._folder = root / hashlib.sha256(f"{_FORMAT} {signature}".encode()).hexdigest()[:16]

    def find(self, keys: Collection[bytes]) -> dict[bytes, np.ndarray]:
        """The stored rows among `keys`. A damaged file is removed."""
        found: dict[bytes, np.ndarray] = {}
        for path in sorted(self._folder.glob("*.npz")):
            if len(found) == len(keys):
                break
            try:
                own = {key: row.copy() for key, row in self._read(path).items() if key in keys}
            except Exception:  # a damaged archive fails in many ways, and all have the same mend
                with contextlib.suppress(OSError):
                    path.unlink()
                continue
            if own:
                found |= own
                with contextlib.suppress(OSError):
                    os.utime(path)
        self._prune()
        return found

    def _read(self, path: Path) -> dict[bytes, np.ndarray]:
        header, arrays = read_arrays(path, newest=_FORMAT)
        if header["signature"] != self._signature:
            raise InputError(f"{path}: holds embeddings of other settings.")
        return dict(zip(map(bytes, arrays["keys"]), arrays["rows"], strict=True))

    def add(self, rows: Mapping[bytes, np.ndarray]) -> None:
        """Store rows in one new file that only this user can read."""
        try:
            self._folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._folder.mkdir(mode=0o700, exist_ok=True)
        except OSError as error:
            raise InputError(f"{self._folder}: cannot be created: {error.strerror}.") from error
        keys = b"".join(rows)
        write_arrays(
            self._folder / f"{hashlib.sha256(keys).hexdigest()[:16]}.npz",
            {"format": _FORMAT, "signature": self._signature},
            {
                "keys": np.frombuffer(keys, np.uint8).reshape(-1, _KEY_BYTES),
                "rows": np.stack([*rows.values()]),
            },
            private=True,
        )
        self._prune()

    def _prune(self) -> None:
        files = []
        for path in self._folder.parent.glob(f"{_NAME}/{_NAME}.npz"):
            with contextlib.suppress(OSError):  # another process may prune too
                status = path.stat()
                files.append((status.st_mtime_ns, status.st_size, path))
        total = 0
        for _, size, path in sorted(files, reverse=True):
            if (total := total + size) > MOST_BYTES:
                with contextlib.suppress(OSError):
                    path.unlink()
