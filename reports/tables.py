"""The tables of a report. The terminal's summary uses the first one too."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common.metrics import BY_SUBJECT, TEST
from ..server.results import Results

FIGURE_TITLES = {"accuracy": "Accuracy", "uar": "UAR", "f1_weighted": "F1", "mcc": "MCC", "auc": "AUC"}


@dataclass(frozen=True)
class ScoreRow:
    """One way of predicting: its title, how many records or people it was scored on, and its figures."""

    title: str
    figures: dict[str, Any]
    main: bool = False


def figure(value: float | None) -> str:
    """A figure to three places, or a dash where it is not defined."""
    return "-" if value is None else f"{value:.3f}"


def score_rows(results: Results) -> list[ScoreRow]:
    """The model, what it is compared with and the majority class: by record, then by person."""
    rows = []
    for ending, unit in (("", ""), (BY_SUBJECT, ", by person")):
        if (own := results.scores.get(TEST + ending)) and own.figures["n"]:
            for name, title in results.score_titles.items():
                if score := results.scores.get(name + ending):
                    rows.append(ScoreRow(title + unit, score.figures, main=name == TEST))
            rows.append(ScoreRow("Majority class" + unit, own.baseline))
    return rows


@dataclass(frozen=True)
class ClassRow:
    """One true class of the confusion matrix. `cells` are each a count and its share of the row."""

    name: str
    cells: list[tuple[int, float]]
    sensitivity: float | None
    specificity: float | None


def class_rows(results: Results, predictor: str = TEST) -> list[ClassRow]:
    """The confusion matrix of one way of predicting, on the test records."""
    confusion = np.array(results.scores[predictor].confusion)
    rows = []
    for label, (name, row) in enumerate(zip(results.classes, confusion, strict=True)):
        own, others = row.sum(), confusion.sum() - row.sum()
        false_alarms = confusion[:, label].sum() - row[label]
        rows.append(
            ClassRow(
                name,
                [(round(count), count / own if own else 0.0) for count in row],
                sensitivity=row[label] / own if own else None,
                specificity=1 - false_alarms / others if others else None,
            )
        )
    return rows
