"""Print the accuracy tables of docs/results.md.

    VITALFED_DATA=FOLDER python benchmarks/accuracy.py [CASE ...]

Each case runs with seeds 0 to 4, and each figure is their mean and standard deviation.
"""

import os
import sys
import tempfile
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from figures import SEEDS, spread, workers
from vitalfed.common.results import Results
from vitalfed.common.settings import resolve
from vitalfed.datasets import Records
from vitalfed.recipes import get_recipe, simulate
from vitalfed.reports.tables import FIGURE_TITLES, score_rows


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
    "rr-heart-failure": Case("hrv-clusters", "rr-heart-failure", folds=5),
    "hrv-phq9": Case(
        "hrv-clusters",
        "hrv-phq9",
        folds=5,
        assignments=("subject_column=deviceId", "label_column=PHQ9_1", "bands=phq9"),
    ),
}


@lru_cache(maxsize=1)
def read(case: Case) -> Records:
    """A case's records, read once in each process."""
    recipe = get_recipe(case.recipe)
    settings = resolve(recipe.settings, assignments=case.assignments)
    return recipe.read(Path(os.environ["VITALFED_DATA"]) / case.data, settings)


def run(case: Case, seed: int) -> Results:
    """Simulate one case with one seed."""
    recipe = get_recipe(case.recipe)
    settings = resolve(recipe.settings, assignments=[*case.assignments, f"seed={seed}"])
    data = read(case)
    with tempfile.TemporaryDirectory() as out:
        return simulate(recipe, data, out=out, settings=settings, sites=case.sites, folds=case.folds)


def main(names: list[str]) -> None:
    """Run the named cases, or all of them."""
    if "VITALFED_DATA" not in os.environ or set(names) - set(CASES):
        sys.exit(f"{__doc__}\nCases: {', '.join(CASES)}")
    print(f"| case | method | {' | '.join(FIGURE_TITLES.values())} |\n{'| --- ' * (len(FIGURE_TITLES) + 2)}|")
    with workers() as pool:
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
