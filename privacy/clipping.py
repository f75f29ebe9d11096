"""Clipping that keeps its bound for any numbers at all, in double precision.

A unit whose contribution is not finite, or is still too long once it is clipped, is left out. An error in
its place would tell that the unit is there.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # its parts load when they are first used

# Lengths are taken as a little longer, so that rounding does not fail the check.
_MARGIN = 1 + 1e-10
# A length between these has lost nothing to squares that underflow or overflow.
_PLAIN_LENGTHS = (1e-140, 1e140)


@dataclass(frozen=True)
class Piece:
    """Some entries of n units' vectors: (n, p) `rows`, or their outer products with (n, q) `times`."""

    rows: Any
    times: np.ndarray | None = None


@np.errstate(all="ignore")
def clip_and_add(
    pieces: Sequence[Piece], bound: float, importance: np.ndarray | float = 1.0
) -> list[np.ndarray]:
    """Each piece's flat sum over the units, in multiples of `bound`. No unit adds more than length 1.

    Args:
        importance: (n,) at most 1. It scales each unit's vector once that is clipped.
    """
    rows = [piece.rows.astype(np.float64, copy=False) for piece in pieces]
    times = [None if piece.times is None else piece.times.astype(np.float64) for piece in pieces]
    stretches = [1.0 if own is None else _lengths(own) for own in times]

    def whole(parts: list[Any]) -> np.ndarray:
        return _lengths(np.column_stack([_lengths(p) * s for p, s in zip(parts, stretches, strict=True)]))

    factors = importance / np.maximum(_MARGIN * whole(rows), bound)
    rows = [own * factors[:, None] for own in rows]
    kept = whole(rows) <= 1
    return [
        np.ravel(_only(own, kept).sum(axis=0) if other is None else _only(own, kept).T @ _only(other, kept))
        for own, other in zip(rows, times, strict=True)
    ]


def _only(rows: Any, kept: np.ndarray) -> Any:
    return rows if kept.all() else (rows.tocsr() if scipy.sparse.issparse(rows) else rows)[kept]


def _lengths(rows: Any) -> np.ndarray:
    """(n,) not finite for a row that is not."""
    is_sparse = scipy.sparse.issparse(rows)
    lengths = np.sqrt((rows * rows).sum(axis=1) if is_sparse else np.einsum("ij,ij->i", rows, rows))
    odd = ~((_PLAIN_LENGTHS[0] < lengths) & (lengths < _PLAIN_LENGTHS[1]))
    if odd.any() and rows.shape[1]:
        own = _only(rows, odd)
        peaks = abs(own).max(axis=1).toarray().ravel() if is_sparse else abs(own).max(axis=1)
        peaks = np.maximum(peaks, np.finfo(np.float64).tiny)
        own = own * (1 / peaks)[:, None]
        lengths[odd] = peaks * np.sqrt((own * own).sum(axis=1))
    return np.asarray(lengths)
