"""Tally predictions against the labels of records, by record and by person."""

from collections.abc import Iterable, Mapping

import numpy as np

from ..common.metrics import BY_SUBJECT, Prediction, Tally
from .records import UNLABELLED, Records


def tally(
    records: Records,
    predictions: Mapping[str, Prediction],
    *,
    bins: int,
    pool: bool = False,
    intervals: bool = True,
) -> dict[str, Tally]:
    """Tally each named prediction on the labelled records.

    Where people are known, each name gets a twin ending in `BY_SUBJECT`, in which every person
    weighs the same however many records they have. With `pool`, a person has one prediction, from
    the mean of their scores (or one for each label, if theirs differ). Without `intervals`, the sums
    that they need are left out.
    """
    labelled = records.y != UNLABELLED
    known = labelled & (records.subjects != "")
    _, person, sizes = np.unique(records.subjects[known], return_inverse=True, return_counts=True)
    people = np.full(len(records), -1)
    people[known] = person
    tallies = {}

    def count(index: np.ndarray, answer: Prediction, weights: np.ndarray | None = None) -> Tally:
        own = people[index] if intervals else None
        return Tally.count(records.y[index], answer, bins=bins, weights=weights, people=own)

    for name, prediction in predictions.items():
        tallies[name] = count(labelled, prediction.take(labelled))
        if known.any() and pool:
            _, first, group = np.unique(
                person * len(records.classes) + records.y[known], return_index=True, return_inverse=True
            )
            sums = np.stack([np.bincount(group, column) for column in prediction.scores[known].T], axis=1)
            means = sums / np.bincount(group)[:, None]
            weights = np.bincount(group) / sizes[person[first]]
            pooled = Prediction(means.argmax(axis=1), means)
            tallies[name + BY_SUBJECT] = count(np.flatnonzero(known)[first], pooled, weights)
        elif known.any():
            tallies[name + BY_SUBJECT] = count(known, prediction.take(known), 1 / sizes[person])
    return tallies


def add_tallies(parts: Iterable[Mapping[str, Tally]]) -> dict[str, Tally]:
    """Add up, name by name, the tallies of several sites or folds."""
    total: dict[str, Tally] = {}
    for part in parts:
        for name, counts in part.items():
            total[name] = total[name] + counts if name in total else counts
    return total
