"""What only the records as a whole show: a file in other units, or rows that may be one person's."""

import numpy as np

from ..columns.names import listed
from ..records import LEVEL_MARK, UNLABELLED, Doubt, Records

_NEAR, _FAR = 16, 32
_MOST_ROWS, _MOST_ASKED, _MOST_COLUMNS = 20_000, 200, 60


def far_off(records: Records) -> list[Doubt]:
    """The files in which a feature is many times as large, or as small, as in the others."""
    files, first, file_of = np.unique(records.sources, return_index=True, return_inverse=True)
    if len(files) < 2 or records.x.shape[1:] != (len(records.features),):
        return []
    rows = np.split(np.argsort(file_of, kind="stable"), np.cumsum(np.bincount(file_of))[:-1])
    # One person, or one class, may truly differ from the rest many times over.
    mixed = [_is_mixed(records.take(own)) for own in rows]
    found: dict[int, list[tuple[str, str]]] = {}
    for column, name in enumerate(records.features):
        if LEVEL_MARK in name:
            continue
        sizes = {f: got for f in np.argsort(first).tolist() if (got := _size(records.x[rows[f], column]))}
        if len(sizes) < 2:
            continue
        usual = min(sizes, key=lambda f: sum(abs(sizes[f][0] - own) for own, _ in [*sizes.values()][:50]))
        for file, (size, spread) in sizes.items():
            gap, wide = abs(size - sizes[usual][0]), (spread + sizes[usual][1]) / 2
            if mixed[file] and mixed[usual]:
                apart = gap > max(np.log(1.8), 3.2 * wide) or gap > max(np.log(8), 2 * wide)
            else:
                apart = gap > max(np.log(50), 4 * wide)
            if apart:
                ours, theirs = np.exp(size), np.exp(sizes[usual][0])
                example = f"'{name}' is about {ours:.3g} here and {theirs:.3g} in {files[usual]}"
                found.setdefault(file, []).append((name, example))
    mend = "If the units differ, state them in the headers, like 'rr (ms)' and 'rr (s)', to convert them."
    doubts = []
    for file, ((_, example), *more) in found.items():
        others = f"; the like holds for {listed([name for name, _ in more])}" if more else ""
        doubts.append(Doubt(str(files[file]), f"{example}{others}. {mend}"))
    return doubts


def _is_mixed(records: Records) -> bool:
    classes = set(records.y.tolist()) - {UNLABELLED}
    people = records.subject_count()
    return (
        len(records) >= 15
        and (people >= 10 or not people)
        and (len(classes) > 1 or (not classes and people > 0))
    )


def _size(values: np.ndarray) -> tuple[float, float] | None:
    """The median logarithm of the sizes of a measurement, and their spread; None for a code or a flag."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)].astype(float))
    if len(np.unique(sizes)) < 3 or (sizes.max() < 10 and (sizes % 1 == 0).all()):
        return None
    low, middle, high = np.percentile(np.log(sizes), [25, 50, 75])
    return float(middle), float(high - low) / 1.35


def look_repeated(records: Records) -> bool:
    """Whether rows come in small groups that are far more alike than the rest, as one person's visits do."""
    x, y = records.x[:_MOST_ROWS].astype(float), records.y[:_MOST_ROWS]
    columns, rng, in_order = [], np.random.default_rng(0), False
    for values in x.T[: 10 * _MOST_COLUMNS] if len(x) >= 30 else ():
        known = np.isfinite(values)
        levels, level, counts = np.unique(values[known], return_inverse=True, return_counts=True)
        if len(levels) >= 10 and known.mean() >= 0.8 and counts.max() < 0.3 * len(x):
            # Ranks with ties broken at random, so that neither outliers nor rounding make rows alike.
            ranks = rng.random(len(x))
            ranks[known] = ((np.cumsum(counts) - counts)[level] + ranks[known] * counts[level]) / known.sum()
            columns.append(ranks)
            turns = np.sign(np.diff(level))
            in_order |= abs(turns.sum()) > 0.8 * np.abs(turns).sum()
    if len(columns) < 2:
        return False
    ranks = np.column_stack(columns[:_MOST_COLUMNS])
    # In a table that is sorted by a measurement, neighbours are alike anyway.
    return (not in_order and _follow_each_other(ranks, y)) or _have_twins(ranks, rng)


def _follow_each_other(ranks: np.ndarray, y: np.ndarray) -> bool:
    """Whether, in several columns, most rows are far nearer to the next than to one further on."""
    lag = min(len(ranks) // 4, 40) | 1
    pairs = [(np.abs(ranks[k:] - ranks[:-k]), y[k:] == y[:-k]) for k in (1, lag)]
    if any(same.sum() < 10 for _, same in pairs):
        return False
    near, far = (np.median(steps[same], axis=0) for steps, same in pairs)
    # Rows that are sorted by class are alike further on as well.
    return bool(((near < 0.45 * far) & (far > 0.18)).sum() >= max(2, ranks.shape[1] / 5))


def _have_twins(ranks: np.ndarray, rng: np.random.Generator) -> bool:
    """Whether rows' nearest neighbours are nearer than both correlation and further distances foretell."""
    if len(ranks) < 2 * _FAR or ranks.shape[1] < 3:
        return False
    centred = ranks - ranks.mean(axis=0)
    alike = rng.multivariate_normal(np.zeros(ranks.shape[1]), centred.T @ centred, len(ranks), method="eigh")
    first, growth = _neighbours(ranks, rng)
    independent, _ = _neighbours(alike.argsort(axis=0).argsort(axis=0) / len(ranks), rng)
    # In d dimensions the k-th distance grows as k ** (1 / d), and the first one's median is at k = log 2.
    return bool(first < 0.72 * independent and first < growth ** -np.log2(_NEAR / np.log(2)))


def _neighbours(ranks: np.ndarray, rng: np.random.Generator) -> tuple[float, float]:
    """The usual distances to the first and to the `_FAR`-th neighbour, over that to the `_NEAR`-th."""
    asked = ranks[rng.permutation(len(ranks))[:_MOST_ASKED]]
    squares = (asked**2).sum(axis=1)[:, None] + (ranks**2).sum(axis=1) - 2 * asked @ ranks.T
    nearest = np.sqrt(np.sort(np.partition(squares, _FAR, axis=1)[:, : _FAR + 1], axis=1).clip(1e-12))
    first, far = np.median(nearest[:, [1, _FAR]] / nearest[:, [_NEAR]], axis=0)
    return float(first), float(far)
