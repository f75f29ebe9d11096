"""Print the accuracy tables of docs/results.md.

    VITALFED_DATA=FOLDER python benchmarks/accuracy.py [CASE ...]

Each case runs with seeds 0 to 4, and each figure is their mean and standard deviation.
"""

import multiprocessing
import os
import statistics
import sys
import tempfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from vitalfed.common.results import Results
from vitalfed.common.settings import resolve
from vitalfed.recipes import get_recipe, simulate
from vitalfed.reports.tables import FIGURE_TITLES, score_rows

SEEDS = range(5)


@dataclass(frozen=True)
class Case:
    """The arguments of one `vitalfed simulate`, but for the seed."""

    recipe: str
    data: str
    sites: int | None = None
    folds: int | None = None
    assignments: tuple[str, ...] = ()


CASES = {
    "ecg5000": Case("ecg-anomaly", "ecg5000", sites=3),
    "ecg5000-labelled": Case("ecg-anomaly", "ecg5000", sites=3, assignments=("labelled_anomalies=true",)),
    "ecg5000-ae": Case("ecg-anomaly", "ecg5000", sites=3, assignments=("model=ae",)),
    "mitdb": Case("ecg-anomaly", "mitdb"),
    "mitdb-labelled": Case("ecg-anomaly", "mitdb", assignments=("labelled_anomalies=true",)),
}


def run(case: Case, seed: int) -> Results:
    """Simulate one case with one seed."""
    recipe = get_recipe(case.recipe)
    settings = resolve(recipe.settings, assignments=[*case.assignments, f"seed={seed}"])
    data = Path(os.environ["VITALFED_DATA"]) / case.data
    with tempfile.TemporaryDirectory() as out:
        return simulate(recipe, data, out=out, settings=settings, sites=case.sites, folds=case.folds)


def spread(values: list[float | None]) -> str:
    """Mean and standard deviation of the values that are defined."""
    known = [value for value in values if value is not None]
    return f"{statistics.mean(known):.4f} ± {statistics.stdev(known):.4f}" if len(known) > 1 else "-"


def main(names: list[str]) -> None:
    """Run the named cases, or all of them."""
    if "VITALFED_DATA" not in os.environ or set(names) - set(CASES):
        sys.exit(f"{__doc__}\nCases: {', '.join(CASES)}")
    print(f"| case | method | {' | '.join(FIGURE_TITLES.values())} |\n{'| --- ' * (len(FIGURE_TITLES) + 2)}|")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        runs = {name: [pool.submit(run, CASES[name], seed) for seed in SEEDS] for name in names or CASES}
        for name, futures in runs.items():
            rows = defaultdict(list)
            for future in futures:
                for row in score_rows(future.result()):
                    rows[row.title].append(row.figures)
            for title, seeds in rows.items():
                cells = (spread([figures[key] for figures in seeds]) for key in FIGURE_TITLES)
                print(f"| `{name}` | {title} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
