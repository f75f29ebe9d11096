"""Draw charts with Matplotlib, without a screen and without touching its global state."""

import base64
import io
import math
import threading
import warnings
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from ..common.charts import Chart
from ..common.errors import InputError
from ..common.files import write_atomic

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
# The live page draws in threads of its own, and Matplotlib's style is one for the process.
_ONE_AT_A_TIME = threading.Lock()
_SIZE = (5.0, 3.1)
_PICTURE_FORMATS = ("png", "svg", "pdf")
_STYLE: dict[Any, Any] = {
    "font.size": 10,
    "text.parse_math": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#888888",
    "axes.axisbelow": True,
    "axes.grid": True,
    "grid.color": "#ececec",
    "legend.frameon": False,
    "svg.hashsalt": "vitalfed",
}


def data_uri(chart: Chart) -> str:
    """The chart as an SVG address for an `img` element, inside which no text can become markup."""
    with _ONE_AT_A_TIME, mpl.rc_context(_STYLE):
        rows = len(chart.series) * (chart.kind == "intervals")
        figure = Figure(figsize=(_SIZE[0], max(_SIZE[1], 0.7 + 0.22 * rows)), layout="constrained")
        _draw(figure.subplots(), chart)
        return "data:image/svg+xml;base64," + base64.b64encode(_render(figure, "svg")).decode()


def picture_format(path: Path) -> str:
    """The format that a file's name asks for."""
    if (suffix := path.suffix.lower().lstrip(".")) not in _PICTURE_FORMATS:
        raise InputError(f"{path}: give the picture a name that ends in .png, .svg or .pdf.")
    return suffix


@mpl.rc_context(_STYLE)
def save_sheet(charts: list[Chart], path: Path) -> None:
    """Draw one or more charts side by side in one file."""
    columns = min(len(charts), 3)
    rows = math.ceil(len(charts) / columns)
    figure = Figure(figsize=(_SIZE[0] * columns, _SIZE[1] * rows), layout="constrained")
    for place, chart in enumerate(charts, 1):
        axes = figure.add_subplot(rows, columns, place)
        _draw(axes, chart)
        axes.set_title(chart.title, fontsize=10)
    write_atomic(path, _render(figure, picture_format(path)))


def _render(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        if kind == "svg":  # `savefig` would draw it twice
            FigureCanvasSVG(figure).print_svg(buffer, metadata={"Date": None})
        else:
            figure.savefig(buffer, format=kind)
    return buffer.getvalue()


def _draw_heat(axes: Axes, chart: Chart) -> None:
    rows = np.array([series.y for series in chart.series], float)
    mesh = axes.pcolormesh(chart.series[0].x, range(len(rows)), rows, cmap="viridis", shading="nearest")
    axes.set_yticks(range(len(rows)), [series.name.replace(", ", "\n") for series in chart.series])
    axes.invert_yaxis()
    axes.grid(visible=False)
    axes.set_xlabel(chart.x_label)
    axes.figure.colorbar(mesh, ax=axes, label=chart.y_label)


def _draw_intervals(axes: Axes, chart: Chart) -> None:
    for place, series in enumerate(chart.series):
        colour = "#555555" if series.muted else _COLOURS[0]
        axes.plot(series.x[1:], [place] * len(series.x[1:]), color=colour)
        axes.plot(series.x[0], place, marker="D" if series.muted else "o", markersize=5, color=colour)
    for position in chart.marks.values():
        axes.axvline(position, color="#333333", linestyle=":")
    axes.set_yticks(range(len(chart.series)), [series.name[:40] for series in chart.series])
    axes.set(xlabel=chart.x_label, ylim=(len(chart.series) - 0.4, -0.6))
    axes.grid(visible=False, axis="y")
    if chart.log_x:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=12))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()


def _draw(axes: Axes, chart: Chart) -> None:
    if chart.kind == "heat":
        _draw_heat(axes, chart)
        return
    if chart.kind == "intervals":
        _draw_intervals(axes, chart)
        return
    for place, series in enumerate(chart.series):
        x, y = np.array(series.x), np.array(series.y, float)
        colour = "#999999" if series.muted else _COLOURS[place % len(_COLOURS)]
        step = float(np.diff(x).min()) if len(x) > 1 else 1.0
        if chart.kind == "histogram":
            edges = np.append(x, x[-1] + step) - step / 2
            axes.stairs(y, edges, fill=True, alpha=0.6, color=colour, label=series.name)
        elif chart.kind == "bars":
            width = 0.85 * step / len(chart.series)
            shift = (place - (len(chart.series) - 1) / 2) * width
            axes.bar(x + shift, y, width, color=colour, label=series.name)
            axes.yaxis.set_major_locator(MaxNLocator(nbins=6, integer=bool((y % 1 == 0).all())))
        else:
            if chart.kind == "points":
                x, y = x[~np.isnan(y)], y[~np.isnan(y)]
            dot = "o" if series.dots or (chart.kind == "points" and len(x) <= 40 and not series.muted) else ""
            style = "" if series.dots else "--" if series.dashed else "-"
            axes.plot(x, y, linestyle=style, marker=dot, markersize=4, color=colour, label=series.name)
    for name, position in chart.marks.items():
        axes.axvline(position, color="#333333", linestyle=":", label=name)
    if chart.span:
        axes.axvspan(*chart.span, color="#d55e00", alpha=0.18, linewidth=0, label="worst window")
    for place, window in enumerate(chart.windows):
        shade = 0.08 + 0.08 * (place % 2)
        axes.axvspan(*window, color="#009e73", alpha=shade, linewidth=0, label=None if place else "windows")
    positions = sorted({value for series in chart.series for value in series.x})
    if chart.ticks is not None:
        names = [name if len(name) <= 16 else name[:15] + "…" for name in chart.ticks]
        axes.set_xticks(range(len(names)), names, rotation=90 if len(names) > 5 else 0)
        axes.grid(visible=False, axis="x")
    elif chart.log_x:
        axes.set_xscale("log")
        axes.set_xticks(positions, [f"{value:g}" for value in positions])
        axes.minorticks_off()
    elif all(value.is_integer() for value in positions):
        axes.xaxis.set_major_locator(MaxNLocator(nbins=8, integer=True, min_n_ticks=1))
    if chart.from_zero:
        axes.set_ylim(0, 1.3 * axes.get_ylim()[1])
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
    if chart.windows or any(series.dots for series in chart.series):
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + 0.2 * (high - low))
        axes.legend(fontsize=8, ncols=5, loc="upper left", borderaxespad=0, columnspacing=1)
    elif axes.get_legend_handles_labels()[1]:
        columns = min(len(chart.series), 4) if chart.ticks is not None else 1
        tight = {"fontsize": 8, "columnspacing": 1, "handlelength": 1, "handletextpad": 0.3}
        axes.legend(ncols=columns, **(tight if columns > 2 else {"fontsize": 9}))
