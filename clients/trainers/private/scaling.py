"""The statistics behind a model's scaling and class weights, under differential privacy."""

import numpy as np

from ....common.files import Arrays
from ....datasets.records import Records
from ....models.scaling import RANGE_EDGES, transform
from ....privacy.guard import one_hot
from ....protocol.private import expect_arrays
from .trainer import Statistic


def label_counts(records: Records) -> Statistic:
    """How many units each class has."""
    return Statistic(records, one_hot(records.y[:, None], len(records.classes)), 1)


def range_counts(records: Records, *, log: bool) -> Statistic:
    """A histogram of each feature on bins that double in width, as nothing is known of its size."""
    values, bins = transform(records.x, log=log), len(RANGE_EDGES) - 1
    width = values.shape[1]
    places = (np.searchsorted(RANGE_EDGES, values, "right") - 1).clip(0, bins - 1) + bins * np.arange(width)
    return Statistic(records, one_hot(np.where(np.isnan(values), -1, places), bins * width), width**0.5)


def bounded_sums(records: Records, model: Arrays, *, log: bool) -> Statistic:
    """Each feature's count, sum and sum of squares, after `low` to `high` has been mapped to -1 to 1."""
    expect_arrays(model, dict.fromkeys(("low", "high"), records.x.shape[1:]))
    values = transform(records.x, log=log)
    values = (2 * (values - model["low"]) / (model["high"] - model["low"]) - 1).clip(-1, 1)
    rows = np.hstack([~np.isnan(values), values, values**2])
    return Statistic(records, rows, rows.shape[1] ** 0.5)
