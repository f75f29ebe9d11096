"""Private set intersection by Diffie-Hellman on Curve25519, between parties that are honest but curious.

Each party multiplies hashed ids by a secret of its own. Multiplying by both secrets gives the same
point in either order, so equal ids match, and an id under one secret alone says nothing.
"""

import hashlib
from collections.abc import Iterable
from itertools import count

import gmpy2
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

POINT_BYTES = 32

_FIELD = 2**255 - 19


class Blinder:
    """One party's secret, for one intersection."""

    def __init__(self) -> None:
        self._key = X25519PrivateKey.generate()

    def blind(self, ids: Iterable[str]) -> list[bytes]:
        """One's own ids under this secret."""
        return self.again(map(_point, ids))

    def again(self, points: Iterable[bytes]) -> list[bytes]:
        """The other party's points under this secret too."""
        return [self._key.exchange(X25519PublicKey.from_public_bytes(point)) for point in points]


def points_of(data: bytes) -> list[bytes]:
    """Points that stand end to end."""
    return [data[start : start + POINT_BYTES] for start in range(0, len(data) - POINT_BYTES + 1, POINT_BYTES)]


def _point(text: str) -> bytes:
    """Hash until the point is on the curve. One on its twist would stay there, and show a bit of the id."""
    digests = (
        hashlib.sha512(b"vitalfed id %d " % n + text.encode(errors="replace")).digest() for n in count()
    )
    candidates = (int.from_bytes(digest) % _FIELD for digest in digests)
    return next(u for u in candidates if gmpy2.jacobi(u**3 + 486662 * u**2 + u, _FIELD) == 1).to_bytes(
        32, "little"
    )
