"""The tables of a report. The terminal's summary uses the first one too."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..common.figures.rates import class_rates
from ..common.metrics import BY_SUBJECT, TEST
from ..server.results import Results, Score

FIGURE_TITLES = {"accuracy": "Accuracy", "uar": "UAR", "f1_weighted": "F1", "mcc": "MCC", "auc": "AUC"}
RATE_TITLES = {"sensitivity": "Sensitivity", "specificity": "Specificity", "ppv": "PPV", "npv": "NPV"}


@dataclass(frozen=True)
class ScoreRow:
    """One way of predicting: its title, how many records or people it was scored on, and its figures."""

    title: str
    figures: dict[str, Any]
    main: bool = False


def figure(value: float | None) -> str:
    """A figure to three places, or a dash where it is not defined."""
    return "-" if value is None else f"{value:.3f}"


def interval(figures: Mapping[str, Any] | None, name: str, *, percent: bool = False) -> str:
    """A figure's 95% interval, or nothing if it has none."""
    ends = (figures or {}).get("intervals", {}).get(name)
    return " to ".join(percentage(end) if percent else figure(end) for end in ends or ())


def percentage(share: float | None) -> str:
    """In whole percent, unless that would pass for all or none."""
    if share is None:
        return "-"
    return f"{share:.{int(0 < min(share, 1 - share) < 0.02)}%}"


def figures_of(score: Score) -> dict[str, Any]:
    """A score's figures. Of two classes, even one of the first release has the second's rates."""
    return (class_rates(np.array(score.confusion), 1) if len(score.confusion) == 2 else {}) | score.figures


def _shown(score: Score) -> list[str]:
    return [figure(score.figures.get(name)) for name in (*FIGURE_TITLES, "brier")]


def score_rows(results: Results) -> list[ScoreRow]:
    """The model, what it is compared with and the majority class: by record and, if different, by person."""
    rows = []
    for ending, unit in (("", ""), (BY_SUBJECT, ", by person")):
        own = results.scores.get(TEST + ending)
        if own and own.figures["n"] and not (ending and _shown(own) == _shown(results.scores[TEST])):
            for name, title in results.score_titles.items():
                if score := results.scores.get(name + ending):
                    rows.append(ScoreRow(title + unit, figures_of(score), main=name == TEST))
            ill = float(np.sum(own.confusion, axis=1).argmax())
            rates = {"sensitivity": ill, "specificity": 1 - ill} if len(results.classes) == 2 else {}
            rows.append(ScoreRow("Majority class" + unit, own.baseline | rates))
    return rows


def score_columns(results: Results) -> dict[str, str]:
    """The titles of the figures that the run has."""
    rates = {name: RATE_TITLES[name] for name in ("sensitivity", "specificity") if len(results.classes) == 2}
    brier = {"brier": "Brier"} if results.scores[TEST].figures.get("brier") is not None else {}
    return rates | FIGURE_TITLES | brier


@dataclass(frozen=True)
class Headline:
    """A figure of the first screen, as text, and what it means."""

    title: str
    value: str
    interval: str
    meaning: str


def class_names(classes: Sequence[str], settings: Mapping[str, Any]) -> list[str]:
    """A bare number says little, so it gets its column's name."""
    column = settings.get("label_column")
    column = "class" if column in (None, "", "auto", "none", "first", "last") else column
    return [f"{column} {name}" if name.isdecimal() else name for name in classes]


def headlines(results: Results) -> list[Headline]:
    """What a clinician asks first. Rates are in percent."""
    test = results.scores[TEST]
    figures, chance = figures_of(test), 1 / max(int(np.any(test.confusion, axis=1).sum()), 1)
    commonest = (
        f"called rightly; always naming the commonest class gives {percentage(test.baseline['accuracy'])}"
    )
    if len(results.classes) == 2:
        well, ill = class_names(results.classes, results.settings)
        meanings = {
            "sensitivity": f"of those truly “{ill}” are found",
            "specificity": f"of those truly “{well}” are cleared",
            "ppv": f"of those called “{ill}” truly are",
            "npv": f"of those called “{well}” truly are",
            "accuracy": commonest,
        }
    else:
        meanings = {
            "accuracy": commonest,
            "uar": f"of a class are found, on average; guessing gives {percentage(chance)}",
        }
    titles = FIGURE_TITLES | RATE_TITLES
    rates = [
        Headline(titles[name], percentage(figures[name]), interval(figures, name, percent=True), meaning)
        for name, meaning in meanings.items()
    ]
    ranking = "how well the score ranks: 0.5 is chance, 1 is perfect"
    return [*rates, Headline("AUC", figure(figures["auc"]), interval(figures, "auc"), ranking)]


def tested_on(results: Results) -> str:
    """The size of the test and, of two classes, the share on which PPV and NPV depend."""
    test = results.scores[TEST]
    count, people = test.figures["n"], test.figures.get("people")
    words = f"{'about ' * bool(results.privacy() and people is None)}{count:,} record{'s' * (count != 1)}"
    if people and not test.figures["unknown_people"]:
        words = f"{words} of " * (people != count) + f"{people:,} {'person' if people == 1 else 'people'}"
    if len(results.classes) != 2:
        return f"Tested on {words}, in {len(results.classes)} classes."
    share = percentage(sum(test.confusion[1]) / np.sum(test.confusion))
    share += " of the records" * (people != count)
    return f"Tested on {words}; {share} are “{class_names(results.classes, results.settings)[1]}”."


@dataclass(frozen=True)
class ClassRow:
    """One true class of the confusion matrix. `cells` are each a count and its share of the row."""

    name: str
    cells: list[tuple[int, float]]
    sensitivity: float | None
    specificity: float | None
    figures: dict[str, Any] = field(default_factory=dict)


def class_rows(results: Results, predictor: str = TEST) -> list[ClassRow]:
    """The confusion matrix of one way of predicting, on the test records."""
    score = results.scores[predictor]
    confusion, stored, rows = np.array(score.confusion), score.figures.get("classes"), []
    for label, (name, row) in enumerate(zip(results.classes, confusion, strict=True)):
        rates = stored[label] if stored else class_rates(confusion, label)
        cells = [(round(count), count / row.sum() if row.any() else 0.0) for count in row]
        rows.append(ClassRow(name, cells, rates["sensitivity"], rates["specificity"], rates))
    return rows
