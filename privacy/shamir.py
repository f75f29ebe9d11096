"""Shamir's secret sharing of 32-byte keys."""

import secrets
from collections.abc import Mapping
from functools import lru_cache

SHARE_BYTES = 33
# The first prime above 2 ** 256, so that every key is an element of the field.
PRIME = 2**256 + 297


def split(secret: bytes, holders: list[int], threshold: int) -> dict[int, bytes]:
    """A share for each holder, numbered from 0. Any `threshold` of them give the secret; fewer, nothing."""
    # One draw from the operating system, whose digits to the base of the prime are each uniform.
    digits, coefficients = secrets.randbelow(PRIME ** (threshold - 1)), [int.from_bytes(secret)]
    for _ in range(threshold - 1):
        digits, digit = divmod(digits, PRIME)
        coefficients.insert(0, digit)
    shares = {}
    for holder in holders:
        value = 0
        for coefficient in coefficients:
            value = value * (holder + 1) + coefficient
        shares[holder] = (value % PRIME).to_bytes(SHARE_BYTES)
    return shares


def combine(shares: Mapping[int, bytes]) -> bytes:
    """The secret, from at least the threshold's number of shares."""
    weights = _lagrange(tuple(shares))
    total = sum(
        weight * int.from_bytes(share) for weight, share in zip(weights, shares.values(), strict=True)
    )
    return (total % PRIME % 2**256).to_bytes(32)


@lru_cache(maxsize=4096)
def _lagrange(holders: tuple[int, ...]) -> list[int]:
    weights = []
    for own in holders:
        above = below = 1
        for other in holders:
            if other != own:
                above, below = above * (other + 1), below * (other - own)
        weights.append(above * pow(below, -1, PRIME) % PRIME)
    return weights
