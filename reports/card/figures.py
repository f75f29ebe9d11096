"""The figures of a model card, as text."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...common.figures.rates import CLASS_RATES, class_rates
from ...common.metrics import BY_SUBJECT
from ...server.results import Results, rare_classes
from ..tables import FIGURE_TITLES, figure

_TITLES = FIGURE_TITLES | {"brier": "Brier score"}


@dataclass(frozen=True)
class Tested:
    """The test's results.

    Attributes:
        overall: For each figure, its title and a cell for each of `columns`.
        classes: For each class, its name, its records and its rates against the rest.
        calibration: For `score` and `probability`, the name, the slope and the intercept.
    """

    columns: list[str]
    overall: list[list[str]]
    classes: list[list[str]]
    calibration: list[list[str]]
    notes: list[str]


def tested(results: Results, predictor: str) -> Tested | None:
    """The figures of one way of predicting; None if nothing was tested."""
    score = results.scores[predictor]
    if not score.figures["n"]:
        return None
    columns = {"This model": score.figures}
    if (people := results.scores.get(predictor + BY_SUBJECT)) and people.confusion != score.confusion:
        columns["Every person weighing the same"] = people.figures
    columns["Always the commonest class"] = score.baseline
    confusion, stored = np.array(score.confusion), score.figures.get("classes")
    rates = stored or [class_rates(confusion, label) for label in range(len(confusion))]
    fits = {"score": score.calibration, "probability": (score.calibration or {}).get("probability")}
    rare = rare_classes(score, results.classes, []) if stored else []
    return Tested(
        columns=list(columns),
        overall=[
            [title, *(_with_interval(figures, name) for figures in columns.values())]
            for name, title in _TITLES.items()
            if score.figures.get(name) is not None
        ],
        classes=[
            [name, f"{round(row.sum()):,}", *(_with_interval(own, rate) for rate in CLASS_RATES)]
            for name, row, own in zip(results.classes, confusion, rates, strict=True)
        ],
        calibration=[
            [name, _with_interval(fit, "slope"), _with_interval(fit, "intercept")]
            for name, fit in fits.items()
            if fit
        ],
        notes=[results.interval_note(), *(warning.reason for warning in rare)],
    )


def _with_interval(figures: Mapping[str, Any], name: str) -> str:
    ends = figures.get("intervals", {}).get(name)
    return figure(figures.get(name)) + (f" ({figure(ends[0])} to {figure(ends[1])})" if ends else "")
