"""Pictures of a clustering."""

import numpy as np
from scipy.cluster import hierarchy

from ..common.charts import Chart, Series
from ..protocol.settings.classifier import LearnerSettings

_MOST_NAMES = 24


def dendrogram(tree: np.ndarray, members: np.ndarray, sites: list[str], settings: LearnerSettings) -> Chart:
    """The tree of merges, each cluster's branches in a colour of its own."""
    order = hierarchy.leaves_list(tree)
    x, y, cluster = np.argsort(order).astype(float).tolist(), [0.0] * len(order), members.tolist()
    lines: dict[int, Series] = {}
    for left, right, height, _ in tree:
        a, b = int(left), int(right)
        x.append((x[a] + x[b]) / 2)
        y.append(float(height))
        cluster.append(cluster[a] if cluster[a] == cluster[b] else 0)
        name = f"cluster {cluster[-1]}" if cluster[-1] else ""
        series = lines.setdefault(cluster[-1], Series(name=name, x=[], y=[], muted=not name))
        series.x += [x[a], x[a], x[b], x[b], x[b]]
        series.y += [y[a], y[-1], y[-1], y[b], None]
    return Chart(
        kind="lines",
        title="Dendrogram of the sites' updates",
        caption=f"Merged bottom-up by {settings.linkage} linkage. Sites that join low pull alike.",
        x_label="sites",
        y_label=f"{settings.metric} distance",
        series=[lines[key] for key in sorted(lines, key=lambda key: (key == 0, key))],
        ticks=[sites[leaf] for leaf in order] if len(order) <= _MOST_NAMES else [],
        from_zero=True,
    )


def sizes_chart(members: np.ndarray) -> Chart:
    """How many sites each cluster has."""
    sizes = np.bincount(members)
    bars = {f"cluster {number}": size for number, size in enumerate(sizes) if number}
    if sizes[0]:
        bars["in none" if bars else "one cluster"] = sizes[0]
    return Chart(
        kind="bars",
        title="Cluster sizes",
        caption="; ".join(f"{name}: {size}" for name, size in bars.items()).capitalize() + ".",
        x_label="",
        y_label="sites",
        series=[Series.of("", range(len(bars)), bars.values())],
        ticks=list(bars),
    )
