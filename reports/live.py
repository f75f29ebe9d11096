"""A run as it goes on: a page, its health and its metrics."""

import json
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ..common.charts import Chart
from ..common.progress import TRAINING, Progress, RoundLog, Status
from .live_server import Faults
from .standard_charts import learning_curves
from .templates import render

_REFRESH_SECONDS = 3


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

    def page(self) -> bytes:
        """HTML with no script."""
        status = self._status()
        return render(
            "live.html",
            recipe=self._recipe,
            private=self._private,
            stage=self._stage,
            planned=self._planned,
            status=status,
            epsilon=max((site.epsilon for site in status.sites if site.epsilon is not None), default=None),
            curves=self._curves(status.rounds),
            faults=list(self.faults.latest),
            fault_count=self.faults.count,
            now=_now(),
            refresh=_REFRESH_SECONDS,
        )

    def health(self) -> tuple[bool, bytes]:
        """Whether the run can go on, and JSON that says where it is."""
        status = self._status()
        facts = {
            "status": "under quorum" if status.stalled else "ok",
            "stage": self._stage,
            "rounds": len(status.rounds),
            "sites_online": sum(site.online for site in status.sites),
        }
        return not status.stalled, json.dumps(facts).encode()

    def metrics(self) -> bytes:
        """Prometheus's text format."""
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        """What `prometheus_client` asks of a collector."""
        status = self._status()
        online = sum(site.online for site in status.sites)
        yield GaugeMetricFamily("vitalfed_sites_online", "Sites that are connected.", online)
        yield GaugeMetricFamily("vitalfed_under_quorum", "1 while too few sites answer.", status.stalled)
        yield GaugeMetricFamily("vitalfed_rounds_planned", "The most rounds of this run.", self._planned)
        yield CounterMetricFamily("vitalfed_rounds", "Rounds that are done.", len(status.rounds))
        seconds = sum(log.seconds for log in status.rounds)
        yield CounterMetricFamily("vitalfed_round_seconds", "Time spent in those rounds.", seconds)
        yield CounterMetricFamily("vitalfed_faults", "Faults and warnings.", self.faults.count)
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

    def _curves(self, rounds: Sequence[RoundLog]) -> list[tuple[Chart, str]]:
        """Drawing takes time from the run, so all viewers share one set of pictures."""
        with self._drawing:
            count, when, _ = self._drawn
            if len(rounds) != count and time.monotonic() - when >= _REFRESH_SECONDS - 1:
                from .drawing import data_uri

                pictures = [(chart, data_uri(chart)) for chart in learning_curves(rounds)]
                self._drawn = len(rounds), time.monotonic(), pictures
            return self._drawn[2]


def _now() -> str:
    return f"{datetime.now():%Y-%m-%d %H:%M:%S}"
