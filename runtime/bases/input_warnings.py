"""Warnings for input that is unlike a model's training data."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...datasets.records import LEVEL_MARK, Doubt, Records
from ...models.ranges import Ranges
from ...models.scaling import Scaling

# Among hundreds of features, a few lie outside by chance.
_SHARE_OF_FEATURES = 0.05
_SHOWN = 3
# Times the mean distance of a training record from the training records' centre.
_TIMES_AS_FAR = 1.3


def outside_ranges(records: Records, ranges: Ranges, names: Sequence[str] = ()) -> list[Doubt]:
    """One warning for each file whose values lie outside the `ranges`. `names` default to its features."""
    names = names or records.features or [f"feature {n + 1}" for n in range(records.x.shape[1])]
    measured = np.array([LEVEL_MARK not in name for name in names])
    doubts = []
    for source, x in _files(records):
        outside, far = (found & measured for found in ranges.compare(x))
        if not far.any() and outside.sum() < max(_SHARE_OF_FEATURES * measured.sum(), 1):
            continue
        odd = sorted(np.flatnonzero(outside).tolist(), key=lambda feature: not far[feature])
        parts = [
            f"'{names[feature]}' is {_span(np.nanmin(x[:, feature]), np.nanmax(x[:, feature]))}, "
            f"against about {_span(*ranges.shown(feature))} in training"
            for feature in odd[:_SHOWN]
        ]
        more = f"; and {len(odd) - _SHOWN} more" * (len(odd) > _SHOWN)
        mend = "Check the units, the device and any codes for missing values before you trust its answers."
        reason = f"lies outside the model's training range: {'; '.join(parts)}{more}. {mend}"
        doubts.append(Doubt(source, reason))
    return doubts


def far_from_centre(records: Records, scaling: Scaling) -> list[Doubt]:
    """The same for embeddings, whose single features mean nothing and share one scale."""
    doubts = []
    for source, x in _files(records):
        times = float(np.median(np.sqrt((((x - scaling.mean) * scaling.factor) ** 2).mean(axis=1))))
        if times > _TIMES_AS_FAR:
            reason = (
                f"is unlike the model's training data: {times:.1f} times as far from its centre as usual. "
                "Check the unit, the sensor and the rate before you trust its answers."
            )
            doubts.append(Doubt(source, reason))
    return doubts


def _files(records: Records) -> Iterator[tuple[str, np.ndarray]]:
    sources, which = np.unique(records.sources, return_inverse=True)
    parts = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    return ((source, records.x[rows]) for source, rows in zip(sources.tolist(), parts, strict=False))


def _span(low: float, high: float) -> str:
    ends = (np.format_float_positional(end, 3, fractional=False, trim="-") for end in (low, high))
    return " to ".join(dict.fromkeys(ends))
