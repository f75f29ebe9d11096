"""Exact draws from the discrete Gaussian, by the rejection sampler of Canonne, Kamath and Steinke (2020).

It uses whole numbers only, so no rounding bends the distribution.
"""

from collections.abc import Iterator

import numpy as np

from .randomness import SecretRandom

_WORD = 1 << 64
_BATCH = 1024


def discrete_gaussian(random: SecretRandom, deviation: int, count: int) -> np.ndarray:
    """(count,) integers, each k with a chance in proportion to exp(-k^2 / (2 deviation^2))."""
    if not 1 <= deviation <= 1 << 24:
        raise ValueError("the deviation must be from 1 to 2 ** 24")
    dice = _Dice(random)
    return np.array([dice.gaussian(deviation) for _ in range(count)], np.int64)


def _words(random: SecretRandom) -> Iterator[int]:
    while True:
        yield from random.words(_BATCH).tolist()


class _Dice:
    def __init__(self, random: SecretRandom) -> None:
        self._words = _words(random)

    def gaussian(self, deviation: int) -> int:
        while True:
            value = self._laplace(deviation)
            if self._decays((abs(value) - deviation) ** 2, 2 * deviation**2):
                return value

    def _laplace(self, scale: int) -> int:
        """k with a chance in proportion to exp(-|k| / scale)."""
        while True:
            negative, size = divmod(self._below(2 * scale), scale)
            if not self._decays(size, scale):
                continue
            while self._decays(1, 1):
                size += scale
            if size or not negative:
                return -size if negative else size

    def _decays(self, above: int, below: int) -> bool:
        """True with the chance exp(-above / below)."""
        while above > below:
            if not self._decays(1, 1):
                return False
            above -= below
        throws = 1
        while self._below(below * throws) < above:
            throws += 1
        return throws % 2 == 1

    def _below(self, limit: int) -> int:
        """Uniform, from 0."""
        fair = _WORD - _WORD % limit
        while (word := next(self._words)) >= fair:
            pass
        return word % limit
