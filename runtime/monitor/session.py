"""From a source to rows, until the source ends."""

import logging
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...common.errors import InputError
from .beats import BeatStream, Row
from .clock import STALL_SECONDS, Clock
from .lines import LineReader
from .sources import Arrivals, Event, Source

log = logging.getLogger(__name__)

STEP_SECONDS = 0.25
_MOST_SAMPLES, _BACKLOG_SECONDS = 60_000, 10

Listener = Callable[[np.ndarray, list[Row]], None]


class Session:
    """Takes all that has arrived at each step: a moment of a live source, or minutes of a file."""

    def __init__(self, source: Source, lines: LineReader, beats: BeatStream, rate: float) -> None:
        self._source, self._lines, self._beats, self._rate = source, lines, beats, rate
        self._clock = Clock(source.name, rate, always_live=source.kind == "port")

    def run(self, listeners: Sequence[Listener]) -> None:
        """Tell the listeners each step's samples and the rows that became due."""
        for samples, rows in self._steps():
            for listener in listeners:
                listener(samples, rows)
        if not self._lines.good:
            raise InputError(f"{self._source.name}: gave no sample. Each line must hold a number.")

    def totals(self) -> str:
        """What came, and what did not."""
        lines, clock = self._lines, self._clock
        return (
            f"{self._source.name}: {self._beats.seconds:,.1f} s; samples: {lines.good:,}; bad lines: "
            f"{lines.bad:,}; gaps: {clock.gaps:,} ({clock.gap_seconds:,.1f} s)."
        )

    def _steps(self) -> Iterator[tuple[np.ndarray, list[Row]]]:
        arrivals, clock, nothing = Arrivals(self._source), self._clock, np.empty(0)
        is_file = self._source.kind == "file"
        held: list[np.ndarray] = []
        count, item, more = 0, None, False
        while item is not Event.END:
            due = count >= STEP_SECONDS * self._rate and not more
            now, item = arrivals.get(0.002 if due else STEP_SECONDS)
            if isinstance(item, bytes) or item is Event.END:
                held.append(self._lines.read(item) if isinstance(item, bytes) else self._lines.end())
                count += len(held[-1])
                if not is_file:
                    clock.arrived(now, len(held[-1]))
            # A file is always judged in whole blocks, so that it gives the same rows each time.
            is_flowing = item is not None and (more or count > _BACKLOG_SECONDS * self._rate)
            more = is_file or (is_flowing and item is not Event.LOST)
            waits = item is not None or clock.is_catching_up(now)
            if waits and count < _MOST_SAMPLES and not isinstance(item, Event):
                continue
            lost = clock.lost()
            for start in range(0, lost, _MOST_SAMPLES):
                gap = np.full(min(lost - start, _MOST_SAMPLES), np.nan)
                yield gap, self._beats.feed(gap)
            samples, held, count = np.concatenate([nothing, *held]), [], 0
            yield samples, self._beats.feed(samples, more=more)
            if item is None and (seconds := clock.stalled_for(now)) > STALL_SECONDS:
                yield nothing, self._beats.pause(seconds)
            if item is Event.LOST:
                log.warning("%s: has gone. Waiting for it to come back.", self._source.name)
                self._lines.break_off()
                clock.broke()
        yield nothing, self._beats.finish()
