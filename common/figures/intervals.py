"""95% intervals with a person as the unit: a cluster-robust variance, and Student's t."""

import math
from dataclasses import dataclass

import numpy as np

from .person_sums import PersonSums, band_count, bands, ranked
from .rates import class_ratios, margins, overall_rates

Interval = list[float]

_STEP = 1e-5
# Bands that explain less of a figure's variance than this say too little of how alike a person's records are.
_LEAST_EXPLAINED = 0.1


@dataclass(frozen=True)
class _Group:
    """The effective number of `people` behind a figure that compares `means`, one of which has `fewest`."""

    people: float
    fewest: float
    means: int = 1

    @property
    def is_lone(self) -> bool:
        return self.fewest < 1 + _STEP


class Spread:
    """How far the figures of one tally would move with other people."""

    def __init__(self, confusion: np.ndarray, histograms: np.ndarray, sums: PersonSums) -> None:
        self._confusion, self._histograms, self._sums = confusion, histograms, sums
        self._classes = classes = len(confusion)
        self._margins = margins(confusion)
        self._totals = np.append(self._margins, sums.error)
        self._every = np.repeat([0.0, 1.0, 0.0, 0.0], [classes] * 3 + [1])
        people = self._effective(self._every)
        seen = np.flatnonzero(self._margins[1])
        each = [self._effective(np.eye(1, len(self._totals), classes + int(label))[0]) for label in seen]
        self._all = _Group(people, people)
        # A figure that weighs the classes alike rests mostly on the people of the rarest.
        balanced = min(people, len(each) ** 2 / sum(1 / own for own in each))
        self._balanced = _Group(balanced, min(each), len(each))

    def overall(self, auc: float | None) -> dict[str, Interval]:
        """The interval of each figure that has one."""
        values, slopes = overall_rates(self._margins), self._slopes()
        found: dict[str, Interval | None] = {}
        for name, value in values.items():
            group = self._balanced if name in ("uar", "mcc") else self._all
            found[name] = _bounded(value, self._variance(slopes[name]), group, low=-1 if name == "mcc" else 0)
        if auc is not None:
            found["auc"] = _bounded(auc, self._auc_variance(), self._balanced)
        brier, variance, _ = self._ratio(np.eye(len(self._totals))[-1], self._every)
        found["brier"] = _bounded(brier, variance, self._all, high=1 if self._classes == 2 else 2)
        return {name: own for name, own in found.items() if own}

    def of_class(self, label: int) -> dict[str, Interval]:
        """The same for one class against the rest."""
        found = {}
        for name, weights in class_ratios(self._classes, label).items():
            above, below = (np.append(own, 0) for own in weights)
            if below @ self._totals > 1e-9 * self._confusion.sum():
                share, variance, group = self._ratio(above, below)
                if not group.is_lone:
                    found[name] = _wilson(min(max(share, 0.0), 1.0), variance, group)
        return found

    def around(
        self, value: float, moves: np.ndarray, counts: np.ndarray, scores: np.ndarray
    ) -> Interval | None:
        """For two classes: the interval of an unbounded figure that is fitted to a histogram of scores.

        Args:
            moves: Like `counts` (2, bins), how far one record in each bin moves the figure.
            scores: (bins,) where the bins lie.
        """
        if self._balanced.is_lone:
            return None
        half = _half_width(self._by_person(moves[None], counts[None], bands(2, scores)), self._balanced)
        return [value - half, value + half]

    def _effective(self, weights: np.ndarray) -> float:
        """Kish's effective number of people in a count: fewer where some have most of the records."""
        squares = self._variance(weights)
        return max(float(weights @ self._totals) ** 2 / squares, 1.0) if squares > 0 else 1.0

    def _variance(self, slopes: np.ndarray) -> float:
        return max(float(slopes @ self._sums.products @ slopes), 0.0)

    def _slopes(self) -> dict[str, np.ndarray]:
        """Each overall rate's derivatives by the totals. A total of zero is zero for every person."""
        slopes = {name: np.zeros(len(self._totals)) for name in overall_rates(self._margins)}
        for place in np.flatnonzero(self._margins):
            step = np.zeros(self._margins.shape)
            step.flat[place] = _STEP * self._margins.flat[place]
            up, down = overall_rates(self._margins + step), overall_rates(self._margins - step)
            for name, own in slopes.items():
                own[place] = (up[name] - down[name]) / (2 * step.flat[place])
        return slopes

    def _ratio(self, above: np.ndarray, below: np.ndarray) -> tuple[float, float, _Group]:
        """The ratio of two weighted sums of the totals, its variance, and the people in the lower."""
        count, people = float(below @ self._totals), self._effective(below)
        value = float(above @ self._totals) / count
        return value, self._variance((above - value * below) / count), _Group(people, people)

    def _auc_variance(self) -> float:
        """By DeLong's placements: a record moves the area by the share of the other side that it beats."""
        counts = self._histograms[list(ranked(self._classes))]
        moves, usable = np.zeros(counts.shape), counts.sum(axis=2).all(axis=1)
        for place in np.flatnonzero(usable):
            sizes = counts[place].sum(axis=1, keepdims=True)
            shares = counts[place] / sizes
            below = np.cumsum(shares, axis=1) - shares / 2
            moves[place] = (np.stack([1 - below[1], below[0]]) - shares[1] @ below[0]) / sizes / usable.sum()
        bins = counts.shape[2]
        return self._by_person(moves, counts, bands(self._classes, np.arange(bins) / bins))

    def _by_person(self, moves: np.ndarray, counts: np.ndarray, band: np.ndarray) -> float:
        """The variance between independent records, times the design effect that the bands show."""
        width = band_count(self._classes)

        def banded(values: np.ndarray) -> np.ndarray:
            return np.concatenate([np.bincount(band, row, width) for row in values.reshape(-1, len(band))])

        sizes = banded(counts)
        means = np.divide(banded(counts * moves), sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        fine, coarse = float((counts * moves**2).sum()), float(sizes @ means**2)
        if coarse <= _LEAST_EXPLAINED * fine:
            # As if all of a person's records, and all classes' scores, were the same.
            return fine * len(counts) * float(self._confusion.sum()) / self._all.people
        return fine / coarse * max(float(means @ self._sums.score_products @ means), 0.0)


def _half_width(variance: float, group: _Group, carriers: float = math.inf) -> float:
    """By Student's t. Its degrees of freedom fall where few `carriers` have all the error (Satterthwaite)."""
    from scipy.special import stdtrit

    left = max(group.people - group.means, group.people / 4)
    freedom = max(1 / (1 / left + 1 / (2 * carriers)), 1)
    return float(stdtrit(freedom, 0.975)) * math.sqrt(variance * group.people / left)


def _is_flat(share: float, variance: float, group: _Group) -> bool:
    """Whether the people do not differ at all, as when none is misjudged."""
    return (spread := share * (1 - share)) < 1e-9 or variance < 1e-9 * spread / group.people


def _wilson(share: float, variance: float, group: _Group) -> Interval:
    """For as many records as would give this variance or, if it is flat, for one record a person."""
    spread = share * (1 - share)
    flat = _is_flat(share, variance, group)
    pull = 1.96**2 / group.fewest if flat else _half_width(variance, group) ** 2 / spread
    half = math.sqrt(pull * spread + pull**2 / 4)
    low, high = ((share + pull / 2 + side * half) / (1 + pull) for side in (-1, 1))
    return [min(max(low, 0.0), share), max(min(high, 1.0), share)]


def _bounded(
    value: float, variance: float, group: _Group, *, low: float = 0, high: float = 1
) -> Interval | None:
    """On the logit scale between a figure's bounds."""
    if group.is_lone:
        return None
    span = high - low
    share, variance = min(max((value - low) / span, 0.0), 1.0), variance / span**2
    if _is_flat(share, variance, group):
        ends = _wilson(share, variance, group)
    else:
        # A test that happens to lack the few hard people looks both better and surer than it is.
        carriers, spread = min(share, 1 - share) ** 2 / variance, share * (1 - share)
        inner, outer = (_half_width(variance, group, own) / spread for own in (carriers, math.inf))
        steps = (-inner, outer) if share > 0.5 else (-outer, inner)
        ends = [share / (share + (1 - share) * math.exp(min(-step, 50))) for step in steps]
        # People can differ no more than by being all right or all wrong.
        widest = _wilson(share, spread / group.fewest, group)
        ends = [max(ends[0], widest[0]), ends[1]] if share > 0.5 else [ends[0], min(ends[1], widest[1])]
    return [low + span * end for end in ends]
