"""The charts that every report has, from the results alone."""

from collections.abc import Sequence

import numpy as np

from ..common.charts import Chart, Series
from ..common.metrics import BY_SUBJECT, TEST
from ..common.progress import RoundLog
from ..server.results import Results

_DRAWN_BINS = 50


def learning_curves(logs: Sequence[RoundLog]) -> list[Chart]:
    """Losses in one chart, validation figures in another."""
    names = list(dict.fromkeys(name for log in logs for name in log.figures))
    validation = [name for name in names if name.startswith("validation_")]
    groups = (
        ([name for name in names if name not in validation], "Loss", "loss", "Weighted over the sites."),
        (validation, "Validation", "figure", "Each round's model on the sites' labelled validation records."),
    )
    rounds = range(1, len(logs) + 1)
    return [
        Chart(
            kind="points",
            title=title,
            caption=caption,
            x_label="round",
            y_label=y_label,
            series=[
                Series.of(curve_title(name), rounds, (log.figures.get(name) for log in logs))
                for name in group
            ],
        )
        for group, title, y_label, caption in groups
        if group
    ]


def curve_title(name: str) -> str:
    """A learning curve's name as people read it."""
    return name.replace("_", " ").replace("auc", "AUC").replace("uar", "UAR")


def test_charts(results: Results) -> list[Chart]:
    """For two classes: how the test scores fall, and the ROC curve of each way of predicting."""
    if len(results.classes) != 2 or results.scores[TEST].figures["auc"] is None:
        return []
    bins = min(len(results.scores[TEST].histograms[1][0]), _DRAWN_BINS)
    counts = np.array(results.scores[TEST].histograms[1]).reshape(2, bins, -1).sum(axis=2)
    middles = (np.arange(bins) + 0.5) / bins
    curves = []
    for name, score in results.scores.items():
        if not name.endswith(BY_SUBJECT) and ":" not in name and score.figures["auc"] is not None:
            above = np.cumsum(np.pad(np.array(score.histograms[1])[:, ::-1], ((0, 0), (1, 0))), axis=1)
            false, true = above / above[:, -1:]
            curves.append(Series.of(results.score_titles.get(name, name), false, true, dashed=name != TEST))
    return [
        Chart(
            kind="histogram",
            title="Scores of the test records",
            caption=f"A record to the right of the threshold is called {results.classes[1]}.",
            x_label="score",
            y_label="records",
            series=[Series.of(name, middles, row) for name, row in zip(results.classes, counts, strict=True)],
            marks={"threshold": 0.5},
        ),
        Chart(
            kind="lines",
            title="ROC curve",
            caption="What every other threshold would give on the test records.",
            x_label="1 - specificity",
            y_label="sensitivity",
            series=curves,
        ),
    ]
