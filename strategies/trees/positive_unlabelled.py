"""Ways to train a classifier with a `Grower`: from both classes, or from positives and unlabelled records."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from ...common.seeds import generator
from ...models.boosting import Trees
from ...protocol.settings.secureboost import BoostSettings
from .secureboost import Grower

OnTree = Callable[[Trees, np.ndarray, dict[str, float]], None]

_BAG_FEATURES = 0.2
_BAG_POSITIVES = 0.7
_BAG_UNLABELLED = 0.5


@dataclass(frozen=True)
class Fit:
    """Trees, and the margin above which a record is positive.

    Attributes:
        prior: The estimated share of positives among the training records, if it was estimated.
    """

    trees: Trees
    threshold: float = 0.0
    prior: float | None = None


@dataclass(frozen=True)
class Learner:
    """Trains on some of the features, and reports each tree as it is grown."""

    grower: Grower
    settings: BoostSettings
    features: np.ndarray
    on_tree: OnTree

    def boost(self, y: np.ndarray, trees: int, weights: np.ndarray | float = 1.0) -> tuple[Trees, np.ndarray]:
        """Logistic boosting, with each record's weight up to 1; the trees and the training margins."""
        margins, grown = np.zeros(len(y)), []
        for _ in range(trees):
            p = expit(margins)
            tree, added = self.grower.grow(
                weights * (p - y), weights * p * (1 - p), self.features, self.settings.learning_rate
            )
            margins += added
            grown.append(tree)
            loss = float(np.logaddexp(0, np.where(y, -margins, margins)).mean())
            self.on_tree(tree, added, {"training_loss": loss})
        return Trees.join(grown), margins

    def naive(self, known: np.ndarray) -> Fit:
        """Qiu et al.: take the unlabelled as negative, train, call the top scorers positive, repeat."""
        settings, y, prior = self.settings, known, None
        proportions = list(settings.naive_proportions)
        if settings.prior == "estimated" and proportions:
            prior = self.bagging(known).prior or proportions[-1]
            proportions = [share * prior / proportions[-1] for share in proportions]
        for trees, proportion in zip(settings.naive_trees, proportions, strict=False):
            _, margins = self.boost(y, trees)
            y = np.zeros(len(known), bool)
            y[np.lexsort((-margins, ~known))[: max(round(proportion * len(y)), known.sum())]] = True
        return Fit(self.boost(y, settings.naive_trees[-1])[0], prior=prior)

    def bagging(self, known: np.ndarray) -> Fit:
        """PU bagging (Mordelet and Vert 2014): each tree tells some positives from some unlabelled records.

        A record outside a tree's bag has gradient 0, encrypted like any other, so hosts cannot see the bag.
        Its margin from those trees is free of overfitting, and gives the threshold and the prior.
        """
        count, rng = self.settings.bagged_trees, generator(self.settings.seed, "bags")
        totals, times, grown = np.zeros(len(known)), np.zeros(len(known)), []
        for _ in range(count):
            bag = rng.random(len(known)) < np.where(known, _BAG_POSITIVES, _BAG_UNLABELLED)
            sizes = np.array([max((bag & ~known).sum(), 1), max((bag & known).sum(), 1)])
            weights = bag * (sizes.min() / sizes)[known.astype(int)]
            features = np.sort(
                rng.choice(self.features, max(round(_BAG_FEATURES * len(self.features)), 1), False)
            )
            tree, added = self.grower.grow(weights * (0.5 - known), weights / 4, features, 1 / count)
            totals, times = totals + count * added * ~bag, times + ~bag
            grown.append(tree)
            self.on_tree(tree, added, {})
        margins = totals / np.maximum(times, 1)
        return Fit(Trees.join(grown), best_threshold(margins, known), elkan_noto(margins, known))


def best_threshold(margins: np.ndarray, known: np.ndarray, weights: np.ndarray | None = None) -> float:
    """The margin that most raises the share of known positives above it over the share of unlabelled records.

    That difference is proportional to sensitivity plus specificity less 1, so the best UAR needs no prior.
    """
    candidates = np.quantile(margins, np.linspace(0.02, 0.98, 97))
    above = expit((margins - candidates[:, None]) / (margins.std() / 4 + 1e-12))
    found, others = (
        np.average(above[:, side], axis=1, weights=None if weights is None else weights[side])
        for side in (known, ~known)
    )
    return float(candidates[(found - others).argmax()])


def elkan_noto(margins: np.ndarray, known: np.ndarray) -> float:
    """The share of positives, from margins that have not seen their records (Elkan and Noto 2008).

    A positive is labelled with some chance c, which is the mean chance of a label among labelled records.
    """
    from sklearn.isotonic import IsotonicRegression

    chance = IsotonicRegression().fit_transform(margins, known)
    return float(np.clip(known.mean() / chance[known].mean(), known.mean(), 0.95))


def planned_trees(settings: BoostSettings) -> int:
    """How many trees `fit` grows."""
    if settings.supervised:
        return settings.trees
    if settings.pu_method == "bagging":
        return settings.bagged_trees
    return sum(settings.naive_trees) + settings.bagged_trees * (settings.prior == "estimated")


def fit(learner: Learner, y: np.ndarray) -> Fit:
    """Train as the settings say. `y` is true for the records that are known to be positive."""
    if learner.settings.supervised:
        return Fit(learner.boost(y, learner.settings.trees)[0])
    return learner.bagging(y) if learner.settings.pu_method == "bagging" else learner.naive(y)


def narrowed(learner: Learner, importance: np.ndarray) -> Learner:
    """The learner of the `top_k` most important features."""
    return replace(
        learner, features=np.sort(np.argsort(-importance, kind="stable")[: learner.settings.top_k])
    )
