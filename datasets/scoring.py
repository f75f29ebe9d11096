"""Tally predictions against the labels of records, by record and by person."""

from collections.abc import Iterable, Mapping

import numpy as np

from ..common.metrics import Prediction, Tally
from ..common.results import BY_SUBJECT
from .records import UNLABELLED, Records


def tally(records: Records, predictions: Mapping[str, Prediction], *, bins: int) -> dict[str, Tally]:
    """Tally each named prediction on the labelled records.

    Where people are known, each name gets a twin ending in `BY_SUBJECT`, in which every person
    weighs the same however many records they have.
    """
    labelled = records.y != UNLABELLED
    known = labelled & (records.subjects != "")
    _, person, sizes = np.unique(records.subjects[known], return_inverse=True, return_counts=True)
    tallies = {}
    for name, prediction in predictions.items():
        tallies[name] = Tally.count(records.y[labelled], prediction.take(labelled), bins=bins)
        if known.any():
            tallies[name + BY_SUBJECT] = Tally.count(
                records.y[known], prediction.take(known), bins=bins, weights=1 / sizes[person]
            )
    return tallies


def add_tallies(parts: Iterable[Mapping[str, Tally]]) -> dict[str, Tally]:
    """Add up, name by name, the tallies of several sites or folds."""
    total: dict[str, Tally] = {}
    for part in parts:
        for name, counts in part.items():
            total[name] = total[name] + counts if name in total else counts
    return total
