"""Random numbers that nobody else can predict: a stream cipher under a full-length key."""

import hashlib
import os
import sys
from functools import cache
from pathlib import Path

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

_ZEROS = memoryview(bytes(1 << 16))
_BLOCK = 16
_FROM_ZERO = modes.CTR(bytes(_BLOCK))


@cache
def has_fast_aes() -> bool:
    """Whether the processor has instructions for AES, which then outruns ChaCha20. A Pi 4 has none."""
    try:
        with Path("/proc/cpuinfo").open("rb") as file:
            return b"aes" in file.read(8192).split()
    except OSError:
        return sys.platform in ("darwin", "win32")


class SecretRandom:
    """ChaCha20's key stream, as numbers.

    Args:
        key: 32 bytes; by default from the operating system.
        aes: Take the stream of AES-256 in counter mode instead.
    """

    def __init__(self, key: bytes | None = None, *, aes: bool = False) -> None:
        key = key or os.urandom(32)
        if aes:
            self._stream = Cipher(algorithms.AES256(key), _FROM_ZERO).encryptor()
        else:
            self._stream = Cipher(algorithms.ChaCha20(key, bytes(16)), None).encryptor()

    @classmethod
    def repeatable(cls, seed: int) -> "SecretRandom":
        """For simulations only: whoever knows the seed can subtract the noise."""
        return cls(hashlib.sha256(str(seed).encode()).digest())

    def octets(self, count: int) -> np.ndarray:
        """(count,) uniform bytes."""
        # Some releases of `cryptography` want room for one more block.
        out = np.empty(count + _BLOCK, np.uint8)
        for start in range(0, count, len(_ZEROS)):
            self._stream.update_into(_ZEROS[: count - start], out.data[start:])
        return out[:count]

    def words(self, count: int) -> np.ndarray:
        """(count,) uniform 64-bit integers."""
        return self.octets(8 * count).view("<u8")

    def uniform(self, count: int) -> np.ndarray:
        """(count,) strictly between 0 and 1."""
        return ((self.words(count) >> np.uint64(12)) + 0.5) * 2.0**-52

    def normal(self, count: int) -> np.ndarray:
        """(count,) standard normal.

        Each is made of four draws, as in Opacus's secure mode, because the gaps between the
        floating-point values that one draw can take would give it away.
        """
        from scipy.special import ndtri

        return sum((ndtri(self.uniform(count)) for _ in range(4)), np.zeros(count)) / 2
