"""Actigraphy at the coordinator: the model, and pictures of the day from sums over each group."""

from dataclasses import replace

import numpy as np

from ...common.charts import Chart, ChartKind, Series
from ...common.files import Arrays
from ...protocol.forest import SMALLEST_GROUP, SumHours
from ...protocol.general import Description
from ...protocol.settings.logistic import LogisticSettings
from ..cohort.cohort import Cohort
from ..cohort.sums import total
from ..logistic.newton import Newton
from ..method import Findings, Method
from .forest import Forest

_HOURS = range(24)
_KINDS = ("recorded", "augmented")


class ActivityForest(Forest):
    """A forest whose report also shows the groups' daily rhythm."""

    def findings(self, cohort: Cohort, state: Arrays) -> Findings:
        found = _with_hours(super().findings(cohort, state), cohort)
        if cohort.job.features:
            return found
        hourly = self.importances(state).reshape(24, -1).sum(axis=1)
        caption = "Each hour's share of the decrease in impurity, over all splits."
        chart = _by_hour("bars", "Which hours matter", caption, "importance", {"": hourly})
        return replace(found, charts=[*found.charts, chart])


class ActivityRegression(Newton):
    """A regression whose report also shows the groups' daily rhythm.

    Args:
        forest: Takes its place where the sites were given the job of the trees.
    """

    def __init__(self, settings: LogisticSettings, forest: Method) -> None:
        super().__init__(settings)
        self._forest = forest

    def for_sites(self, sites: dict[str, Description]) -> Method:
        return self if any(data.features for data in sites.values()) else self._forest.for_sites(sites)

    def findings(self, cohort: Cohort, state: Arrays) -> Findings:
        return _with_hours(super().findings(cohort, state), cohort)


def _with_hours(found: Findings, cohort: Cohort) -> Findings:
    classes = cohort.job.classes
    means = _hourly_means(cohort)
    rows = {
        f"{name}, {kind}": means[label, place]
        for label, name in enumerate(classes)
        for place, kind in enumerate(_KINDS)
        if np.isfinite(means[label, place]).any()
    }
    facts, charts = dict(found.facts), list(found.charts)
    if rows:
        caption = (
            f"Means over each group of {SMALLEST_GROUP} or more training people. A site of several "
            "people leaves out a group of which it has fewer."
        )
        charts.append(_by_hour("heat", "Activity through the day", caption, "counts a minute", rows))
    if np.isfinite(difference := _relative(means[1, 0], means[0, 0])).any():
        caption = f"How much more the {classes[1]} group moves than the {classes[0]} group, in recorded days."
        charts.append(_by_hour("bars", "Relative difference", caption, "percent", {"": 100 * difference}))
    for name, (recorded, augmented) in zip(classes, means, strict=True):
        if np.isfinite(drift := np.abs(_relative(augmented, recorded))).any():
            facts[f"Augmented against recorded, {name}"] = (
                f"hourly means differ by {np.nanmean(drift):.1%} on average"
            )
    return replace(found, facts=facts, charts=charts)


def _hourly_means(cohort: Cohort) -> np.ndarray:
    """(class, kind, hour) means; NaN for a group that is too small, whose means are never asked for."""
    among = None
    for ask in ("classes", "hours", "means"):
        sums = total(cohort, SumHours(ask=ask, among=among))
        people = np.rint(sums["people"])
        among = np.where(people >= SMALLEST_GROUP, people, 0)
        if not among.any():
            break
    return np.where(people >= SMALLEST_GROUP, sums["means"] / np.maximum(people, 1), np.nan)


def _relative(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    return (values - reference) / np.where(reference > 0, reference, np.nan)


def _by_hour(kind: ChartKind, title: str, caption: str, unit: str, rows: dict[str, np.ndarray]) -> Chart:
    series = [Series.of(name, _HOURS, values) for name, values in rows.items()]
    return Chart(
        kind=kind, title=title, caption=caption, x_label="hour of the day", y_label=unit, series=series
    )
