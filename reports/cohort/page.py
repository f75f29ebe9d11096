"""Write what describing a federation found into its folder."""

from datetime import UTC, datetime
from pathlib import Path

from ...common.files import write_atomic, write_json
from ...server.description.cohort import CohortDescription
from ...server.results import SiteWarning
from ...server.run_folder import RunFolder
from ..templates import render
from . import table
from .charts import charts

# With more sites, the page has only the column of them all.
MOST_SITES_SHOWN = 20


def write_cohort(cohort: CohortDescription, folder: Path) -> None:
    """Write `cohort.csv`, `report.html` and last `metrics.json`, which marks the run as finished."""
    rows, headings = table.rows(cohort), table.headings(cohort)
    write_atomic(folder / table.FILE, table.as_csv(cohort))
    page = render(
        "cohort/page.html",
        cohort=cohort,
        rows=table.shown(rows),
        headings=headings if len(cohort.sites) <= MOST_SITES_SHOWN else headings[:1],
        charts=charts(rows, headings),
        privacy=cohort.privacy(),
        finished=f"{datetime.now(UTC):%Y-%m-%d %H:%M}",
    )
    write_atomic(RunFolder(folder).report, page)
    stops = [SiteWarning(sites=own.sites, reason=f"{own.reason} {own.mend}") for own in cohort.conflicts]
    metrics = {
        "format": 1,
        "recipe": cohort.recipe,
        "sites": len(cohort.sites),
        "synthetic": cohort.synthetic,
        "privacy": cohort.privacy(),
        "can_train": not stops and len(cohort.classes) > 1,
        "warnings": [warning.model_dump() for warning in (*stops, *cohort.warnings)],
        "notes": [*cohort.unchecked, *cohort.notes],
        "left_out": cohort.left_out,
    }
    write_json(folder / "metrics.json", metrics)
