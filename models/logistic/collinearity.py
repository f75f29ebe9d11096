"""Which features repeat others, from the (features, features) products of their centred values."""

import numpy as np

# As shares of a feature's variance. Values are stored to 7 digits, which leaves a little of an exact repeat.
_REPEATED = 1e-9
_NEARLY_REPEATED = 0.01


def repeats(products: np.ndarray, *, scale: float) -> dict[int, list[int]]:
    """Each feature that earlier ones determine, with those; with none if it is constant.

    Args:
        scale: About the product of a feature with itself, if it varies.
    """
    kept: list[int] = []
    found, left = {}, products.copy()
    for feature in range(len(products)):
        if left[feature, feature] > _REPEATED * scale:
            left -= np.outer(left[feature], left[feature]) / left[feature, feature]
            kept.append(feature)
        elif products[feature, feature] > _REPEATED * scale:
            parts = np.abs(np.linalg.solve(products[np.ix_(kept, kept)], products[kept, feature]))
            found[feature] = [kept[place] for place in np.flatnonzero(parts > 1e-3 * parts.max())]
        else:
            found[feature] = []
    return found


def inflation(products: np.ndarray) -> np.ndarray:
    """(features,) the variance inflation factor of each that the others nearly determine; 0 for the rest."""
    factors = np.diag(np.linalg.inv(products)) * np.diag(products)
    return np.where(factors * _NEARLY_REPEATED > 1, factors, 0)
