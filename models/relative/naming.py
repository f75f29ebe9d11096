"""Naming a flagged beat: logistic regression by Newton's method, whose terms add up over sites."""

import numpy as np

from ...common.beat_measures import KINDS, MEASURES, SIGNS
from ..logistic.model import softmax
from ..logistic.terms import curvature
from .rule import Rule, scaled_signs

NAMING_KEY = "relative.naming"
SHAPE = (len(KINDS), len(SIGNS) + 2)
_LARGEST_INPUT = 4.0

# For the mean loss. Beats of one person are far from independent, so it does not fade with their number.
_RIDGE = 0.01


def inputs(rule: Rule, measures: np.ndarray) -> np.ndarray:
    """(n, SHAPE[1]) bounded values, of which the last is 1."""
    whole_shape = (measures[:, MEASURES.index("whole_shape")] + 3) / 2
    x = np.column_stack([scaled_signs(rule.signs, measures) / 3, whole_shape, np.ones(len(measures))])
    return np.asarray(x.clip(-_LARGEST_INPUT, _LARGEST_INPUT))


def chances(weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(n, KINDS) for `inputs`."""
    return softmax(x @ (weights[1:] - weights[0]).T)


def newton_terms(weights: np.ndarray, x: np.ndarray, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian of the summed loss, for the flattened weights."""
    p = chances(weights, x)
    gradient = (p - np.eye(len(KINDS))[kinds]).T @ x
    by_kind = np.arange(weights.size).reshape(SHAPE[::-1]).T.ravel()
    return gradient.ravel(), curvature(x, p)[np.ix_(by_kind, by_kind)]


def newton_step(
    weights: np.ndarray, gradient: np.ndarray, hessian: np.ndarray, *, beats: float
) -> np.ndarray:
    """Better weights, from the sums of `newton_terms` over so many beats."""
    pull = _RIDGE * beats
    step = np.linalg.solve(hessian + pull * np.eye(weights.size), gradient + pull * weights.ravel())
    return np.asarray(weights - step.reshape(SHAPE))
