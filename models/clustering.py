"""Group sites by their updates, and place a newcomer in one of the groups."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist, squareform
from scipy.special import softmax

from ..common.files import Arrays

_MOST_CLUSTERS = 10
# How `beats_chance` imitates alike sites. Chance does better with fewer, so the bound errs on the safe side.
_MOST_TRIALS, _MOST_TRIAL_SITES = 500, 40
_LEAST_EXPLAINED = 0.25
_ROUNDING = 1e-4
# A gate must do this many standard errors better than chance, and be this sure, to be followed.
_GATE_EVIDENCE = 2.0
_GATE_CONFIDENCE = 0.75


def unit_rows(rows: np.ndarray) -> np.ndarray:
    """Scale each row to length 1, leaving a row of zeros as it is."""
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-30)


def build_tree(updates: np.ndarray, *, metric: str, linkage: str) -> tuple[np.ndarray, np.ndarray]:
    """Merge (sites, weights) updates bottom-up; return SciPy's linkage matrix and all distances.

    Ward's method needs straight-line distances, so for `cosine` it gets those between unit vectors.
    """
    if metric == "cosine":
        chords = pdist(unit_rows(updates))
        distances = chords if linkage == "ward" else chords**2 / 2
    else:
        distances = pdist(updates, metric)
    return hierarchy.linkage(distances, linkage), squareform(distances)


def cut(tree: np.ndarray, count: int, *, min_size: int) -> np.ndarray:
    """(sites,) each site's cluster, from 1 by falling size; 0 where the cluster is too small."""
    _, groups, sizes = np.unique(
        hierarchy.fcluster(tree, count, "maxclust"), return_inverse=True, return_counts=True
    )
    ranks = np.argsort(np.argsort(-sizes, kind="stable")) + 1
    return np.where(sizes >= min_size, ranks, 0)[groups]


def best_cut(tree: np.ndarray, distances: np.ndarray) -> int:
    """The number of clusters, at least 2, with the highest mean silhouette."""
    from sklearn.metrics import silhouette_score

    def silhouette(count: int) -> float:
        groups = cut(tree, count, min_size=1)
        return silhouette_score(distances, groups, metric="precomputed") if groups.max() > 1 else -1.0

    return max(range(2, min(len(distances) - 1, _MOST_CLUSTERS) + 1), key=silhouette, default=2)


def pull_apart(updates: np.ndarray, parts: np.ndarray) -> bool:
    """Whether two of the (sites,) parts, from 1, have mean updates that are 60 degrees or more apart."""
    means = _means(updates, parts)
    return len(means) > 1 and pdist(unit_rows(means)).max() >= 1


def beats_chance(updates: np.ndarray, parts: np.ndarray, *, scale: float, attempt: int) -> bool:
    """Whether the parts explain more of the updates' variance than a cut of alike sites would.

    Alike sites are simulated, with the noise that is left within the parts. Four sites can give only weak
    evidence, and each further site or `attempt` raises the bar. It is highest where the parts differ by
    little beside `scale`, the length of the first step that all sites took together.
    """
    means, explained = _means(updates, parts), _explained(updates, parts)
    noise, gap = updates - means[parts - 1], pdist(means).max()
    if explained < _LEAST_EXPLAINED or gap <= _ROUNDING * scale:
        return False
    spreads = np.sqrt(np.linalg.eigvalsh(noise @ noise.T).clip(0))[-_MOST_TRIAL_SITES:]
    level = 0.2 * 0.5 ** max(len(updates) - 4, 0) / attempt**2 * (gap >= scale / 2)
    trials = round(20 / max(level, 20 / _MOST_TRIALS))
    rng, as_good = np.random.default_rng(0), 0
    for _ in range(trials if spreads.any() else 0):
        alike = rng.standard_normal((len(spreads), len(spreads))) * spreads
        halves = hierarchy.fcluster(hierarchy.linkage(alike, "ward"), len(means), "maxclust")
        if (as_good := as_good + (_explained(alike, halves) >= explained)) > level * trials:
            return False
    return True


def _means(rows: np.ndarray, parts: np.ndarray) -> np.ndarray:
    return np.stack([rows[parts == part].mean(axis=0) for part in range(1, parts.max() + 1)])


def _explained(rows: np.ndarray, parts: np.ndarray) -> float:
    """The share of the rows' variance that lies between their parts."""
    centred = rows - rows.mean(axis=0)
    between = np.bincount(parts)[1:] @ (_means(centred, parts) ** 2).sum(axis=1)
    return float(between / max((centred**2).sum(), 1e-300))


def nearest_cluster(update: np.ndarray, directions: np.ndarray) -> tuple[int, float]:
    """The cluster, from 1, whose mean update is most like `update`, and that cosine similarity."""
    similarities = unit_rows(directions) @ unit_rows(update)
    return int(similarities.argmax()) + 1, float(similarities.max())


@dataclass(frozen=True)
class Gate:
    """Guesses a client's cluster from the mean of its scaled features, with no label.

    Attributes:
        coefficients: (clusters, features + 1) of a logistic regression, the intercept last.
    """

    coefficients: np.ndarray

    @classmethod
    def fit(
        cls, profiles: np.ndarray, clusters: np.ndarray, count: int
    ) -> tuple["Gate | None", float | None]:
        """Learn from the (sites, features) means of the sites in `clusters`, numbered 1 to `count`.

        Returns:
            The gate, or None unless cross-validation over sites shows that it beats chance; and its
            mean recall there, or None if there are too few sites to tell.
        """
        from sklearn.linear_model import LogisticRegression
        from sklearn.model_selection import cross_val_predict

        sizes = np.bincount(clusters, minlength=count + 1)[1:]
        usable = np.flatnonzero(sizes >= 3)
        if len(usable) < 2:
            return None, None
        kept = np.isin(clusters - 1, usable)
        profiles, clusters = profiles[kept], clusters[kept]
        regression = LogisticRegression(class_weight="balanced", max_iter=1000)
        guesses = cross_val_predict(regression, profiles, clusters, cv=min(5, sizes[usable].min()))
        recall = float(np.mean([(guesses[clusters == index + 1] == index + 1).mean() for index in usable]))
        chance = 1 / len(usable)
        error = (chance * (1 - chance) * (1 / sizes[usable]).sum()) ** 0.5 / len(usable)
        if recall < chance + _GATE_EVIDENCE * error:
            return None, recall
        regression.fit(profiles, clusters)
        coefficients = np.zeros((count, profiles.shape[1] + 1))
        coefficients[:, -1] = -1e9
        coefficients[usable] = 0
        # For two classes scikit-learn gives only the second one's row.
        rows = np.column_stack([regression.coef_, regression.intercept_])
        coefficients[usable[-len(rows) :]] = rows
        return cls(coefficients), recall

    @classmethod
    def of(cls, model: Arrays) -> "Gate | None":
        """A model's gate, if it has one."""
        return cls(model["gate"]) if "gate" in model else None

    def choose(self, profile: np.ndarray) -> tuple[int, float]:
        """The likeliest cluster, from 1, or 0 if it is not likely enough; and its probability."""
        chances = softmax(self.coefficients @ np.append(profile, 1))
        return (int(chances.argmax()) + 1) * bool(chances.max() >= _GATE_CONFIDENCE), float(chances.max())
