"""A live ECG as it goes on: a page with its trace and flags, its health and its metrics."""

import json
import math
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ..models.relative.verdicts import ABNORMAL, SILENT_SECONDS, UNREADABLE
from .live.server import Faults
from .templates import render

_SHOWN_SECONDS, _FLAGS_SHOWN, _RECENT_ROWS = 10, 20, 64
_WIDTH, _HEIGHT, _MOST_POINTS = 1000, 200, 2000
_NO_SIGNAL = "no signal"

Row = Mapping[str, Any]


class LiveEcg:
    """Is told samples and rows, and shows the latest to any thread that asks."""

    def __init__(self, source: str, rate: float) -> None:
        self.faults = Faults()
        self._source, self._rate = source, rate
        self._lock = threading.Lock()
        self._signal, self._count = np.full(round(_SHOWN_SECONDS * rate), np.nan), 0
        self._heard = -math.inf
        self._recent: deque[Row] = deque(maxlen=_RECENT_ROWS)
        self._flags: deque[Row] = deque(maxlen=_FLAGS_SHOWN)
        self._said: Counter[str] = Counter()

    def add(self, samples: np.ndarray, rows: Sequence[Row]) -> None:
        """Take the next samples, and the rows that became due."""
        with self._lock:
            self._signal = np.concatenate([self._signal, samples])[len(samples) :]
            self._count += len(samples)
            if np.isfinite(samples).any():
                self._heard = time.monotonic()
            self._recent.extend(rows)
            self._flags.extendleft(row for row in rows if row["prediction"] == ABNORMAL)
            self._said.update(row["prediction"] for row in rows if row["row"])

    def page(self) -> bytes:
        """HTML with no script."""
        with self._lock:
            signal, now, state, said = self._signal, self._count / self._rate, self._state(), +self._said
            shown = [row for row in self._recent if row["row"] and row["time"] > now - _SHOWN_SECONDS]
            flags = [(_clock(row["time"]), row) for row in self._flags]
        times = [row["time"] for row in shown if row["prediction"] != UNREADABLE]
        whole = len(times) == len(shown) > 2 and np.isfinite(signal).mean() > 0.98
        readable = whole and state not in (_NO_SIGNAL, UNREADABLE)
        return render(
            "monitor.html",
            source=self._source,
            now=_clock(now),
            state=state,
            pulse=round(60 / float(np.mean(np.diff(times)))) if readable else None,
            said=said,
            trace=_path(signal),
            seconds=_SHOWN_SECONDS,
            marks=[(round(_WIDTH * (1 + (row["time"] - now) / _SHOWN_SECONDS), 1), row) for row in shown],
            flags=flags,
            faults=list(self.faults.latest),
        )

    def health(self) -> tuple[bool, bytes]:
        """Whether beats can be read now, and JSON that says so."""
        with self._lock:
            state, seconds = self._state(), round(self._count / self._rate, 1)
        well = state not in (_NO_SIGNAL, UNREADABLE)
        return well, json.dumps({"status": "ok" if well else state, "seconds": seconds}).encode()

    def metrics(self) -> bytes:
        """Prometheus's text format."""
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        """What `prometheus_client` asks of a collector."""
        yield GaugeMetricFamily("vitalfed_readable", "1 while beats can be read.", self.health()[0])
        beats = CounterMetricFamily("vitalfed_beats", "Beats, by what was said.", labels=["prediction"])
        with self._lock:
            for word, count in self._said.items():
                beats.add_metric([word], count)
        yield beats

    def _state(self) -> str:
        if time.monotonic() - self._heard > SILENT_SECONDS:
            return _NO_SIGNAL
        return str(self._recent[-1]["prediction"]) if self._recent else "starting"


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=int(seconds)))


def _path(signal: np.ndarray) -> str:
    """An SVG path that is broken where samples are missing."""
    known = np.isfinite(signal)
    if not known.any():
        return ""
    low, high = signal[known].min(), signal[known].max()
    places = np.arange(0, len(signal), math.ceil(len(signal) / _MOST_POINTS))
    heights = _HEIGHT * (0.95 - 0.75 * (signal[places] - low) / (high - low or 1))
    joined = np.append(False, known[places][:-1])
    points = zip(joined, _WIDTH * places / len(signal), heights, strict=True)
    return "".join(f"{'L' if on else 'M'}{x:.1f} {y:.1f}" for on, x, y in points if not math.isnan(y))
