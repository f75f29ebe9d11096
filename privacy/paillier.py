"""Paillier encryption, made fast for many small plaintexts under one key.

Ciphertexts are the textbook's, `(1 + m n) r^n mod n^2`. The randomiser `r^n` is a power of one fixed
random n-th residue (Damgard, Jurik and Nielsen 2010), with a 256-bit exponent, read from a table. That
adds one assumption: that such short exponents cannot be told from long ones, for which the best known
attack takes 2^128 steps, more than factoring a 2048-bit modulus does.
"""

import os
import secrets
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import gmpy2
from cryptography.hazmat.primitives.asymmetric import rsa
from gmpy2 import mpz

from ..common.cores import usable_cores

_EXPONENT_BYTES = 32


def _powers(bases: Sequence[mpz], exponent: int | mpz, modulus: mpz) -> list[mpz]:
    """Each base to one power, on all cores: gmpy2 lets other threads run meanwhile."""
    size = max(-(-len(bases) // usable_cores()), 1)
    parts = [bases[start : start + size] for start in range(0, len(bases), size)]
    with ThreadPoolExecutor(max(len(parts), 1)) as pool:
        return [
            power
            for part in pool.map(lambda own: gmpy2.powmod_base_list(own, exponent, modulus), parts)
            for power in part
        ]


class _FixedBase:
    """Powers of one base, at one multiplication for each byte of the exponent."""

    def __init__(self, base: mpz, modulus: mpz) -> None:
        self._modulus, self._table = modulus, []
        for _ in range(_EXPONENT_BYTES):
            row = [mpz(1)]
            for _ in range(256):
                row.append(row[-1] * base % modulus)
            self._table.append(row)
            base = row[256]

    def power(self, exponent: bytes) -> mpz:
        result = mpz(1)
        for row, digit in zip(self._table, exponent, strict=True):
            result = result * row[digit] % self._modulus
        return result


class PublicKey:
    """What a host has: it can add ciphertexts, by multiplying them modulo `square`, and pack them."""

    def __init__(self, n: int | mpz) -> None:
        self.n = mpz(n)
        self.square = self.n**2
        self.ciphertext_bytes = 2 * -(-self.n.bit_length() // 8)
        self._randomiser: _FixedBase | None = None

    def residue(self) -> mpz:
        """A random n-th residue, as the fixed base of randomisers."""
        return gmpy2.powmod(-(mpz(secrets.randbelow(int(self.n))) ** 2) % self.n, self.n, self.square)

    def slots(self, bits: int) -> int:
        """How many signed numbers of `bits` fit one plaintext."""
        return (self.n.bit_length() - 2) // bits

    def pack(self, ciphertexts: Sequence[mpz], bits: int) -> list[mpz]:
        """Put `slots(bits)` plaintexts into each ciphertext, so that one decryption gives them all.

        Each result is randomised afresh, or the key's holder could recognise what it was made of.
        """
        count = -(-len(ciphertexts) // self.slots(bits))
        packed = [mpz(1)] * count
        for start in reversed(range(0, len(ciphertexts), count or 1)):
            packed = _powers(packed, 1 << bits, self.square)
            for place, ciphertext in enumerate(ciphertexts[start : start + count]):
                packed[place] = packed[place] * ciphertext % self.square
        self._randomiser = self._randomiser or _FixedBase(self.residue(), self.square)
        return [own * self._randomiser.power(os.urandom(_EXPONENT_BYTES)) % self.square for own in packed]

    def to_bytes(self, ciphertexts: Sequence[mpz]) -> bytes:
        """Ciphertexts end to end, for the wire."""
        return b"".join(own.to_bytes(self.ciphertext_bytes) for own in ciphertexts)

    def from_bytes(self, data: bytes) -> list[mpz]:
        """The inverse of `to_bytes`."""
        size = self.ciphertext_bytes
        return [mpz.from_bytes(data[start : start + size]) for start in range(0, len(data), size)]


class PrivateKey:
    """A fresh key. It works modulo the squares of its two primes, which is about four times as fast."""

    def __init__(self, bits: int) -> None:
        numbers = rsa.generate_private_key(65537, bits).private_numbers()
        self.p, self.q = mpz(numbers.p), mpz(numbers.q)
        self.public = PublicKey(self.p * self.q)
        self._squares = self.p**2, self.q**2
        base = self.public.residue()
        self._randomisers = [_FixedBase(base % square, square) for square in self._squares]
        self._square_inverse, self._inverse = gmpy2.invert(*self._squares), gmpy2.invert(self.p, self.q)

    def encrypt(self, plaintexts: Sequence[int]) -> list[mpz]:
        """Encrypt signed integers."""
        (low, high), n, ciphertexts = self._squares, self.public.n, []
        for plaintext in plaintexts:
            exponent, message = os.urandom(_EXPONENT_BYTES), 1 + plaintext * n
            first, second = (randomiser.power(exponent) * message for randomiser in self._randomisers)
            first %= low
            ciphertexts.append(first + (second - first) * self._square_inverse % high * low)
        return ciphertexts

    def decrypt(self, ciphertexts: Sequence[mpz]) -> list[int]:
        """The signed plaintexts."""
        p, q, n = self.p, self.q, self.public.n
        halves = []
        for prime, other, square in ((p, q, self._squares[0]), (q, p, self._squares[1])):
            factor = gmpy2.invert(-other, prime)
            halves.append(
                [(power - 1) // prime * factor % prime for power in _powers(ciphertexts, prime - 1, square)]
            )
        wholes = (
            first + (second - first) * self._inverse % q * p for first, second in zip(*halves, strict=True)
        )
        return [int(whole - n if whole > n // 2 else whole) for whole in wholes]

    def unpack(self, packed: Sequence[mpz], bits: int, count: int) -> list[int]:
        """The `count` signed plaintexts that `PublicKey.pack` was given."""
        rests, half = self.decrypt(packed), 1 << (bits - 1)
        plaintexts: list[int] = []
        while len(plaintexts) < count:
            lowest = [(rest + half) % (2 * half) - half for rest in rests]
            rests = [(rest - low) >> bits for rest, low in zip(rests, lowest, strict=True)]
            plaintexts += lowest
        return plaintexts[:count]
