"""Pictures as data. A method describes them, the run folder stores them, and the report draws them."""

import math
from collections.abc import Iterable
from typing import Literal

from pydantic import BaseModel

ChartKind = Literal["lines", "points", "bars", "histogram", "heat", "intervals"]


class Series(BaseModel):
    """One named line or set of bars. A None in `y` is a gap. With `dots`, no line joins the values."""

    name: str
    x: list[float]
    y: list[float | None]
    dashed: bool = False
    muted: bool = False
    dots: bool = False

    @classmethod
    def of(
        cls, name: str, x: Iterable[float], y: Iterable[float | None], *, dashed: bool = False
    ) -> "Series":
        """Build a series from arrays or other iterables."""
        values = [None if value is None or math.isnan(value) else float(value) for value in y]
        return cls(name=name, x=[float(value) for value in x], y=values, dashed=dashed)


class Chart(BaseModel):
    """Series on one pair of axes.

    Attributes:
        kind: `points` are lines with a dot at each value; `bars` stand side by side, and
            `histogram`s overlap. In `heat`, each series is a row of colours. In `intervals`, each
            is a row whose `x` is an estimate, or that and its interval's two ends.
        marks: Vertical lines, by name.
        span: A stretch of the x axis to shade.
        windows: Stretches of the x axis that became records.
        ticks: Names for x = 0, 1 and so on, in place of numbers.
    """

    kind: ChartKind
    title: str
    caption: str
    x_label: str
    y_label: str
    series: list[Series]
    marks: dict[str, float] = {}
    span: tuple[float, float] | None = None
    windows: list[tuple[float, float]] = []
    ticks: list[str] | None = None
    log_x: bool = False
    from_zero: bool = False
