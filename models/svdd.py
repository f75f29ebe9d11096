"""Support vector data description (Tax and Duin 2004) in a random-feature space.

A kernel SVDD is stored as its support vectors, which here would be patients' beats. With random
features the sphere's centre is one plain vector, which can be sent and averaged.
"""

from dataclasses import dataclass, fields

import numpy as np

from ..common.files import Arrays
from ..common.seeds import derive_seed

_BLOCK = 512
_TOLERANCE = 1e-5
# Without a margin, negative examples that are already just outside would teach the sphere nothing.
# In squared distance, 4 is the width of a support vector machine's margin, so C means what it does there.
_MARGIN = 4.0


class LaplaceFeatures:
    """A map to unit vectors whose dot products approach `exp(-|a - b| / bandwidth)`.

    The kernel's spectrum is a multivariate Cauchy distribution, from which the frequencies are
    drawn (Rahimi and Recht 2007). Each gives a cosine and a sine, so every image has length 1.

    Args:
        frequencies: (inputs, features / 2), for bandwidth 1.
    """

    def __init__(self, frequencies: np.ndarray) -> None:
        self.frequencies = frequencies

    @classmethod
    def draw(cls, *, inputs: int, features: int, seed: int) -> "LaplaceFeatures":
        """Draw the map for a seed. NumPy keeps `RandomState`'s stream fixed, so all sites agree."""
        rng = np.random.RandomState(seed % 2**32)
        count = features // 2
        directions = rng.standard_normal((inputs, count))
        return cls((directions / np.abs(rng.standard_normal(count))).astype(np.float32))

    @classmethod
    def of_run(cls, *, inputs: int, features: int, seed: int) -> "LaplaceFeatures":
        """The map that everyone draws from a run's seed. Stored models rely on this draw."""
        return cls.draw(inputs=inputs, features=features, seed=derive_seed(seed, "random features"))

    def __call__(self, x: np.ndarray, bandwidth: float) -> np.ndarray:
        """Map (n, inputs) to (n, features)."""
        angles = x.astype(np.float32) @ self.frequencies / np.float32(bandwidth)
        return np.hstack([np.cos(angles), np.sin(angles)]) * np.float32(angles.shape[1] ** -0.5)

    def squared_distances(self, x: np.ndarray, bandwidth: float, centre: np.ndarray) -> np.ndarray:
        """(n,) squared distance of each image from `centre`, in bounded memory."""
        blocks = [self(x[i : i + _BLOCK], bandwidth) @ centre for i in range(0, max(len(x), 1), _BLOCK)]
        return 1 - 2 * np.concatenate(blocks).astype(np.float64) + float(centre @ centre)


@dataclass(frozen=True)
class Boundary:
    """What separates normal reconstruction errors from abnormal ones.

    Attributes:
        spread: The standard deviation of normal beats' squared distance, which scales the score.
        static_threshold: The paper's simple rule: mean plus one standard deviation of the normal
            training beats' mean squared error.
    """

    centre: np.ndarray
    bandwidth: float
    squared_radius: float
    spread: float
    static_threshold: float

    def arrays(self) -> Arrays:
        """The boundary as entries of a model."""
        return {f"boundary.{name}": np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def of(cls, model: Arrays) -> "Boundary":
        """The inverse of `arrays`."""
        centre, *numbers = (model[f"boundary.{item.name}"] for item in fields(cls))
        return cls(centre, *map(float, numbers))

    def facts(self) -> dict[str, str]:
        """The boundary in words, for the report."""
        return {
            "Bandwidth": f"{self.bandwidth:g}",
            "Radius": f"{self.squared_radius**0.5:.4f}",
            "Static threshold": f"mean squared error above {self.static_threshold:.4f}",
        }

    def score(self, errors: np.ndarray, features: LaplaceFeatures) -> np.ndarray:
        """(n,) between 0 and 1 for (n, length) errors; it rises with distance and is 0.5 on the sphere."""
        distances = features.squared_distances(errors, self.bandwidth, self.centre)
        beyond = (distances - self.squared_radius) / (2 * self.spread)
        return 0.5 + 0.5 * beyond / np.sqrt(1 + beyond**2)

    def static_score(self, errors: np.ndarray) -> np.ndarray:
        """The same for the static threshold."""
        loss = (errors.astype(np.float64) ** 2).mean(axis=1)
        return loss / (loss + self.static_threshold)


def fit_centre(
    normal: np.ndarray, abnormal: np.ndarray, *, nu: float, penalty: float, max_share: float
) -> np.ndarray:
    """Return the centre of the smallest sphere around `normal` that keeps `abnormal` well outside.

    Args:
        normal: (n, features) unit vectors; at least `1 / max_share` of them.
        abnormal: (m, features) unit vectors; m may be 0.
        nu: Without abnormal points, the share that may lie outside: C is `1 / (nu * n)`.
        penalty: With abnormal points, C.
        max_share: No point gets more than this share of the weight; C is lowered until none does.
    """
    points = np.vstack([normal, abnormal])
    outside = np.arange(len(points)) >= len(normal)
    gram = points @ points.T
    least = 1 / len(normal)
    bound = max(penalty, least) if len(abnormal) else min(least / nu, max_share)
    while True:
        weights = solve_dual(gram, -bound * outside, bound * ~outside, margins=_MARGIN * outside)
        if bound <= max_share or np.abs(weights).max() <= max_share * np.abs(weights).sum():
            return weights.astype(np.float32) @ points
        bound = max(bound / 2, max_share)


def distance_edges(centre: np.ndarray, bins: int) -> np.ndarray:
    """(bins + 1,) equal steps over every squared distance that a unit vector can have from `centre`."""
    length = float(np.linalg.norm(centre))
    return np.linspace((1 - length) ** 2, (1 + length) ** 2, bins + 1)


def solve_dual(
    gram: np.ndarray, lower: np.ndarray, upper: np.ndarray, *, margins: np.ndarray | float = 0.0
) -> np.ndarray:
    """Solve SVDD's dual problem by sequential minimal optimisation.

    Minimises `w'Kw - w'(diag(K) - margins)` with `sum(w) = 1` and `lower <= w <= upper`. The centre is the
    `w`-weighted sum of the points. A normal point has bounds 0 and C; a negative example, which
    pushes the centre away, has -C and 0.

    Args:
        gram: (n, n) dot products of the points.
        lower: (n,) none above 0.
        upper: (n,) none below 0, and summing to at least 1.
        margins: (n,) by how much a negative example's squared distance should exceed the radius's.
    """
    if upper.sum() < 1 - 1e-9:
        raise ValueError("no sphere exists: the upper bounds sum to less than 1")
    diagonal = np.diagonal(gram).astype(np.float64)
    # Starting from the outermost points at their bound leaves few steps to take.
    order = np.argsort(2 * gram @ (upper / upper.sum()).astype(gram.dtype) - diagonal, kind="stable")
    weights = np.zeros(len(gram))
    weights[order] = np.diff(np.minimum(np.cumsum(upper[order]), 1), prepend=0).clip(0, upper[order])
    slope = 2 * (gram @ weights.astype(gram.dtype)) - diagonal + margins
    tolerance = max(_TOLERANCE, 1e-3 * float(np.max(margins)))
    for _ in range(200 * len(gram)):
        can_rise = np.where(weights < upper - 1e-12, slope, np.inf)
        rise = int(can_rise.argmin())
        gap = np.where(weights > lower + 1e-12, slope - can_rise[rise], 0)
        if gap.max() < tolerance:
            break
        curvature = np.maximum(2 * (diagonal[rise] + diagonal - 2 * gram[rise]), 1e-12)
        fall = int((np.maximum(gap, 0) ** 2 / curvature).argmax())
        step = min(gap[fall] / curvature[fall], upper[rise] - weights[rise], weights[fall] - lower[fall])
        weights[rise] += step
        weights[fall] -= step
        slope += 2 * step * (gram[rise] - gram[fall])
    return weights
