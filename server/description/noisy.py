"""The sites' summaries under differential privacy: first where a column's values lie, then their moments."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...common.errors import RunError
from ...common.files import Arrays
from ...datasets.records import LEVEL_MARK
from ...models.scaling import RANGE_EDGES
from ...protocol.private import Measure
from ...protocol.study.profile import CLASS_COUNTS, VALUE_MOMENTS, VALUE_RANGES
from ...strategies.cohort.cohort import ALL_SITES, Cohort
from ...strategies.cohort.quorum import listed
from ...strategies.cohort.shared_sums import shared_total
from ...strategies.cohort.sums import total
from ..comparison import mends
from ..comparison.values import number
from ..results import SiteWarning
from .cohort import Summary

_BINS = len(RANGE_EDGES) - 1
_ZERO = _BINS // 2
# A count must stand this many deviations above its noise. There are many bins, and a false one spoils a mean.
_FILLED, _COUNTED = 5, 3
# Sites whose largest values are within this many doublings of each other share one range.
_NEAR = 3
_LEAST_RATIO = 5

Noisy = dict[str, tuple[np.ndarray, float]]


@np.errstate(all="ignore")
def noisy_summaries(cohort: Cohort, columns: Sequence[str]) -> tuple[Summary, dict[str, Summary]]:
    """All sites together and, without masking, each of them."""
    groups = [ALL_SITES] if cohort.job.masked else list(cohort.members.values())
    width = len(columns)
    labels = _measure(cohort, CLASS_COUNTS, len(cohort.job.classes) + 1, {own: {} for own in groups})
    if not labels:
        raise RunError("No site has the privacy budget left to be described.")
    sums: Noisy = {}
    if width and (counts := _measure(cohort, VALUE_RANGES, width * _BINS, {own: {} for own in labels})):
        ranges, found = _ranges(counts, np.array([LEVEL_MARK in name for name in columns]))
        sums = _measure(cohort, VALUE_MOMENTS, 3 * width, ranges)
    parts = {}
    for site, (own, _) in labels.items():
        moments, noise = np.zeros((4, width)), np.zeros((2, width))
        moments[0] = np.nan
        if site in sums:
            moments, noise = _moments(*sums[site], ranges[site], found[site])
        parts[site] = np.stack([own, np.full(len(own), np.nan)]), moments, noise
    together, moments, _ = (np.sum(own, axis=0) for own in zip(*parts.values(), strict=True))
    noise = np.sqrt(sum((own[1] * noise) ** 2 for _, own, noise in parts.values())) / moments[1]
    by_site = {site: _summary(*own) for site, own in parts.items() if site != ALL_SITES}
    return _summary(together, moments, noise), by_site


def doubts(by_site: Mapping[str, Summary], columns: Sequence[str]) -> list[SiteWarning]:
    """The means that are many times those of other sites, whatever their noise may be."""
    warnings = []
    for column, name in enumerate(columns):
        known = {site: own for site, own in by_site.items() if np.isfinite(own.mean[column])}
        if LEVEL_MARK in name or len(known) < 2:
            continue
        mean, spread, noise = (
            np.array([getattr(own, part)[column] for own in known.values()])
            for part in ("mean", "spread", "noise")
        )
        low, high = np.abs(mean) - 4 * noise, np.abs(mean) + 4 * noise
        # Where values reach down to 0, as those of a flag do, any ratio of means may be true.
        low[np.abs(mean) < 2.5 * spread] = 0
        middle = np.argsort(np.abs(mean))[len(mean) // 2]
        odd = (low > _LEAST_RATIO * high[middle]) | (low[middle] > _LEAST_RATIO * high)
        if odd.any():
            sites = np.array(list(known))
            reason = (
                f"'{name}' is about {number(np.median(mean[odd]))} at {listed(sites[odd].tolist())}, "
                f"but about {number(np.median(mean[~odd]))} at {listed(sites[~odd].tolist())}. "
                + mends.unit(name)
            )
            warnings.append(
                SiteWarning(sites=sites[odd | (2 * odd.sum() >= len(odd))].tolist(), reason=reason)
            )
    return warnings


def _measure(cohort: Cohort, name: str, size: int, models: Mapping[str, Arrays]) -> Noisy:
    if cohort.job.shares_noise:
        return {ALL_SITES: found} if (found := shared_total(cohort, name, size, models[ALL_SITES])) else {}
    requests = {
        site: Measure(name=name, size=size, model=own, by_precision=False) for site, own in models.items()
    }
    if ALL_SITES not in requests:
        return {site: (reply.total, reply.deviation) for site, reply in cohort.ask_each(requests).items()}
    sums = total(cohort, requests[ALL_SITES])
    return {ALL_SITES: (sums["total"], float(sums["variance"]) ** 0.5)} if sums else {}


def _ranges(counts: Noisy, is_level: np.ndarray) -> tuple[dict[str, Arrays], Arrays]:
    """Each site's `low` and `high`, and (columns,) whether they are known."""
    filled = np.stack([own.reshape(-1, _BINS) > _FILLED * noise for own, noise in counts.values()])
    together = np.sum([own for own, _ in counts.values()], axis=0).reshape(-1, _BINS)
    anywhere = filled.any(axis=0) | (together > _FILLED * np.linalg.norm([own for _, own in counts.values()]))
    size = np.abs(np.arange(_BINS) - _ZERO)
    largest = (filled * size).max(axis=2)
    alike = (anywhere * size).max(axis=1) - np.where(largest > 0, largest, _BINS).min(axis=0) <= _NEAR
    ranges, found = {}, {}
    for site, own in zip(counts, filled, strict=True):
        own = np.where(alike[:, None], anywhere, own)
        low, high = RANGE_EDGES[own.argmax(axis=1)], RANGE_EDGES[_BINS - own[:, ::-1].argmax(axis=1)]
        found[site] = (own * size).any(axis=1) | is_level
        unit = is_level | ~found[site]
        # The bins at the ends are half empty more often than not, so the range grows only towards 0.
        low, high = np.where(low > 0, 0.75 * low, low), np.where(high < 0, 0.75 * high, high)
        high = np.where(own.sum(axis=1) == 1, high + np.abs(high) / 8, high)
        ranges[site] = {"low": np.where(unit, 0, low), "high": np.where(unit, 1, high)}
    return ranges, found


def _moments(
    sums: np.ndarray, deviation: float, limits: Arrays, found: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The moments of a `Profile`, with none where the noise drowns the count, and (2, columns) noise.

    The noise is the deviation of that in each mean, and then in each variance.
    """
    known, first, second = sums.reshape(3, -1)
    count = np.where(found & (known > _COUNTED * deviation), known, 0)
    half = (limits["high"] - limits["low"]) / 2
    centred = np.nan_to_num(first / count).clip(-1, 1)
    variance = half**2 * (np.nan_to_num(second / count).clip(0, 1) - centred**2).clip(0)
    mean = limits["low"] + half * (1 + centred)
    noise = np.stack([half * np.hypot(1, centred), half**2 * np.hypot(1, 2 * centred)]) * deviation / count
    noise[:, count == 0] = 0
    return np.stack([known, count, count * mean, count * (variance + mean**2)]), noise


def _summary(labels: np.ndarray, moments: np.ndarray, noise: np.ndarray) -> Summary:
    """No count is below 0 or above the whole, and a spread that the noise drowns is not known."""
    labels = labels.clip(0)
    summary = Summary.of(labels, np.vstack([moments[0].clip(0, labels[0].sum()), moments[1:]]), noise[0])
    summary.spread[summary.spread**2 < _COUNTED * noise[1]] = np.nan
    return summary
