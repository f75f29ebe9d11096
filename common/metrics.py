"""Classification figures from counts, so that sites can be scored without sending a single score."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .figures.calibration import Calibrator, count_logits
from .figures.intervals import Spread
from .figures.person_sums import PersonSums, score_bins
from .figures.rates import CLASS_RATES, class_rates, margins, overall_rates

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
        logits: (2, bins) counts of the score's log-odds, for calibration; None if a part lacked them.
        sums: What the intervals need; None likewise.
    """

    confusion: np.ndarray
    histograms: np.ndarray
    logits: np.ndarray | None = None
    sums: PersonSums | None = None

    @classmethod
    def count(
        cls,
        truth: np.ndarray,
        prediction: Prediction,
        *,
        bins: int,
        weights: np.ndarray | None = None,
        people: np.ndarray | None = None,
    ) -> "Tally":
        """Tally (n,) true classes against a prediction. Each record counts 1, or its weight.

        Args:
            people: (n,) each record's person, from 0, or -1 if not known. Without it there are no intervals.
        """
        labels, scores, classes = prediction.labels, prediction.scores, prediction.scores.shape[1]
        weights = np.ones(len(truth)) if weights is None else weights
        confusion, histograms = np.zeros((classes, classes)), np.zeros((classes, 2, bins))
        np.add.at(confusion, (truth, labels), weights)
        places = score_bins(scores, bins)
        for label in range(classes):
            np.add.at(histograms[label], ((truth == label).astype(np.int64), places[:, label]), weights)
        logits = count_logits(truth, labels, scores, bins=bins, weights=weights)
        if people is None:
            return cls(confusion, histograms, logits)
        sums = PersonSums.count(truth, labels, scores, bins=bins, weights=weights, people=people)
        return cls(confusion, histograms, logits, sums)

    @classmethod
    def empty(cls, classes: int) -> "Tally":
        """The tally of no records."""
        return cls(np.zeros((classes, classes)), np.zeros((classes, 2, 1)))

    def __add__(self, other: "Tally") -> "Tally":
        parts = [part for part in (self, other) if part.confusion.any()] or [self]
        first, last = parts[0], parts[-1]
        logits, sums = first.logits, first.sums
        if len(parts) == 2:
            logits = None if logits is None or last.logits is None else logits + last.logits
            sums = sums + last.sums if sums and last.sums else None
        return Tally(self.confusion + other.confusion, self.histograms + other.histograms, logits, sums)

    def at_least_zero(self) -> "Tally":
        """Noisy counts made usable. Add them up first: cutting each site's off at zero would bias the sum."""
        return replace(self, confusion=self.confusion.clip(0), histograms=self.histograms.clip(0))

    def figures(self) -> dict[str, Any]:
        """Return `n` and the `FIGURES`. A figure is None where it is not defined.

        Classes that no record has are left out of UAR and AUC. With more than two classes, AUC is
        the mean of each class against the rest.
        """
        total = self.confusion.sum()
        if total == 0:
            return {"n": 0} | dict.fromkeys(FIGURES)
        areas = [area for pair in self.histograms if (area := histogram_auc(*pair)) is not None]
        auc = float(np.mean(areas)) if areas else None
        return {"n": round(total), **overall_rates(margins(self.confusion)), "auc": auc}

    def all_figures(self) -> dict[str, Any]:
        """The `figures`, with the `CLASS_RATES`, the Brier score, the people, and 95% `intervals`.

        `classes` has each class's rates against the rest. Of two classes, the second's are also at the top.
        """
        figures, spread, classes = self.figures(), self._spread(), range(len(self.confusion))
        sums = self.sums if spread else None
        each = [
            {
                "n": round(self.confusion[label].sum()),
                "people": round(sums.people[2 + label]) if sums else None,
                **class_rates(self.confusion, label),
                "intervals": spread.of_class(label) if spread else {},
            }
            for label in classes
        ]
        ill: dict[str, Any] = each[1] if len(each) == 2 else {"intervals": {}}
        return figures | {
            **{name: ill.get(name) for name in CLASS_RATES},
            "brier": float(sums.error[0] / self.confusion.sum()) if sums else None,
            "people": round(sums.people[0]) if sums else None,
            "unknown_people": round(sums.people[1]) if sums else None,
            "intervals": (spread.overall(figures["auc"]) if spread else {}) | ill["intervals"],
            "classes": each,
        }

    def calibration(self, calibrator: Calibrator | None = None) -> dict[str, Any] | None:
        """How well the scores fit as probabilities and, under `probability`, those of a calibrator."""
        if self.logits is None or not self.logits.any():
            return None
        spread = self._spread() if len(self.confusion) == 2 else None
        found = Calibrator().judged(self.logits, spread)
        if calibrator and calibrator != Calibrator():
            brier = calibrator.brier(self.logits) if len(self.confusion) == 2 else None
            found["probability"] = calibrator.judged(self.logits, spread) | {"brier": brier}
        return found

    def _spread(self) -> Spread | None:
        return (
            Spread(self.confusion, self.histograms, self.sums) if self.sums and self.confusion.any() else None
        )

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
