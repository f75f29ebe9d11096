"""Put the report together: one HTML file with no script, which fetches nothing."""

import json
from importlib import resources
from pathlib import Path

import jinja2

from ..common.files import write_atomic
from ..common.metrics import TEST
from ..server.run_folder import RunFolder
from . import standard_charts, tables


def write_report(run: Path | str) -> Path:
    """Draw `report.html` from a finished run's folder, and return its path."""
    from .drawing import data_uri

    folder = RunFolder(Path(run))
    results = folder.load_results()
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "figure": tables.figure,
        "count": lambda value: f"{value:,}",
        "megabytes": lambda value: "-" if value is None else f"{value / 1e6:,.2f}",
        "setting": lambda value: "none" if value is None else json.dumps(value, ensure_ascii=False),
        "picture": data_uri,
        "zip": zip,
    }
    assets = resources.files(__package__)
    page = environment.from_string((assets / "report.html").read_text(encoding="utf-8")).render(
        style=(assets / "report.css").read_text(encoding="utf-8"),
        results=results,
        privacy=results.privacy(),
        test=results.scores[TEST],
        figure_titles=tables.FIGURE_TITLES,
        score_rows=tables.score_rows(results),
        class_rows=tables.class_rows(results),
        rates={
            title: tables.class_rows(results, name)
            for name, title in results.score_titles.items()
            if name in results.scores
        },
        test_charts=standard_charts.test_charts(results),
        curves=standard_charts.learning_curves(results),
    )
    write_atomic(folder.report, page.encode(errors="replace"))
    return folder.report
