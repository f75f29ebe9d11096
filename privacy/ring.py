"""Numbers as integers modulo a power of two, wide enough that a sum over all sites is exact."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .randomness import SecretRandom

_WIDTHS = (16, 32, 64, 256)


@dataclass(frozen=True)
class Ring:
    """Fixed point with `fraction` binary places, modulo 2 ** `bits`.

    Up to 64 bits an element is a NumPy unsigned integer, whose overflow is the modulus. Beyond
    that it is a Python integer, which is slow but is needed only for a few statistics.

    Attributes:
        bound: The largest magnitude that one site may put in.
        aes: Whether masks are from AES-256, not ChaCha20. All in one sum must agree.
    """

    bits: int
    fraction: int
    bound: float
    aes: bool = False

    @classmethod
    def holding(cls, *, bound: float, resolution: float, sites: int, wraps_at: int | None = None) -> "Ring":
        """The narrowest ring for `sites` values within `bound`. At `resolution` 1 they are integers.

        Args:
            wraps_at: In place of that, the ring of all signed integers with this many bits.

        Raises:
            OverflowError: No ring is wide enough.
        """
        if wraps_at:
            return cls(wraps_at, 0, 2 ** (wraps_at - 1))
        whole = (math.ceil(bound) * sites).bit_length() + 1
        needed = math.ceil(-math.log2(resolution))
        for bits in _WIDTHS:
            if whole + needed <= bits:
                return cls(bits, bits - whole if needed else 0, math.ceil(bound))
        raise OverflowError(f"a sum of {sites} values up to {bound:g} does not fit {_WIDTHS[-1]} bits")

    @property
    def _wide(self) -> bool:
        return self.bits > 64

    @cached_property
    def _unsigned(self) -> np.dtype:
        return np.dtype(f"<u{self.bits // 8}")

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Turn (n,) numbers into elements.

        Raises:
            OverflowError: A value is beyond the bound, or is not a whole number where it has to be.
        """
        if len(values) and not -self.bound <= float(values.min()) <= float(values.max()) <= self.bound:
            raise OverflowError("a value is beyond the bound that was agreed for the sum")
        if self.fraction:
            values = np.rint(np.ldexp(values.astype(np.float64), self.fraction))
        elif values.dtype.kind == "f" and (values % 1).any():
            raise OverflowError("a count is not a whole number")
        if self._wide:
            return np.array([int(value) for value in values], object)
        return values.astype(f"<i{self.bits // 8}").view(self._unsigned)

    def decode(self, elements: np.ndarray) -> np.ndarray:
        """The inverse of `encode`, for a sum too: int64 with no `fraction`, else float64."""
        if self._wide:
            half = 1 << (self.bits - 1)
            signed = (elements + half) % (2 * half) - half
        else:
            signed = elements.view(f"<i{self.bits // 8}")
        return (
            np.ldexp(signed.astype(np.float64), -self.fraction) if self.fraction else signed.astype(np.int64)
        )

    def mask(self, key: bytes, length: int) -> np.ndarray:
        """(length,) uniform elements, from a stream cipher under all 32 bytes of `key`."""
        return self.unpack(SecretRandom(key, aes=self.aes).octets(length * self.bits // 8))

    def pack(self, elements: np.ndarray) -> np.ndarray:
        """Elements as an array of bytes."""
        if not self._wide:
            return elements.view(np.uint8)
        data = b"".join((value % (1 << self.bits)).to_bytes(self.bits // 8, "little") for value in elements)
        return np.frombuffer(data, np.uint8)

    def unpack(self, octets: np.ndarray) -> np.ndarray:
        """The inverse of `pack`."""
        if not self._wide:
            return octets.view(self._unsigned)
        return np.array(
            [int.from_bytes(row.tobytes(), "little") for row in octets.reshape(-1, self.bits // 8)], object
        )
