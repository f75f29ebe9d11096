"""Vectors in a few bits an entry, for slow links."""

import numpy as np

from ..common.errors import PayloadError
from ..common.files import Arrays

# Entries that share a scale, so that one large weight coarsens only its neighbours.
_BLOCK = 256


def pack(vector: np.ndarray, *, bits: int) -> Arrays:
    """Round each entry to 4 or 8 `bits`, in steps that reach the largest of its block."""
    top = 2 ** (bits - 1) - 1
    blocks = np.pad(vector.astype(np.float32), (0, -len(vector) % _BLOCK)).reshape(-1, _BLOCK)
    scales = np.abs(blocks).max(axis=1) / np.float32(top)
    steps = np.rint(blocks / np.where(scales > 0, scales, 1)[:, None]).clip(-top, top)
    codes = (steps + top).astype(np.uint8).ravel()[: len(vector) + len(vector) % 2 * (bits == 4)]
    return {"codes": codes[::2] << 4 | codes[1::2] if bits == 4 else codes, "scales": scales}


def unpack(packed: Arrays, *, bits: int, length: int | None = None) -> np.ndarray:
    """The float32 vector, from arrays that may come from the wire. With 8 bits they show its `length`."""
    codes, scales = packed.get("codes", np.empty(())), packed.get("scales", np.empty(()))
    length = codes.size if length is None else length
    shapes = (-(-length * bits // 8),), (-(-length // _BLOCK),)
    if (codes.dtype, scales.dtype, codes.shape, scales.shape) != (np.uint8, np.float32, *shapes):
        raise PayloadError("its compressed weights have the wrong shape")
    if bits == 4:
        codes = np.column_stack([codes >> 4, codes & 15]).ravel()[:length]
    with np.errstate(over="ignore"):
        vector = (codes.astype(np.float32) - (2 ** (bits - 1) - 1)) * scales.repeat(_BLOCK)[:length]
    if not np.isfinite(vector).all():
        raise PayloadError("an array holds something other than finite numbers")
    return np.asarray(vector)
