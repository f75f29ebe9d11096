"""Embeddings on a site's disk, found by the content of their windows."""

import contextlib
import hashlib
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ...common.files import read_arrays, write_arrays

_FORMAT = 1
_KEY_BYTES = 16


def window_key(window: np.ndarray) -> bytes:
    """What a window's embedding is stored under."""
    return hashlib.sha256(window.astype("<f4").tobytes()).digest()[:_KEY_BYTES]


class EmbeddingCache:
    """The embeddings of one signature. Files are added and never changed, so processes can share them."""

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
                found |= {key: row.copy() for key, row in self._read(path).items() if key in keys}
            except Exception:  # a damaged archive fails in many ways, and all have the same mend
                with contextlib.suppress(OSError):
                    path.unlink()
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
