"""Sums over people of the products of each person's counts, from which any figure's variance follows.

A figure is a smooth function of counts that add over people. To first order, a person moves it by a
weighted sum of their own counts, so its variance is a quadratic form in these products. The weights
are needed only at the end, which is why the products add over sites and folds.
"""

from dataclasses import dataclass

import numpy as np

Shapes = dict[str, tuple[int, ...]]


@dataclass(frozen=True)
class PersonSums:
    """A record whose person is not known counts as a person.

    Attributes:
        people: (2 + classes,) how many there are, how many of them are such records, and how many
            have each class.
        error: (1,) the summed squared error of the scores.
        products: Of each person's flat `margins`, followed by their squared error.
        score_products: Of each person's score histograms, in `bands`, for the `ranked` classes.
    """

    people: np.ndarray
    error: np.ndarray
    products: np.ndarray
    score_products: np.ndarray

    @staticmethod
    def shapes(classes: int) -> Shapes:
        """The shape of each attribute."""
        counts, cells = 3 * classes + 1, len(ranked(classes)) * 2 * band_count(classes)
        return {
            "people": (2 + classes,),
            "error": (1,),
            "products": (counts, counts),
            "score_products": (cells, cells),
        }

    @classmethod
    def count(
        cls,
        truth: np.ndarray,
        labels: np.ndarray,
        scores: np.ndarray,
        *,
        bins: int,
        weights: np.ndarray,
        people: np.ndarray,
    ) -> "PersonSums":
        """Sum (n,) records. `people` numbers each one's person from 0, and is -1 where that is not known."""
        classes, unknown = scores.shape[1], people < 0
        units = np.where(unknown, people.max(initial=0) + np.cumsum(unknown), people)
        units, shapes = np.unique(units, return_inverse=True)[1], cls.shapes(classes)
        errors = ((scores - np.eye(classes)[truth]) ** 2).sum(axis=1) / (2 if classes == 2 else 1)
        counts = [truth, classes + truth, 2 * classes + labels, np.full(len(truth), 3 * classes)]
        amounts = [weights * (truth == labels), weights, weights, weights * errors]
        band = bands(classes, np.arange(bins) / bins)
        cells = [
            (2 * place + (truth == label)) * band_count(classes) + band[score_bins(scores[:, label], bins)]
            for place, label in enumerate(ranked(classes))
        ]
        holders = np.bincount(np.unique(units * classes + truth) % classes, minlength=classes)
        return cls(
            people=np.array([units.max(initial=-1) + 1, unknown.sum(), *holders], float),
            error=np.array([weights @ errors]),
            products=_products(units, counts, amounts, shapes["products"][0]),
            score_products=_products(units, cells, [weights] * len(cells), shapes["score_products"][0]),
        )

    def __add__(self, other: "PersonSums") -> "PersonSums":
        return PersonSums(**{name: own + getattr(other, name) for name, own in vars(self).items()})


def score_bins(scores: np.ndarray, bins: int) -> np.ndarray:
    """Each score's bin in a histogram from 0 to 1."""
    return (scores * bins).astype(np.int64).clip(0, bins - 1)


def ranked(classes: int) -> range:
    """The classes whose scores give the AUC. Of two, one mirrors the other."""
    return range(classes == 2, classes)


def _edges(classes: int) -> tuple[int, ...]:
    """In hundredths. More classes get fewer, or the products would grow with the square of both."""
    if classes == 2:
        return 1, 3, 10, 20, 35, 45, 50, 55, 65, 80, 90, 97, 99
    return (2, 10, 20, 35, 50, 70, 90) if classes <= 10 else (5, 30)


def band_count(classes: int) -> int:
    """How many `bands` there are."""
    return len(_edges(classes)) + 1


def bands(classes: int, scores: np.ndarray) -> np.ndarray:
    """The coarse band, from 0, of each score."""
    return np.searchsorted(_edges(classes), 100 * scores + 1e-9)


def _products(
    units: np.ndarray, columns: list[np.ndarray], amounts: list[np.ndarray], width: int
) -> np.ndarray:
    """Add each amount to its column of its unit's row; return the sum of the rows' outer products."""
    from scipy.sparse import csr_array

    places = np.tile(units, len(columns)), np.concatenate(columns)
    rows = csr_array((np.concatenate(amounts), places), (units.max(initial=0) + 1, width), float)
    return np.asarray((rows.T @ rows).toarray())
