"""Classification figures from counts, so that sites can be scored without sending a single score."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

# The names of tallies: the model's own, those it is compared with, and the ending of each one's twin.
TEST = "test"
POOLED = "pooled"
STANDALONE = "standalone"
BY_SUBJECT = "_by_subject"

FIGURES = ("accuracy", "uar", "f1_weighted", "mcc", "auc")


@dataclass(frozen=True)
class Prediction:
    """A model's answer for n records.

    Attributes:
        labels: (n,) the predicted class.
        scores: (n, classes) between 0 and 1, higher for the likelier class. Not probabilities.
        columns: More columns for `predict` to print, n values each.
        person_scores: (n, classes) those of each record's person, from all their records together.
    """

    labels: np.ndarray
    scores: np.ndarray
    columns: dict[str, list[Any]] = field(default_factory=dict)
    person_scores: np.ndarray | None = None

    @classmethod
    def of(cls, scores: np.ndarray) -> "Prediction":
        """Predict the class with the highest of the (n, classes) scores."""
        return cls(scores.argmax(axis=1), scores)

    @classmethod
    def of_two(cls, score: np.ndarray, columns: dict[str, list[Any]] | None = None) -> "Prediction":
        """Build a prediction from the (n,) score of class 1, which wins above 0.5."""
        return cls((score > 0.5).astype(np.int64), np.stack([1 - score, score], axis=1), columns or {})

    @classmethod
    def join(cls, parts: list["Prediction"]) -> "Prediction":
        """Put labels and scores end to end."""
        return cls(
            np.concatenate([part.labels for part in parts]), np.vstack([part.scores for part in parts])
        )

    def take(self, index: np.ndarray) -> "Prediction":
        """Select labels and scores by position or by mask."""
        return Prediction(self.labels[index], self.scores[index])


@dataclass(frozen=True)
class Tally:
    """All that the figures need. Tallies of disjoint records add up to the tally of them all.

    Attributes:
        confusion: (classes, classes) counts; a row is a true class and a column a predicted one.
        histograms: (classes, 2, bins) counts of each class's score, among the records that are not
            (0) and that are (1) of that class.
    """

    confusion: np.ndarray
    histograms: np.ndarray

    @classmethod
    def count(
        cls, truth: np.ndarray, prediction: Prediction, *, bins: int, weights: np.ndarray | None = None
    ) -> "Tally":
        """Tally (n,) true classes against a prediction. Each record counts 1, or its weight."""
        classes = prediction.scores.shape[1]
        weights = np.ones(len(truth)) if weights is None else weights
        confusion, histograms = np.zeros((classes, classes)), np.zeros((classes, 2, bins))
        np.add.at(confusion, (truth, prediction.labels), weights)
        places = (prediction.scores * bins).astype(np.int64).clip(0, bins - 1)
        for label in range(classes):
            np.add.at(histograms[label], ((truth == label).astype(np.int64), places[:, label]), weights)
        return cls(confusion, histograms)

    @classmethod
    def empty(cls, classes: int) -> "Tally":
        """The tally of no records."""
        return cls(np.zeros((classes, classes)), np.zeros((classes, 2, 1)))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.confusion + other.confusion, self.histograms + other.histograms)

    def at_least_zero(self) -> "Tally":
        """Noisy counts made usable. Add them up first: cutting each site's off at zero would bias the sum."""
        return Tally(np.maximum(self.confusion, 0), np.maximum(self.histograms, 0))

    def figures(self) -> dict[str, Any]:
        """Return `n` and the `FIGURES`. A figure is None where it is not defined.

        Classes that no record has are left out of UAR and AUC. With more than two classes, AUC is
        the mean of each class against the rest.
        """
        total = self.confusion.sum()
        if total == 0:
            return {"n": 0} | dict.fromkeys(FIGURES)
        true, predicted, right = self.confusion.sum(1), self.confusion.sum(0), np.diagonal(self.confusion)
        seen = true > 0
        spread = max((total**2 - predicted @ predicted) * (total**2 - true @ true), 0) ** 0.5
        areas = [area for pair in self.histograms if (area := histogram_auc(*pair)) is not None]
        return {
            "n": round(total),
            "accuracy": float(right.sum() / total),
            "uar": float((right[seen] / true[seen]).mean()),
            "f1_weighted": float((2 * right * true)[seen] @ (1 / (true + predicted)[seen]) / total),
            "mcc": float((right.sum() * total - true @ predicted) / spread) if spread > 1e-9 else 0.0,
            "auc": float(np.mean(areas)) if areas else None,
        }

    def majority_baseline(self) -> dict[str, Any]:
        """The figures of always answering the commonest class of these same records."""
        true = self.confusion.sum(axis=1)
        confusion = np.zeros_like(self.confusion)
        confusion[:, true.argmax()] = true
        return Tally(confusion, self.histograms.sum(axis=2, keepdims=True)).figures()


def histogram_auc(negatives: np.ndarray, positives: np.ndarray) -> float | None:
    """Area under the ROC curve from two histograms on the same rising bins. A shared bin is a tie."""
    pairs = negatives.sum() * positives.sum()
    return float(positives @ (np.cumsum(negatives) - negatives / 2) / pairs) if pairs > 0 else None


def histogram_quantile(counts: np.ndarray, edges: np.ndarray, level: float) -> float:
    """The value below which `level` of a histogram lies, taking each bin as evenly filled."""
    below = np.concatenate([[0], np.cumsum(counts)])
    wanted = level * below[-1]
    place = min(max(int(np.searchsorted(below, wanted)), 1), len(counts))
    return float(np.interp(wanted, below[place - 1 : place + 1], edges[place - 1 : place + 1]))
