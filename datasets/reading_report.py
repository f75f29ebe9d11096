"""What a reader chose and doubted, as text and pictures for the person who has the files."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..common.charts import Chart, Series
from .records import Doubt, ReadAs, Records
from .remarks import Trace

_FILES_NAMED = 3
_FEATURES_DRAWN = 12
_DURATIONS = ((2 * 86_400, 86_400, "days"), (2 * 3600, 3600, "h"), (600, 60, "min"), (0, 1, "s"))


def kinds(read_as: Iterable[ReadAs]) -> list[dict[str, Any]]:
    """One entry for all files that were read alike, with the least and greatest rate and duration."""
    groups: dict[ReadAs, list[ReadAs]] = {}
    for item in read_as:
        groups.setdefault(replace(item, path="", rate=None, seconds=None), []).append(item)
    return [
        {
            "files": [item.path for item in items],
            "format": kind.format,
            "columns": dict(kind.columns),
            "person": kind.person or None,
            "rate": _ends([item.rate for item in items]),
            "seconds": _ends([item.seconds for item in items]),
            "units": kind.units or None,
            "notes": list(kind.notes),
        }
        for kind, items in sorted(groups.items(), key=lambda group: not group[0].columns)
    ]


def kind_lines(kind: dict[str, Any]) -> Iterator[str]:
    """One of `kinds` for a terminal."""
    yield f"{kind['format'] or 'file'}: {_files(kind['files'])}"
    rows = {
        "columns": "; ".join(f"{role}: {name}" for role, name in kind["columns"].items()),
        "person": kind["person"],
        "rate": kind["rate"] and " to ".join(dict.fromkeys(map(_rate, kind["rate"]))),
        "duration": kind["seconds"] and " to ".join(dict.fromkeys(map(_duration, kind["seconds"]))),
        "units": kind["units"],
    }
    for title, text in (*rows.items(), *(("note", note) for note in kind["notes"])):
        if text:
            yield f"  {title:<9} {text}"


def warning_lines(doubts: Iterable[Doubt]) -> list[str]:
    """One line a reason, with the files that it concerns."""
    paths: dict[str, list[str]] = {}
    for doubt in doubts:
        paths.setdefault(doubt.reason, []).append(doubt.path)
    return [f"{_files(own)}: {reason}" for reason, own in paths.items()]


def pictures(traces: Iterable[Trace], records: Records) -> list[Chart]:
    """The recordings as they were read; for tables, the spread of the first features."""
    return list(map(_recording, traces)) or [
        _spread(name, column)
        for name, column in zip(records.features[:_FEATURES_DRAWN], records.x.T, strict=False)
        if np.isfinite(column).any()
    ]


def _recording(trace: Trace) -> Chart:
    first, last = float(trace.x[0]), float(trace.x[-1])
    series = [Series.of(name, trace.x, values) for name, values in trace.lines.items()]
    if beats := [beat for beat in trace.beats if first <= beat <= last]:
        heights = np.interp(beats, trace.x, next(iter(trace.lines.values())))
        series.append(Series.of("beats", beats, heights).model_copy(update={"dots": True}))
    return Chart(
        kind="lines",
        title=str(Path(*trace.path.parts[-2:]))[-48:],
        caption="",
        x_label=trace.x_label,
        y_label=trace.y_label,
        series=series,
        windows=[(max(a, first), min(b, last)) for a, b in trace.windows if a < last and b > first],
    )


def _spread(name: str, column: np.ndarray) -> Chart:
    counts, edges = np.histogram(column[np.isfinite(column)].astype(np.float64), bins=30)
    series = [Series.of("", (edges[:-1] + edges[1:]) / 2, counts)]
    return Chart(kind="histogram", title=name[:48], caption="", x_label="", y_label="records", series=series)


def _ends(values: Sequence[float | None]) -> list[float] | None:
    known = [value for value in values if value is not None]
    return [min(known), max(known)] if known else None


def _files(paths: Sequence[str]) -> str:
    more = f" and {len(paths) - _FILES_NAMED:,} more" * (len(paths) > _FILES_NAMED)
    return ", ".join(paths[:_FILES_NAMED]) + more


def _rate(hertz: float) -> str:
    return f"{hertz:.5g} Hz" if hertz >= 1 else f"one every {1 / hertz:.4g} s"


def _duration(seconds: float) -> str:
    size, unit = next((size, unit) for least, size, unit in _DURATIONS if seconds >= least or not least)
    return f"{seconds / size:.3g} {unit}"
