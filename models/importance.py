"""XGBoost's five feature importances, and SHAP values (Lundberg et al. 2020), for `boosting.Trees`."""

import math

import numpy as np

from .boosting import LEAF, Trees


def split_importance(trees: Trees, features: np.ndarray, width: int, kind: str) -> np.ndarray:
    """(width,) weight, gain, cover, total_gain or total_cover, for the nodes' (trees, nodes) features."""
    inner = trees.party != LEAF
    uses = np.bincount(features[inner], minlength=width).astype(np.float64)
    if kind == "weight":
        return uses
    totals = np.bincount(
        features[inner], (trees.gain if kind.endswith("gain") else trees.cover)[inner], width
    )
    return totals if kind.startswith("total") else totals / np.maximum(uses, 1)


def shap_values(trees: Trees, features: np.ndarray, width: int, left: np.ndarray) -> np.ndarray:
    """(records, width) each feature's part in each margin, given the (trees, nodes, records) turns.

    A leaf is reached with a product of one factor for each feature on its path: whether the record
    agrees with the path if the feature is known, and the path's share of the cover if not.
    """
    values = np.zeros((left.shape[2], width))
    for tree, leaf in np.argwhere(trees.party == LEAF):
        if leaf == 0 or trees.party[tree, (leaf - 1) // 2] == LEAF:
            continue
        factors: dict[int, tuple[np.ndarray, float]] = {}
        node = leaf
        while node:
            parent = (node - 1) // 2
            agrees, share = factors.get(features[tree, parent], (np.ones(len(values)), 1.0))
            turn = left[tree, parent] == bool(node % 2)
            factors[features[tree, parent]] = (
                agrees * turn,
                share * trees.cover[tree, node] / trees.cover[tree, parent],
            )
            node = parent
        size = len(factors)
        weights = [1 / (size * math.comb(size - 1, known)) for known in range(size)]
        for feature, (agrees, share) in factors.items():
            by_known = np.zeros((size, len(values)))
            by_known[0] = 1
            for other, (their_agrees, their_share) in factors.items():
                if other != feature:
                    by_known = by_known * their_share + np.roll(by_known, 1, axis=0) * their_agrees
            values[:, feature] += trees.value[tree, leaf] * (agrees - share) * (weights @ by_known)
    return values
