"""What a run found, as it is stored in `results.json` and shown in the report."""

from collections.abc import Sequence
from typing import Any

from pydantic import BaseModel

from ..common.charts import Chart
from ..common.figures.calibration import Calibrator
from ..common.metrics import TEST, Tally
from ..common.progress import RoundLog
from ..protocol.general import Description
from ..protocol.private import Spending

_STORED_BINS = 200
_FEWEST_RECORDS, _FEWEST_PEOPLE = 10, 5
_NAMED = 5


class Score(BaseModel):
    """The figures of one way of predicting on one set of records.

    Attributes:
        figures: Those of `Tally.all_figures`. A run of the first release has those of `Tally.figures`.
    """

    figures: dict[str, Any]
    baseline: dict[str, Any]
    confusion: list[list[float]]
    histograms: list[list[list[float]]]
    calibration: dict[str, Any] | None = None

    @classmethod
    def of(cls, tally: Tally, calibrator: Calibrator | None = None) -> "Score":
        """Work out the figures, then keep the histograms only as finely as a picture needs."""
        tally = tally.at_least_zero()
        classes, _, bins = tally.histograms.shape
        coarse = tally.histograms.reshape(classes, 2, min(bins, _STORED_BINS), -1).sum(axis=3)
        return cls(
            figures=tally.all_figures(),
            baseline=tally.majority_baseline(),
            confusion=tally.confusion.tolist(),
            histograms=coarse.tolist(),
            calibration=tally.calibration(calibrator),
        )


class SiteResult(BaseModel):
    """One site's share of a run.

    Attributes:
        test: Like `validation`, figures of the federated model; None without labelled records.
        standalone: With `pooled`, figures of those models on the same test records.
        trained: Whether its records trained the model; None where that is not known.
    """

    name: str
    data: Description
    cluster: int | None = None
    keeps_global: bool | None = None
    validation: dict[str, Any] | None = None
    test: dict[str, Any] | None = None
    standalone: dict[str, Any] | None = None
    pooled: dict[str, Any] | None = None
    privacy: Spending | None = None
    bytes_sent: int | None = None
    bytes_received: int | None = None
    trained: bool | None = True


class SiteWarning(BaseModel):
    """A reason to distrust the figures, and the sites that it concerns."""

    sites: list[str]
    reason: str


def rare_classes(score: Score, classes: Sequence[str], sites: Sequence[str]) -> list[SiteWarning]:
    """A warning if the test has too little of some classes for their figures to mean anything."""
    several, rare = (score.figures["people"] or 0) > 1, []
    for name, own in zip(classes, score.figures["classes"] if score.figures["n"] else (), strict=False):
        if own["n"] < _FEWEST_RECORDS or (several and own["people"] < _FEWEST_PEOPLE):
            people = f" of {own['people']} {'person' if own['people'] == 1 else 'people'}"
            whose = people if own["people"] and own["people"] != own["n"] else ""
            rare.append(f"'{name}' ({own['n']:,} record{'s' * (own['n'] != 1)}{whose})")
    if not rare:
        return []
    named = ", ".join(rare[:_NAMED]) + f" and {len(rare) - _NAMED} more" * (len(rare) > _NAMED)
    reason = (
        f"Too rare in the test for sensitivity, predictive values, UAR or AUC to mean much: {named}. A class "
        f"needs {_FEWEST_RECORDS} records and {_FEWEST_PEOPLE} people. Test on more, as with --folds in a "
        "simulation, or --folds sites at a server."
    )
    return [SiteWarning(sites=list(sites), reason=reason)]


class Results(BaseModel):
    """Everything about a run but its weights.

    Attributes:
        scores: `TEST` for the model, and other names for what it is compared with. Each may have a
            twin whose name ends in `BY_SUBJECT`.
        score_titles: What each name in `scores` is called on the page.
        protocol: How the test records were chosen, in a sentence or two.
        left_out: Sites that could not take part, and why.
        facts: What the method chose or found, such as a bandwidth.
        notes: What a reader must know to judge the figures.
        calibrator: What turns the model's `score` into its `probability`.
        frozen: Whether it scored an earlier run's model, and trained nothing.
    """

    recipe: str
    title: str
    runtime: str
    finished: str
    seconds: float
    settings: dict[str, Any]
    classes: list[str]
    synthetic: bool
    protocol: str
    scores: dict[str, Score]
    score_titles: dict[str, str]
    rounds: list[RoundLog]
    sites: list[SiteResult]
    left_out: dict[str, str] = {}
    skipped: list[dict[str, str]] = []
    warnings: list[SiteWarning] = []
    facts: dict[str, str] = {}
    charts: list[Chart] = []
    notes: list[str] = []
    masked: bool = False
    privacy_notes: list[str] = []
    calibrator: Calibrator | None = None
    simulated: bool = False
    frozen: bool = False

    def privacy(self) -> dict[str, Any] | None:
        """The weakest guarantee that any site has, and each site's own; None without one."""
        spending = {site.name: site.privacy for site in self.sites if site.privacy}
        return weakest_guarantee(spending, shared=self.shares_noise())

    def shares_noise(self) -> bool:
        """Whether the sites added only their shares of the noise, and so withheld their sizes."""
        return self.masked and self.settings.get("noise") == "shared"

    def interval_note(self) -> str:
        """What the test's intervals rest on, or why there are none."""
        figures = self.scores[TEST].figures
        people, unknown = figures.get("people"), figures.get("unknown_people")
        if "intervals" not in figures:
            return "There are no intervals: this run was stored without the sums that they need."
        if not figures["n"]:
            return "There are no intervals, since nothing was tested."
        if people is None and self.privacy():
            return (
                "There are no intervals, Brier score or calibration: under differential privacy, sites send "
                "only noisy counts."
            )
        if people is None:
            return "There are no intervals: a site did not send their sums. Its agent may be an older one."
        if not figures["intervals"]:
            return "There are no intervals: one person was tested, which says nothing of how others differ."
        note = "The 95% intervals treat a person, not a record, as the unit."
        if unknown == people:
            note = "The 95% intervals take each record as another person."
        elif unknown:
            note += f" The {unknown:,} records with no known person each count as one."
        note += " If a person has several, they are too narrow." * bool(unknown)
        if any(own["people"] == 1 for own in figures["classes"]):
            note += " A figure that rests on a class with one person has none."
        return note


def weakest_guarantee(sites: dict[str, Spending], *, shared: bool = False) -> dict[str, Any] | None:
    """The largest epsilon and delta that any site has spent, and each site's own; None without any."""
    if not sites:
        return None
    return {
        "epsilon": max(spent.epsilon for spent in sites.values()),
        "delta": max(spent.delta for spent in sites.values()),
        "unit": "person" if all(spent.unit == "person" for spent in sites.values()) else "record",
        "noise": "shared" if shared else "local",
        "sites": {name: spent.model_dump(exclude_none=True) for name, spent in sites.items()},
    }
