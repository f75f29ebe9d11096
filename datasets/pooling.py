"""One row a person, from the mean of their records."""

from dataclasses import replace

import numpy as np

from .records import Records
from .splits import unit_ids


def person_means(records: Records) -> np.ndarray:
    """(n, features) for each record, the mean of its person's known values. No label is looked at."""
    people = unit_ids(records)
    return np.asarray(_means(records.x, people)[people])


def pooled(records: Records) -> Records:
    """One record for each person and label, in the place of their first. Unknown people stay as they are."""
    keys = unit_ids(records) * (len(records.classes) + 1) + records.y + 1
    _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    means = _means(records.x, groups)[order]
    return replace(records.take(first[order]), x=means, skipped=records.skipped)


def _means(x: np.ndarray, groups: np.ndarray) -> np.ndarray:
    known = np.isfinite(x)
    sums, counts = np.zeros((2, groups.max(initial=-1) + 1, x.shape[1]))
    np.add.at(sums, groups, np.where(known, x, 0))
    np.add.at(counts, groups, known)
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan).astype(np.float32)
