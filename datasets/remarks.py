"""What readers say beside their records: what they chose, what they doubt, and what can be drawn.

Code at any depth below a `reader` calls `chose`, `warn` and `trace`; outside one, these do nothing.
Remarks name files and quote cells, so they never leave a site.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ParamSpec

import numpy as np

from .records import Doubt, ReadAs, Records, Skipped

P = ParamSpec("P")
Call = Callable[[], None]

DOCUMENTATION = "documentation, not read"


@dataclass(frozen=True)
class Trace:
    """A stretch of a recording, short enough to draw.

    Attributes:
        x: (n,) the time of each value, in the unit of `x_label`.
        lines: (n,) values by the name of the lead, axis or column.
        beats: The places on `x` where beats were found.
        windows: The start and end of each window that became a record.
    """

    path: Path
    x: np.ndarray
    lines: Mapping[str, np.ndarray]
    y_label: str
    x_label: str = "Seconds"
    beats: Iterable[float] = ()
    windows: Iterable[tuple[float, float]] = ()


@dataclass
class _Remarks:
    found: list[Path] = field(default_factory=list)
    choices: dict[Path, ReadAs] = field(default_factory=dict)
    doubts: dict[Path, list[str]] = field(default_factory=dict)


_REMARKS: ContextVar[_Remarks | None] = ContextVar("remarks", default=None)
_TRACES: ContextVar[tuple[dict[Path, Trace], int] | None] = ContextVar("traces", default=None)
_PUT_OFF: ContextVar[list[Call] | None] = ContextVar("put_off", default=None)
_CARRIED: ContextVar[tuple[Callable[[], Call], ...]] = ContextVar("carried", default=())


@contextmanager
def put_off() -> Iterator[list[Call]]:
    """Keep what is remarked inside as calls, which another process can make in the order of the files."""
    calls: list[Call] = []
    token = _PUT_OFF.set(calls)
    try:
        yield calls
    finally:
        _PUT_OFF.reset(token)
    calls += [findings() for findings in _CARRIED.get()]


@contextmanager
def carrying(findings: Callable[[], Call]) -> Iterator[None]:
    """For other state that readers change: `findings` gives the call that makes the changes elsewhere."""
    token = _CARRIED.set((*_CARRIED.get(), findings))
    try:
        yield
    finally:
        _CARRIED.reset(token)


def _in_turn(remark: Callable[P, None]) -> Callable[P, None]:
    """Make a remark wait, inside `put_off`."""

    @functools.wraps(remark)
    def now_or_later(*args: P.args, **kwargs: P.kwargs) -> None:
        if (calls := _PUT_OFF.get()) is None:
            remark(*args, **kwargs)
        else:
            calls.append(functools.partial(now_or_later, *args, **kwargs))

    return now_or_later


def reader(read: Callable[P, Records]) -> Callable[P, Records]:
    """Give a reader's records its remarks, and list each file that it neither used nor skipped.

    Where one reader calls another, the outer one gets the remarks.
    """

    @functools.wraps(read)
    def with_remarks(*args: P.args, **kwargs: P.kwargs) -> Records:
        if _REMARKS.get() is not None:
            return read(*args, **kwargs)
        token = _REMARKS.set(remarks := _Remarks())
        try:
            records = read(*args, **kwargs)
        finally:
            _REMARKS.reset(token)
        known = {str(path) for path in remarks.choices} | {item.path for item in records.skipped}
        unused = [name for name in dict.fromkeys(map(str, remarks.found)) if name not in known]
        sources = set(records.sources.tolist()) if unused else set()
        reason = "was not used: this recipe found neither data nor labels in it."
        doubts = (Doubt(str(path), own) for path, reasons in remarks.doubts.items() for own in reasons)
        return replace(
            records,
            skipped=(*records.skipped, *(Skipped(name, reason) for name in unused if name not in sources)),
            warnings=tuple(dict.fromkeys((*records.warnings, *doubts))),
            read_as=tuple(remarks.choices.values()),
        )

    return with_remarks


@_in_turn
def found(files: Iterable[Path]) -> None:
    """Note files that must be accounted for: as a source of records, by `chose`, or as skipped."""
    if remarks := _REMARKS.get():
        remarks.found.extend(files)


@_in_turn
def chose(
    path: Path,
    *,
    format: str | None = None,
    columns: Mapping[str, str] | None = None,
    person: str | None = None,
    rate: float | None = None,
    seconds: float | None = None,
    units: str | None = None,
    note: str | None = None,
) -> None:
    """Say how a file is read; see `ReadAs`. A later call replaces a value, and adds to columns and notes."""
    if (remarks := _REMARKS.get()) is None:
        return
    before = remarks.choices.get(path) or ReadAs(str(path))
    given: dict[str, Any] = {"format": format, "person": person, "units": units}
    given |= {"rate": rate and float(rate), "seconds": seconds and float(seconds)}
    remarks.choices[path] = replace(
        before,
        **{key: value for key, value in given.items() if value is not None},
        columns=tuple((dict(before.columns) | dict(columns or {})).items()),
        notes=tuple(dict.fromkeys((*before.notes, *filter(None, [note])))),
    )


@_in_turn
def warn(path: Path, reason: str) -> None:
    """Say why a file or a folder that is read may be read wrongly, and which setting settles it."""
    if remarks := _REMARKS.get():
        remarks.doubts.setdefault(path, []).append(reason)


@_in_turn
def forget(path: Path) -> None:
    """Take back what was said of a file that could not be read after all."""
    if remarks := _REMARKS.get():
        remarks.choices.pop(path, None)
        remarks.doubts.pop(path, None)
    if wanted := _TRACES.get():
        wanted[0].pop(path, None)


def trace(make: Callable[[], Trace]) -> None:
    """Offer a picture of a recording. `make` is called only if one is wanted."""
    if (wanted := _TRACES.get()) and len(wanted[0]) < wanted[1]:
        _keep(make())


@_in_turn
def _keep(made: Trace) -> None:
    if (wanted := _TRACES.get()) and len(wanted[0]) < wanted[1]:
        wanted[0][made.path] = made


@contextmanager
def tracing(limit: int) -> Iterator[dict[Path, Trace]]:
    """Collect the pictures of the first `limit` recordings that are read inside."""
    traces: dict[Path, Trace] = {}
    token = _TRACES.set((traces, limit))
    try:
        yield traces
    finally:
        _TRACES.reset(token)
