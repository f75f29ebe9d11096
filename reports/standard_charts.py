"""The charts that every report has, from the results alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..common.charts import Chart, Series
from ..common.metrics import BY_SUBJECT, TEST
from ..common.progress import RoundLog
from ..server.results import Results
from .tables import FIGURE_TITLES, interval

_DRAWN_BINS = 50
_FOREST_ROWS = 24
_FEWEST = 5


def learning_curves(logs: Sequence[RoundLog]) -> list[Chart]:
    """Losses in one chart, validation figures in another. Those of a single round make no curve, but bars."""
    names = list(dict.fromkeys(name for log in logs for name in log.figures))
    validation = [name for name in names if name.startswith("validation_")]
    scored = [number for number, log in enumerate(logs, 1) if log.figures.keys() & validation]
    bars = [_validation_bars(logs[scored[0] - 1], validation, scored[0])] if len(scored) == 1 else []
    curves = [] if bars else validation
    groups = (
        ([name for name in names if name not in validation], "Loss", "loss", "Weighted over the sites."),
        (curves, "Validation", "figure", "Each round's model on the sites' labelled validation records."),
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
    ] + bars


def _validation_bars(log: RoundLog, names: list[str], number: int) -> Chart:
    titles = [curve_title(name.removeprefix("validation_")) for name in names]
    return Chart(
        kind="bars",
        title="Validation",
        caption=f"Only round {number}'s model has been scored on the sites' labelled validation records.",
        x_label="",
        y_label="figure",
        series=[Series.of("", range(len(names)), (log.figures[name] for name in names))],
        ticks=[f"{title} {log.figures[name]:.3f}" for title, name in zip(titles, names, strict=True)],
    )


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


def forest(results: Results) -> list[Chart]:
    """Each site's AUC, or accuracy where most sites test one class, above that of all together."""
    tested = {site.name: site.test for site in results.sites if site.test and site.test["n"] >= _FEWEST}
    ranked = sum(own["auc"] is not None for own in tested.values())
    name = "auc" if 2 * ranked > len(tested) else "accuracy"
    having = [site for site, own in tested.items() if own[name] is not None]
    if len(having) < 2:
        return []
    largest = set(sorted(having, key=lambda site: -tested[site]["n"])[:_FOREST_ROWS])

    def row(title: str, figures: dict[str, Any], *, muted: bool = False) -> Series:
        count = f" ({figures['n']:,})"
        title = title if len(title + count) <= 28 else title[: 27 - len(count)] + "…"
        ends = figures.get("intervals", {}).get(name, ())
        return Series(name=title + count, x=[figures[name], *ends], y=[], muted=muted)

    whole = results.scores[TEST].figures
    rows = [row(site, tested[site]) for site in having if site in largest]
    lines = sum(len(own.x) > 1 for own in rows)
    caption = [
        "Test records are in brackets.",
        "A line is a 95% interval." if lines or interval(whole, name) else "",
        "A site with too few people has none." if lines < len(rows) and interval(whole, name) else "",
        f"It shows {len(rows)} of {len(results.sites):,} sites: the largest with a figure."
        * (len(rows) < len(results.sites)),
    ]
    return [
        Chart(
            kind="intervals",
            title="Does it work at every site?",
            caption=" ".join(filter(None, caption)),
            x_label=FIGURE_TITLES[name],
            y_label="site",
            series=[*rows, row("All sites", whole, muted=True)],
            marks={"all sites": whole[name]},
        )
    ]


def calibration_curve(results: Results) -> list[Chart]:
    """What was predicted against what was found, for the score and for the `probability` made from it."""
    if not (score := results.scores[TEST].calibration):
        return []
    curves = {"score": score} | ({"probability": score["probability"]} if "probability" in score else {})
    event = f"share truly {results.classes[1][:20]}" if len(results.classes) == 2 else "share called rightly"
    series = [
        Series.of(name, *([point[key] for point in own["curve"]] for key in ("predicted", "observed")))
        for name, own in curves.items()
    ]
    ideal = Series(name="ideal", x=[0, 1], y=[0, 1], dashed=True, muted=True)
    return [
        Chart(
            kind="points",
            title="Can the score be read as a risk?",
            caption="Calibration: it can where the curve follows the diagonal. A dot is a group of records.",
            x_label="predicted",
            y_label=event,
            series=[*series, ideal],
        )
    ]
