"""Random streams that depend on what they are for, not on the order in which they are asked for."""

import hashlib
import json

import numpy as np


def derive_seed(seed: int, *purpose: str | int) -> int:
    """Return a 63-bit seed that is the same on every machine for one seed and purpose."""
    digest = hashlib.sha256(json.dumps([seed, *purpose]).encode()).digest()
    return int.from_bytes(digest[:8]) >> 1


def generator(seed: int, *purpose: str | int) -> np.random.Generator:
    """Return a generator for one purpose. It is predictable, so never use it for keys or DP noise."""
    return np.random.default_rng(derive_seed(seed, *purpose))
