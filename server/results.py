"""What a run found, as it is stored in `results.json` and shown in the report."""

from typing import Any

from pydantic import BaseModel

from ..common.charts import Chart
from ..common.metrics import Tally
from ..common.progress import RoundLog
from ..protocol.general import Description
from ..protocol.private import Spending

_STORED_BINS = 200


class Score(BaseModel):
    """The figures of one way of predicting on one set of records."""

    figures: dict[str, Any]
    baseline: dict[str, Any]
    confusion: list[list[float]]
    histograms: list[list[list[float]]]

    @classmethod
    def of(cls, tally: Tally) -> "Score":
        """Work out the figures, then keep the histograms only as finely as a picture needs."""
        tally = tally.at_least_zero()
        classes, _, bins = tally.histograms.shape
        coarse = tally.histograms.reshape(classes, 2, min(bins, _STORED_BINS), -1).sum(axis=3)
        return cls(
            figures=tally.figures(),
            baseline=tally.majority_baseline(),
            confusion=tally.confusion.tolist(),
            histograms=coarse.tolist(),
        )


class SiteResult(BaseModel):
    """One site's share of a run.

    Attributes:
        test: Like `validation`, figures of the federated model; None without labelled records.
        standalone: With `pooled`, figures of those models on the same test records.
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


class SiteWarning(BaseModel):
    """A reason to distrust the figures, and the sites that it concerns."""

    sites: list[str]
    reason: str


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

    def privacy(self) -> dict[str, Any] | None:
        """The weakest guarantee that any site has, and each site's own; None without one."""
        sites = {site.name: site.privacy for site in self.sites if site.privacy}
        if not sites:
            return None
        return {
            "epsilon": max(spent.epsilon for spent in sites.values()),
            "delta": max(spent.delta for spent in sites.values()),
            "unit": "person" if all(spent.unit == "person" for spent in sites.values()) else "record",
            "sites": {name: spent.model_dump() for name, spent in sites.items()},
        }
