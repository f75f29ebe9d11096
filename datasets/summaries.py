"""The few numbers by which records are described: a table's own columns, or measures of a recording."""

from typing import Literal

import numpy as np

from ..common.beat_measures import STATUS, Status
from .records import LEVEL_MARK, Records

# `features` are a table's own columns, and `counts` has none. A site with the empty kind sends no profile.
SummaryKind = Literal["", "features", "counts", "beats", "days", "windows"]

_NAMES = {
    "beats": ("Heart rate (a minute)", "Largest wave points up", "Irregular rhythm", "Unreadable"),
    "days": ("Activity a minute", "Activity from 0 to 6 h", "Still minutes (%)", "Hours recorded"),
    "windows": ("Size of movement",),
}
_BEAT_SECONDS = 0.2, 3.0
_NIGHT_MINUTES = 360


def summary_names(kind: SummaryKind, features: tuple[str, ...]) -> tuple[str, ...]:
    """The columns of `summaries`, for records with these features."""
    return features if kind == "features" else _NAMES.get(kind, ())


@np.errstate(all="ignore")
def summaries(kind: SummaryKind, records: Records, *, alone: bool = False) -> np.ndarray:
    """(n, columns) with NaN for what is missing.

    Args:
        alone: Leave out whatever depends on a neighbouring record.
    """
    values = np.full((len(records), len(summary_names(kind, records.features))), np.nan)
    if kind == "features":
        values[:] = records.x
        _blank_unknown_levels(values, records.features)
    elif kind == "beats" and len(records):
        _describe_beats(values, records, alone=alone)
    elif kind == "days":
        x, minutes = records.x, np.isfinite(records.x).sum(axis=1)
        night = x[:, :_NIGHT_MINUTES]
        values[:, 0] = np.nansum(x, axis=1, dtype=float) / minutes
        values[:, 1] = np.nansum(night, axis=1, dtype=float) / np.isfinite(night).sum(axis=1)
        values[:, 2], values[:, 3] = 100 * (x == 0).sum(axis=1) / minutes, minutes / 60
    elif kind == "windows" and records.measures is not None:
        values[:] = records.measures
    values[np.isinf(values)] = np.nan
    return values


def movement(windows: np.ndarray) -> np.ndarray:
    """(n, 1) the root of the summed variances of each window's axes."""
    samples = 1 + int(np.argmax(windows.shape[1:]))
    return np.asarray(np.sqrt(windows.var(axis=samples).sum(axis=1, keepdims=True)))


def _describe_beats(values: np.ndarray, beats: Records, *, alone: bool) -> None:
    values[:, 1] = beats.x.max(axis=1) > -beats.x.min(axis=1)
    if alone:
        return
    seconds, (shortest, longest) = np.diff(beats.times), _BEAT_SECONDS
    follows = (np.diff(beats.rows) == 1) & (beats.sources[1:] == beats.sources[:-1])
    values[1:, 0] = np.where(follows & (seconds > shortest) & (seconds < longest), 60 / seconds, np.nan)
    if beats.measures is not None:
        values[:, 2:] = beats.measures[:, STATUS, None] == [Status.IRREGULAR, Status.UNREADABLE]


def _blank_unknown_levels(values: np.ndarray, features: tuple[str, ...]) -> None:
    """Where a category is missing, so are the levels that only other sites have."""
    groups: dict[str, list[int]] = {}
    for place, name in enumerate(features):
        if LEVEL_MARK in name:
            groups.setdefault(name.partition(LEVEL_MARK)[0], []).append(place)
    for places in groups.values():
        values[np.ix_(~(values[:, places] > 0).any(axis=1), np.array(places))] = np.nan
