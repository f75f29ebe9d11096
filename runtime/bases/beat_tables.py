"""What `predict` prints and draws for heartbeats, beyond one row a beat."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...common.charts import Chart, Series
from ...common.metrics import Prediction
from ...datasets.records import Records
from ...models.relative.verdicts import SILENT_SECONDS, UNREADABLE, WARMING_UP, silent_row
from ..recipe import Row

_TEMPLATE_BEATS = 128


def with_silences(records: Records, rows: Iterator[Row]) -> Iterator[Row]:
    """Add a row wherever a recording has no beat for `SILENT_SECONDS`."""
    lengths = _lengths(records)
    for row, (before, is_last) in zip(rows, _neighbours(records), strict=True):
        file, subject, time = row["file"], row["subject"], row["time"]
        if time - before > SILENT_SECONDS:
            yield silent_row(file, subject, before)
        yield row
        if is_last and lengths.get(file, 0) - time > SILENT_SECONDS:
            yield silent_row(file, subject, time)


def summary(records: Records, prediction: Prediction) -> Iterator[Row]:
    """A beat answers for the time before it, and the last for the rest. Without times, beats are counted."""
    words = np.array(prediction.columns.get("prediction", [""] * len(records)))
    lengths = _lengths(records)
    for own in _recordings(records):
        file, times, readable = str(records.sources[own][0]), records.times[own], words[own] != UNREADABLE
        judged, flagged = (
            int((readable & (words[own] != WARMING_UP)).sum()),
            int(prediction.labels[own].sum()),
        )
        spans, seconds = np.diff(times), lengths.get(file) or float(times[-1] - times[0])
        covered = readable[1:] & (spans > 0) & (spans <= SILENT_SECONDS)
        steady = spans[covered & readable[:-1] & (np.diff(records.rows[own]) == 1)]
        ends = [(times[0], readable[0]), (seconds - times[-1], readable[-1])] if file in lengths else []
        read = spans[covered].sum() + sum(span for span, good in ends if good and 0 < span <= SILENT_SECONDS)
        yield {
            "file": file,
            "subject": str(records.subjects[own][0]) or None,
            "hours": round(seconds / 3600, 4) if seconds > 0 else None,
            "readable_share": round(float(read) / seconds, 4) if seconds > 0 else None,
            "heart_rate": round(60 / float(steady.mean()), 1) if len(steady) else None,
            "beats": judged,
            "abnormal": flagged,
            "abnormal_share": round(flagged / judged, 4) if judged else None,
        }


def on_templates(records: Records, prediction: Prediction, *, limit: int) -> list[Chart]:
    """The highest-scoring flagged beats, each on the median of its person's unflagged beats before it."""
    score, columns, charts = prediction.scores[:, 1], prediction.columns, []
    usable = (prediction.labels == 0) & (np.array(columns["prediction"]) != UNREADABLE)
    starts = np.array([own.start for own in _recordings(records)])
    for beat in (own for own in np.argsort(-score, kind="stable")[:limit] if prediction.labels[own]):
        start = starts[starts.searchsorted(beat, side="right") - 1]
        before = start + np.flatnonzero(usable[start:beat])[-_TEMPLATE_BEATS:]
        # Beats are cut from three quarters of the usual interval before R to 0.55 after it.
        x = np.linspace(-0.75, 0.55, records.x.shape[1])
        series = [Series.of("beat", x, records.x[beat])]
        if len(before):
            series.append(
                Series.of("this person's usual beat", x, np.median(records.x[before], axis=0), dashed=True)
            )
        why = "; ".join(filter(None, (columns["kind"][beat], columns["reason"][beat])))
        charts.append(
            Chart(
                kind="lines",
                title=f"{Path(records.sources[beat]).name}, {records.times[beat]:.2f} s: {why}",
                caption="",
                x_label="time from R, in usual intervals",
                y_label="amplitude (z-score)",
                series=series,
            )
        )
    return charts


def _lengths(records: Records) -> dict[str, float]:
    return {item.path: item.seconds for item in records.read_as if item.seconds}


def _recordings(records: Records) -> list[slice]:
    """Each run of beats of one file and person."""
    changes = (records.sources[1:] != records.sources[:-1]) | (records.subjects[1:] != records.subjects[:-1])
    edges = [0, *(np.flatnonzero(changes | (np.diff(records.times) < 0)) + 1).tolist(), len(records)]
    return list(map(slice, edges[:-1], edges[1:]))


def _neighbours(records: Records) -> Iterator[tuple[float, bool]]:
    """For each beat, the time of the one before it, and whether it is its recording's last."""
    for own in _recordings(records):
        times = records.times[own].tolist()
        yield from ((before, place == len(times)) for place, before in enumerate([0.0, *times[:-1]], 1))
