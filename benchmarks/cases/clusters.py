"""The synthetic cohort: how well its groups are found, and the time of the paper's schedule."""

import csv
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from sklearn.metrics import adjusted_rand_score

from support.figures import SEEDS, spread, workers
from vitalfed.datasets.hrv.synthetic import write_cohort
from vitalfed.recipes import get_recipe, simulate
from vitalfed.server.run_folder import RunFolder


def run(groups: int, preset: str, seed: int) -> dict[str, float]:
    """Cluster one cohort; return how well the groups were found, and each method's accuracy."""
    recipe = get_recipe("hrv-clusters")
    with tempfile.TemporaryDirectory() as folder:
        data, out = Path(folder) / "data", Path(folder) / "run"
        data.mkdir()
        write_cohort(data, seed=seed, groups=groups)
        results = simulate(recipe, data, out=out, settings=recipe.settings(preset=preset, seed=seed))
        found = {name: choice.nearest for name, choice in RunFolder(out).load_registrations().items()}
        with (data / "visits.csv").open(encoding="utf-8-sig") as stream:
            planted = {row["subject"]: row["planted_group"] for row in csv.DictReader(stream)}
    people = list(found or planted)
    return {
        "clusters": max(found.values(), default=1),
        "adjusted Rand index": adjusted_rand_score(
            [planted[p] for p in people], [found.get(p, 1) for p in people]
        ),
    } | {title: results.scores[name].figures["accuracy"] for name, title in results.score_titles.items()}


def paper_schedule_seconds() -> float:
    """The whole command, from start to exit."""
    with tempfile.TemporaryDirectory() as folder:
        write_cohort(Path(folder), seed=0)
        arguments = ["--data", f"{folder}/visits.csv", "--out", f"{folder}/run", "--set", "preset=paper"]
        began = time.perf_counter()
        command = [sys.executable, "-P", "-m", "vitalfed.cli", "simulate", "hrv-clusters", *arguments]
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - began


def table() -> None:
    """Print a column for each cohort and preset."""
    cases = [(groups, preset) for groups in (3, 1) for preset in ("none", "paper")]
    with workers() as pool:
        futures = [[pool.submit(run, *case, seed) for seed in SEEDS] for case in cases]
        columns = [[future.result() for future in seeds] for seeds in futures]
    print("| | " + " | ".join(f"{groups} planted, `preset={preset}`" for groups, preset in cases) + " |")
    print("| --- " * (len(cases) + 1) + "|")
    for name in columns[0][0]:
        print(f"| {name} | " + " | ".join(spread([row[name] for row in seeds]) for seeds in columns) + " |")
