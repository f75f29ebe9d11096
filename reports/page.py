"""Put the report together: one HTML file with no script, which fetches nothing."""

from pathlib import Path

from ..common.files import write_atomic
from ..common.metrics import TEST
from ..server.run_folder import RunFolder
from . import standard_charts, tables
from .templates import render


def write_report(run: Path | str) -> Path:
    """Draw `report.html` from a finished run's folder, and return its path."""
    folder = RunFolder(Path(run))
    results = folder.load_results()
    page = render(
        "report.html",
        results=results,
        privacy=results.privacy(),
        test=results.scores[TEST],
        figure_titles=tables.FIGURE_TITLES,
        score_rows=tables.score_rows(results),
        class_rows=tables.class_rows(results),
        rate_titles=tables.RATE_TITLES,
        score_columns=tables.score_columns(results),
        headlines=tables.headlines(results) if results.scores[TEST].figures["n"] else [],
        tested_on=tables.tested_on,
        first_charts=[*standard_charts.forest(results), *standard_charts.calibration_curve(results)],
        test_charts=standard_charts.test_charts(results),
        curves=standard_charts.learning_curves(results.rounds),
    )
    write_atomic(folder.report, page)
    return folder.report
