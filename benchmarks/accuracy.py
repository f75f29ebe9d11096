"""Print the accuracy tables of docs/reference/results.md.

    VITALFED_DATA=FOLDER python benchmarks/accuracy.py [CASE ...]

Each figure is the mean and standard deviation of seeds 0 to 4, or that of seed 0 where it has no spread.
With no CASE it runs all.
"""

import os
import statistics
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from cases import clusters, day_features, day_to_day, secureboost, trees
from support.figures import SEEDS, spread, workers
from vitalfed.common.files import cache_folder
from vitalfed.common.progress import Progress
from vitalfed.common.settings import resolve
from vitalfed.datasets import Records
from vitalfed.protocol.run_settings import RunSettings
from vitalfed.recipes import get_recipe, simulate
from vitalfed.reports.tables import FIGURE_TITLES, score_rows
from vitalfed.server.results import Results

# Encryption does not change the trees; `secureboost.schedules` checks that.
PLAIN = "encryption=none"


@dataclass(frozen=True)
class Case:
    """The arguments of one `vitalfed simulate`, but for the seed."""

    recipe: str
    data: str
    sites: int | None = None
    folds: int | None = None
    assignments: tuple[str, ...] = ()
    compare: bool = False


def varied(case: Case, *assignments: str) -> Case:
    """The case with further settings, and no comparison."""
    return replace(case, assignments=(*case.assignments, *assignments), compare=False)


CASES = {
    "ecg5000": Case("ecg-anomaly", "ecg5000", sites=3),
    "ecg5000-labelled": Case("ecg-anomaly", "ecg5000", sites=3, assignments=("labelled_anomalies=true",)),
    "ecg5000-ae": Case("ecg-anomaly", "ecg5000", sites=3, assignments=("model=ae",)),
    "mitdb": Case("ecg-anomaly", "mitdb", assignments=("method=anofed",)),
    "mitdb-labelled": Case("ecg-anomaly", "mitdb", assignments=("labelled_anomalies=true",)),
    "rr-heart-failure": Case("hrv-clusters", "rr-heart-failure", folds=5),
    "hrv-phq9": Case(
        "hrv-clusters",
        "hrv-phq9",
        folds=5,
        assignments=("subject_column=deviceId", "label_column=PHQ9_1", "bands=phq9"),
    ),
    "imu-pads": Case("imu-balance", "imu-pads", sites=4, compare=True),
    "imu-pads-folds": Case("imu-balance", "imu-pads", sites=4, folds=5),
    "imu-pads-images": Case("imu-balance", "imu-pads", sites=4, assignments=("model=resnet18",)),
    "imu-pads-cnn": Case("imu-balance", "imu-pads", sites=4, assignments=("model=cnn",)),
    "cinc2016": Case("heart-sound", "cinc2016", assignments=(PLAIN,)),
    "cinc2016-supervised": Case("heart-sound", "cinc2016", assignments=(PLAIN, "supervised=true")),
    "cinc2016-trees": Case("heart-sound", "cinc2016", assignments=(PLAIN, "supervised=true", "method=trees")),
    "cinc2016-bagging": Case("heart-sound", "cinc2016", assignments=(PLAIN, "pu_method=bagging")),
    "cinc2016-naive": Case("heart-sound", "cinc2016", assignments=(PLAIN, "pu_method=naive")),
    "cinc2016-naive-estimated": Case(
        "heart-sound", "cinc2016", assignments=(PLAIN, "pu_method=naive", "prior=estimated")
    ),
}
for epsilon in (8, 3, 1):
    for name in ("ecg5000", "imu-pads", "imu-pads-images"):
        CASES[f"{name}-epsilon-{epsilon}"] = varied(CASES[name], f"epsilon={epsilon}")
    CASES[f"imu-pads-shared-{epsilon}"] = varied(
        CASES["imu-pads"], f"epsilon={epsilon}", "secure_aggregation=true", "noise=shared"
    )
for name in ("ecg5000", "imu-pads-images"):
    CASES[f"{name}-compressed"] = varied(CASES[name], "compress=true")
CASES["imu-pads-images-epsilon-8-person"] = varied(CASES["imu-pads-images-epsilon-8"], "privacy_unit=person")


@lru_cache(maxsize=1)
def read(recipe_name: str, data: str, settings: RunSettings) -> Records:
    """A data set as the model's input, made once in each process."""
    recipe = get_recipe(recipe_name)
    records = recipe.read(Path(os.environ["VITALFED_DATA"]) / data, settings)
    return recipe.prepare(records, settings, cache=cache_folder(), progress=Progress())


def run(case: Case, seed: int) -> Results:
    """Simulate one case with one seed."""
    recipe = get_recipe(case.recipe)
    settings = resolve(recipe.settings, assignments=case.assignments)
    data = read(case.recipe, case.data, settings)
    settings = settings.changed(seed=seed)
    with tempfile.TemporaryDirectory() as out:
        return simulate(
            recipe, data, out=out, settings=settings, sites=case.sites, folds=case.folds, compare=case.compare
        )


def table(names: list[str]) -> None:
    """Print a row for each way of predicting in each of these cases."""
    print(f"| case | method | {' | '.join(FIGURE_TITLES.values())} |\n{'| --- ' * (len(FIGURE_TITLES) + 2)}|")
    with workers() as pool:
        runs = {name: [pool.submit(run, CASES[name], seed) for seed in SEEDS] for name in names}
        for name, futures in runs.items():
            rows, seconds = defaultdict(list), []
            for future in futures:
                seconds += [log.seconds for log in future.result().rounds]
                for row in score_rows(future.result()):
                    rows[row.title].append(row.figures)
            for title, seeds in rows.items():
                cells = (spread([figures[key] for figures in seeds]) for key in FIGURE_TITLES)
                print(f"| `{name}` | {title} | {' | '.join(cells)} |", flush=True)
            print(f"{name}: the median round took {statistics.median(seconds):.2f} s", file=sys.stderr)


OWN_TABLES: dict[str, Callable[[], None]] = {
    "cohort": clusters.table,
    "depresjon": lambda: day_to_day.table(private=False),
    "depresjon-dp": lambda: day_to_day.table(private=True),
    "depresjon-variants": day_to_day.search,
    "depresjon-few-days": day_to_day.few_days,
    "depresjon-paper": lambda: trees.table("augmented", trees.OURS),
    "depresjon-paper-libraries": lambda: trees.table("augmented", trees.POOLED),
    "depresjon-baseline": lambda: trees.table("baseline", trees.OURS | trees.POOLED),
    "depresjon-search": day_features.table,
    "cinc2016-new-source": secureboost.new_sources,
    "cinc2016-xgboost": lambda: secureboost.beside_xgboost(secureboost.sounds()),
    "cinc2016-validation": lambda: secureboost.validation(secureboost.sounds()),
}

if __name__ == "__main__":
    wanted = sys.argv[1:] or [*CASES, *OWN_TABLES]
    if "VITALFED_DATA" not in os.environ or set(wanted) - {*CASES, *OWN_TABLES}:
        sys.exit(f"{__doc__}\nCases: {', '.join([*CASES, *OWN_TABLES])}")
    if shared := [name for name in wanted if name in CASES]:
        table(shared)
    for name in filter(OWN_TABLES.__contains__, wanted):
        print(f"\n{name}\n", flush=True)
        OWN_TABLES[name]()
