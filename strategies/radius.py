"""Choose a sphere's bandwidth and radius from histograms of distance that were summed over sites."""

from dataclasses import dataclass

import numpy as np

from ..common.metrics import histogram_quantile


@dataclass(frozen=True)
class Candidate:
    """One bandwidth's sphere.

    Attributes:
        edges: (bins + 1,) squared distances.
        training: (2, bins) counts of normal (0) and abnormal (1) training beats.
        validation: (2, bins) the same for validation beats.
    """

    bandwidth: float
    edges: np.ndarray
    training: np.ndarray
    validation: np.ndarray

    @property
    def middles(self) -> np.ndarray:
        """(bins,) the middle of each bin."""
        return (self.edges[:-1] + self.edges[1:]) / 2

    def spread(self) -> float:
        """The standard deviation of normal beats' squared distance; at least a bin's width."""
        counts = self.training[0] + self.validation[0]
        mean = np.average(self.middles, weights=counts)
        deviation = np.average((self.middles - mean) ** 2, weights=counts) ** 0.5
        return float(max(deviation, self.edges[1] - self.edges[0]))

    def share_beyond(self, counts: np.ndarray, squared_radius: float) -> float:
        """The share of a (bins,) histogram that lies outside a radius."""
        below = np.interp(squared_radius, self.edges, np.concatenate([[0], np.cumsum(counts)]))
        return float(1 - below / counts.sum())


@dataclass(frozen=True)
class Choice:
    """The winning candidate's place, its radius, and each candidate's validation error."""

    index: int
    squared_radius: float
    errors: list[float]


def choose_one_class(candidates: list[Candidate], *, nu: float, false_alarm_rate: float) -> Choice:
    """Choose from normal beats alone, by consistency (Tax and Mueller 2004).

    A sphere that leaves `nu` of its training beats outside should leave about as many validation
    beats outside; one that leaves more has memorised. The narrowest kernel within one standard
    error of `nu` wins or, if there is none, the one that leaves the fewest outside.

    The radius counts training beats too. So far out in the tail, a few odd beats among a few hundred
    validation beats would push it deep into the abnormal ones.

    Args:
        candidates: In order of rising bandwidth.
    """
    rejected = [
        c.share_beyond(c.validation[0], histogram_quantile(c.training[0], c.edges, 1 - nu))
        for c in candidates
    ]
    tolerated = max(nu + (nu * (1 - nu) / candidates[0].validation[0].sum()) ** 0.5, min(rejected))
    index = next(place for place, share in enumerate(rejected) if share <= tolerated)
    best = candidates[index]
    normal = best.training[0] + best.validation[0]
    return Choice(index, histogram_quantile(normal, best.edges, 1 - false_alarm_rate), rejected)


def choose_labelled(candidates: list[Candidate]) -> Choice:
    """Give each sphere the radius that makes the fewest errors, and take the best on validation beats.

    Errors are counted softly, as if every distance were a little uncertain. A plain count is flat
    between the few beats near the boundary, so its minimum would follow single beats.
    """
    radii, errors = [], []
    for candidate in candidates:
        softness = candidate.spread() / 2
        outside = 0.5 + 0.5 * np.tanh((candidate.middles - candidate.edges[:, None]) / softness)
        training, validation = (
            outside @ normal + (1 - outside) @ abnormal
            for normal, abnormal in (candidate.training, candidate.validation)
        )
        place = int((training + validation).argmin())
        radii.append(float(candidate.edges[place]))
        errors.append(float(validation[place] / candidate.validation.sum()))
    index = int(np.argmin(errors))
    return Choice(index, radii[index], errors)
