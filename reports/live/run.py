"""A run as it goes on: a page, its health and its metrics."""

import json
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ...common.charts import Chart
from ...common.progress import TRAINING, Progress, RoundLog, Status
from ..standard_charts import learning_curves
from ..templates import render
from .server import Faults

REFRESH_SECONDS = 3
# The page reloads itself, and takes its time from the run.
_MOST_SITES = 200


@dataclass(frozen=True)
class Moment:
    """A run at one moment.

    Attributes:
        planned: The most rounds that it will have.
    """

    recipe: str = ""
    private: bool = False
    stage: str = ""
    planned: int = 0
    status: Status = field(default_factory=Status)

    @property
    def epsilon(self) -> float | None:
        """What the run has cost the site that spent most."""
        return max((site.epsilon for site in self.status.sites if site.epsilon is not None), default=None)

    def health(self) -> dict[str, object]:
        """The content of `/health`."""
        return {
            "status": "under quorum" if self.status.stalled else "ok",
            "stage": self.stage,
            "rounds": len(self.status.rounds),
            "sites_online": sum(site.online for site in self.status.sites),
        }

    def metrics(self, faults: int) -> Iterator[Metric]:
        """The content of `/metrics`."""
        status = self.status
        online = sum(site.online for site in status.sites)
        yield GaugeMetricFamily("vitalfed_sites_online", "Sites that are connected.", online)
        yield GaugeMetricFamily("vitalfed_under_quorum", "1 while too few sites answer.", status.stalled)
        yield GaugeMetricFamily("vitalfed_rounds_planned", "The most rounds of this run.", self.planned)
        yield CounterMetricFamily("vitalfed_rounds", "Rounds that are done.", len(status.rounds))
        seconds = sum(log.seconds for log in status.rounds)
        yield CounterMetricFamily("vitalfed_round_seconds", "Time spent in those rounds.", seconds)
        yield CounterMetricFamily("vitalfed_faults", "Faults and warnings.", faults)
        curves = GaugeMetricFamily("vitalfed_curve", "A learning curve's latest point.", labels=["name"])
        for name, value in {n: v for log in status.rounds for n, v in log.figures.items()}.items():
            curves.add_metric([name], value)
        yield curves
        for kind, name, meaning in (
            (GaugeMetricFamily, "online", "1 if the site is connected."),
            (GaugeMetricFamily, "epsilon", "What this run has cost the site."),
            (CounterMetricFamily, "bytes_sent", "From the site to the coordinator."),
            (CounterMetricFamily, "bytes_received", "From the coordinator to the site."),
        ):
            family = kind(f"vitalfed_site_{name}", meaning, labels=["site"])
            for site in status.sites:
                if (own := getattr(site, name)) is not None:
                    family.add_metric([site.name], own)
            yield family


class LiveRun(Progress):
    """Passes a run's progress on to `inner`, and shows it to any thread that asks."""

    shows_epsilon = True

    def __init__(self, inner: Progress, *, recipe: str, private: bool) -> None:
        self.faults = Faults()
        self._inner, self._recipe, self._private = inner, recipe, private
        self._status: Callable[[], Status] = Status
        self._part, self._stage, self._planned = "", "Starting", 0
        self._drawing = threading.Lock()
        self._drawn: tuple[int, float, list[tuple[Chart, str]]] = (0, -math.inf, [])

    def follow(self, status: Callable[[], Status]) -> None:
        self._status = status

    def part(self, title: str) -> None:
        self._part = title and f"{title}: "
        self._inner.part(title)

    def stage(self, title: str, *, total: int | None = None, done: int = 0) -> None:
        self._stage = self._part + title
        if title == TRAINING:
            self._planned = total or 0
        self._inner.stage(title, total=total, done=done)

    def step(self, figures: Mapping[str, float]) -> None:
        self._inner.step(figures)

    def moment(self) -> Moment:
        """Where the run is now."""
        return Moment(self._recipe, self._private, self._stage, self._planned, self._status())

    def page(self) -> bytes:
        """HTML with no script."""
        run = self.moment()
        if len(sites := run.status.sites) > _MOST_SITES:
            sites = sorted(sites, key=lambda site: (not site.fault, site.online))[:_MOST_SITES]
        return render(
            "live/run.html",
            title=f"{self._recipe}, live",
            run=run,
            sites=sites,
            curves=self.curves(run.status.rounds),
            faults=list(self.faults.latest),
            fault_count=self.faults.count,
            now=now(),
            refresh=REFRESH_SECONDS,
        )

    def health(self) -> tuple[bool, bytes]:
        """Whether the run can go on, and JSON that says where it is."""
        run = self.moment()
        return not run.status.stalled, json.dumps(run.health()).encode()

    def metrics(self) -> bytes:
        """Prometheus's text format."""
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        """What `prometheus_client` asks of a collector."""
        return self.moment().metrics(self.faults.count)

    def curves(self, rounds: Sequence[RoundLog]) -> list[tuple[Chart, str]]:
        """Drawing takes time from the run, so all viewers share one set of pictures."""
        with self._drawing:
            count, when, _ = self._drawn
            if len(rounds) != count and time.monotonic() - when >= REFRESH_SECONDS - 1:
                from ..drawing import data_uri

                pictures = [(chart, data_uri(chart)) for chart in learning_curves(rounds)]
                self._drawn = len(rounds), time.monotonic(), pictures
            return self._drawn[2]


def now() -> str:
    """The time that a page gives as its own."""
    return f"{datetime.now():%Y-%m-%d %H:%M:%S}"
