"""The pictures beside a cohort table."""

import numpy as np

from ...common.charts import Chart, Series
from .table import Row

_MOST_CHARTS, _MOST_SITES, _MOST_LEVELS = 30, 20, 7


def charts(rows: list[Row], headings: list[str]) -> list[Chart]:
    """One for the labels, one for what is missing, and one for each of the first variables."""
    groups: dict[tuple[str, bool], list[Row]] = {}
    for row in rows:
        if not row.is_missing and len(row.statistics) > 1:
            groups.setdefault((row.variable, row.form.startswith("mean")), []).append(row)
    found = [
        _means(own[0], headings) if is_mean else _shares(name, own, headings)
        for (name, is_mean), own in list(groups.items())[:_MOST_CHARTS]
    ]
    found.insert(1, _missing([row for row in rows if row.is_missing], headings))
    return [chart for chart in found if chart]


def _shown(values: np.ndarray) -> list[int]:
    """The places of the sites with a value, if they are few, and then that of all sites."""
    known = np.flatnonzero(np.isfinite(values)).tolist()
    sites = [place for place in known if place]
    return sites * (1 < len(sites) <= _MOST_SITES) + known[:1] * (known[:1] == [0])


def _means(row: Row, headings: list[str]) -> Chart | None:
    mean, spread = row.statistics["mean"], row.statistics["sd"]
    if np.isfinite(mean[1:]).sum() > _MOST_SITES:
        counts, edges = np.histogram(mean[1:][np.isfinite(mean[1:])], bins=20)
        return Chart(
            kind="histogram",
            title=row.variable,
            caption="How the sites' means are spread.",
            x_label=row.variable[:60],
            y_label="Sites",
            series=[Series.of("", (edges[1:] + edges[:-1]) / 2, counts)],
        )
    series = [
        Series(
            name=headings[place],
            x=[
                mean[place],
                *([mean[place] - spread[place], mean[place] + spread[place]] if spread[place] > 0 else []),
            ],
            y=[],
            muted=not place,
        )
        for place in _shown(mean)
    ]
    caption = "The mean, and one standard deviation to each side."
    if "noise" in row.statistics:
        caption += " The means are noisy: the table says how much."
    chart = Chart(
        kind="intervals",
        title=row.variable,
        caption=caption,
        x_label=row.variable[:60],
        y_label="Site",
        series=series,
    )
    return chart if series else None


def _shares(name: str, rows: list[Row], headings: list[str]) -> Chart | None:
    commonest = sorted(rows, key=lambda row: -np.nan_to_num(row.statistics["percent"][0]))[:_MOST_LEVELS]
    shown = [row for row in rows if any(row is own for own in commonest)]
    places = _shown(rows[0].statistics["percent"])
    if len(rows) == 1:
        name = f"{name} = {rows[0].level}"
    chart = Chart(
        kind="bars",
        title=name,
        caption="As a share of those that have a value."
        if len(shown) == len(rows)
        else "The share of the commonest values.",
        x_label="Site",
        y_label="%",
        series=[
            Series.of(
                f" {row.level[:20]}" * (len(rows) > 1), range(len(places)), row.statistics["percent"][places]
            )
            for row in shown
        ],
        ticks=[headings[place] for place in places],
        from_zero=True,
    )
    return chart if places else None


def _missing(rows: list[Row], headings: list[str]) -> Chart | None:
    worst = sorted(
        (row for row in rows if row.statistics["percent"][0] > 0),
        key=lambda row: -row.statistics["percent"][0],
    )[:10]
    if not worst:
        return None
    places = _shown(worst[0].statistics["percent"])
    places = places[:-1] if 1 < len(places) <= _MOST_LEVELS else places[-1:]
    shares = np.array([row.statistics["percent"] for row in worst])
    return Chart(
        kind="bars",
        title="Missing values",
        caption="The variables that are missing most often.",
        x_label="Variable",
        y_label="% of records",
        series=[
            Series.of(f" {headings[place][:14]}", range(len(worst)), shares[:, place]) for place in places
        ],
        ticks=[row.variable for row in worst],
        from_zero=True,
    )
