"""Beats that stand in several files, and would leak between training and test."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..records import UNLABELLED, Records, Skipped

# In deviations. It allows for a copy saved with three decimals; two real beats differ far more.
_TOLERANCE = 2e-3
_NEIGHBOURS = 64


def without_copies(parts: Sequence[Records]) -> list[Records]:
    """Keep each z-normalised beat only in the first file that has it, preferring one that labels it.

    Repeats within one file are that file's own business, and stay.
    """
    if len(parts) < 2:
        return list(parts)
    sizes = [len(part) for part in parts]
    owner = np.repeat(np.arange(len(parts)), sizes)
    group = _group_alike(np.concatenate([part.x for part in parts]))
    rank = owner + len(parts) * np.concatenate([part.y == UNLABELLED for part in parts])
    best = np.full(len(group), 2 * len(parts))
    np.minimum.at(best, group, rank)
    keepers = np.split(best[group] % len(parts), np.cumsum(sizes)[:-1])

    result = []
    for index, (part, keeper) in enumerate(zip(parts, keepers, strict=True)):
        notes = [
            Skipped(
                str(part.sources[0]),
                f"{count} of {len(part)} beats are copies of beats in {parts[other].sources[0]}.",
            )
            for other, count in Counter(keeper[keeper != index].tolist()).items()
        ]
        result.append(replace(part.take(keeper == index), skipped=(*part.skipped, *notes)) if notes else part)
    return result


def _group_alike(x: np.ndarray) -> np.ndarray:
    """(n,) a group number for each of (n, samples) beats.

    Copies lie close together when sorted along any direction, so each beat is compared with a few
    neighbours only.
    """
    direction = np.random.default_rng(0).standard_normal((x.shape[1],), np.float32)
    position = x @ (direction / np.linalg.norm(direction))
    order = np.argsort(position, kind="stable")
    position, probe = position[order], x[order, x.shape[1] // 3]
    earlier = np.arange(len(x))
    pending = np.arange(len(x))
    for step in range(1, _NEIGHBOURS + 1):
        pending = pending[pending >= step]
        pending = pending[position[pending] - position[pending - step] < _TOLERANCE]
        near = pending[np.abs(probe[pending] - probe[pending - step]) < _TOLERANCE]
        same = near[np.abs(x[order[near]] - x[order[near - step]]).max(axis=1) < _TOLERANCE]
        earlier[same] = same - step
        pending = pending[earlier[pending] == pending]
    while not np.array_equal(earlier, earlier[earlier]):
        earlier = earlier[earlier]
    group = np.empty_like(earlier)
    group[order] = earlier
    return group
