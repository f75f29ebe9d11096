"""The kinds of model that can be exported, and what there is to say of each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...common.files import Arrays
from ...datasets.records import Records
from ...models.forest import class_scores
from ...models.logistic.model import Logistic, is_logistic
from ...models.portable.graph import Graph
from ...models.portable.scores import forest_scores, network_scores, regression_scores
from ...models.scaling import MOST_DEVIATIONS
from ...protocol.run_settings import RunSettings
from ...protocol.settings.classifier import LearnerSettings
from ...server.run_folder import StoredModel
from ..bases.classifier import ClassifierRecipe
from ..recipe import Recipe

_NETWORKS = {
    "linear": "Linear network",
    "mlp": "Network with one hidden layer",
    "cnn": "Convolutional network",
}
_TRIALS = 200
_LOG = "Takes sign(x) log(1 + |x|). "


@dataclass(frozen=True)
class Kind:
    """One model, ready to be written.

    Attributes:
        steps: What the graph does to a row, in words.
        typical: (features,) a usual value in the feature's own unit; NaN for a feature that is not used.
        trials: (n, features) generated rows, on which the file is checked.
        write: Adds the model to a graph, and gives its scores.
        scores: vitalfed's own scores of rows, for a recipe whose `predict` takes no such rows.
    """

    title: str
    steps: str
    typical: np.ndarray
    trials: np.ndarray
    write: Callable[[Graph, str], str]
    scores: Callable[[np.ndarray], np.ndarray]


def kind_of(recipe: Recipe[Any], settings: RunSettings, model: StoredModel, cluster: int) -> Kind | None:
    """None for a model that takes no row of features."""
    arrays = model.arrays
    if is_logistic(arrays):
        regression = Logistic.of(arrays)
        return _regression(regression) if len(model.features) in (0, len(regression.centre)) else None
    if {"cuts", "shares", "trees"} <= arrays.keys():
        return _forest(arrays)
    learner = isinstance(recipe, ClassifierRecipe)
    if learner and isinstance(settings, LearnerSettings) and settings.design().network in _NETWORKS:
        return _network(settings, model, arrays["clusters"][cluster - 1] if cluster else arrays["weights"])
    return None


def _regression(model: Logistic) -> Kind:
    steps = (
        _LOG * model.log
        + "Cuts each feature to a fixed range. " * (model.limits is not None)
        + "Centres and scales each feature. "
        + "Gives the row a length of 1. " * model.unit_length
        + "A missing value counts as the typical one."
    )
    typical, trials = _around(model.centre, model.factor, log=model.log)
    write = partial(regression_scores, model=model)
    return Kind("Logistic regression", steps, typical, trials, write, model.scores)


def _network(settings: LearnerSettings, model: StoredModel, weights: np.ndarray) -> Kind:
    from ...clients.trainers.personal_model import Personal

    design, features = settings.design(), (len(model.arrays["scaling"]) - len(model.classes)) // 2
    personal = Personal(settings, model.arrays, features=features)
    personal.network.load(weights)
    scaling = personal.scaling
    steps = (
        f"{_LOG * design.log}Centres and scales each feature, and cuts it at {MOST_DEVIATIONS:g} standard "
        "deviations. A missing value counts as the typical one."
    )
    typical, trials = _around(scaling.mean, scaling.factor, log=design.log)
    return Kind(
        _NETWORKS[design.network],
        steps,
        typical,
        trials,
        partial(network_scores, layers=personal.network.layers, scaling=scaling, log=design.log),
        lambda x: personal.predict(weights, Records.of(x, classes=model.classes)).scores,
    )


def _forest(model: Arrays) -> Kind:
    cuts, trees, rng = model["cuts"], int(model["trees"]), np.random.default_rng(0)
    used = np.isin(np.arange(len(cuts)), model["feature"])
    trials = np.take_along_axis(cuts, rng.integers(cuts.shape[1], size=(len(cuts), _TRIALS)), axis=1).T
    return Kind(
        "Decision tree" if trees == 1 else f"{trees:,} extra trees",
        "Compares the values with thresholds, unscaled. A missing value counts as above every threshold.",
        np.where(used, cuts[:, cuts.shape[1] // 2], np.nan),
        _with_gaps(trials, rng),
        partial(forest_scores, model=model),
        partial(class_scores, model),
    )


def _around(centre: np.ndarray, factor: np.ndarray, *, log: bool) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    spread = rng.standard_t(3, (_TRIALS, len(centre))) / np.where(factor > 0, factor, 1)
    rows = np.vstack([centre, centre + spread])
    rows = np.sign(rows) * np.expm1(np.abs(rows).clip(max=80)) if log else rows
    return np.where(factor > 0, rows[0], np.nan), _with_gaps(rows, rng)


def _with_gaps(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    gaps = (rng.random(rows.shape) < 0.1) | (np.abs(rows) > np.finfo(np.float32).max)
    return np.where(gaps, np.nan, rows).astype(np.float32)
