"""Whole commands on all cores, beside the same commands on one."""

import json
import os
from collections.abc import Callable
from pathlib import Path

from support.commands import Took, timed
from support.release import ROOT, environment
from vitalfed.common.cores import CORES_VARIABLE, usable_cores
from vitalfed.server.run_folder import RunFolder


def _beside_one(folder: Path, run: Callable[[Path, dict[str, str]], tuple[Took, object]]) -> str:
    """Each side has its own folder and an empty cache. The results that `run` gives must be the same."""
    seconds, results = [], set()
    for number, cores in enumerate((1, usable_cores())):
        own = folder / str(number)
        took, result = run(own, environment(ROOT, own) | {CORES_VARIABLE: str(cores)})
        seconds.append(took.seconds)
        results.add(result)
    one, many = seconds
    same = "the same result" if len(results) == 1 else "ANOTHER RESULT"
    return f"{many:.1f} s on {usable_cores()} cores, {one:.1f} s on one: {one / many:.2f} times, {same}"


def reading(folder: Path) -> str:
    """`data check` of 22 half-hour ECGs, whose beats are detected."""
    data = Path(os.environ["VITALFED_DATA"]).absolute() / "mitdb-ds1"
    arguments = "data", "check", "ecg-anomaly", data, "--set", "beats=detect", "--json"
    return _beside_one(folder, lambda _, variables: ((took := timed(variables, *arguments)), took.printed))


def simulating(folder: Path) -> str:
    """AnoFed on ECG5000 at 4 sites, in 3 folds."""

    def run(own: Path, variables: dict[str, str]) -> tuple[Took, object]:
        data = Path(os.environ["VITALFED_DATA"]).absolute() / "ecg5000"
        plan = "--sites", 4, "--folds", 3, "--set", "rounds=3"
        took = timed(variables, "simulate", "ecg-anomaly", "--data", data, "--out", own / "run", *plan)
        arrays = RunFolder(own / "run").load_model().arrays
        scores = json.loads((own / "run" / "metrics.json").read_text())["test"]
        return took, (*(arrays[name].tobytes() for name in sorted(arrays)), repr(scores))

    return _beside_one(folder, run)
