"""Whole commands on all cores, beside the same commands on one."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from vitalfed.common.cores import CORES_VARIABLE, usable_cores
from vitalfed.server.run_folder import RunFolder


def _beside_one(folder: Path, *arguments: str | Path, result: Callable[[Path, bytes], bytes]) -> str:
    """Each side has its own working folder and an empty cache. Their `result` must be the same."""
    seconds: list[float] = []
    results = set()
    for cores in (1, usable_cores()):
        (own := folder / str(len(seconds))).mkdir(parents=True)
        places = {name: str(own / name) for name in ("XDG_CACHE_HOME", "XDG_STATE_HOME")}
        began = time.perf_counter()
        done = subprocess.run(
            [Path(sys.executable).with_name("vitalfed"), *arguments],
            cwd=own,
            env=os.environ | places | {CORES_VARIABLE: str(cores)},
            check=True,
            capture_output=True,
        )
        seconds.append(time.perf_counter() - began)
        results.add(result(own, done.stdout))
    one, many = seconds
    same = "the same result" if len(results) == 1 else "ANOTHER RESULT"
    return f"{many:.1f} s on {usable_cores()} cores, {one:.1f} s on one: {one / many:.2f} times, {same}"


def reading(folder: Path) -> str:
    """`data check` of 22 half-hour ECGs, whose beats are detected."""
    data = Path(os.environ["VITALFED_DATA"]).absolute() / "mitdb-ds1"
    arguments = "data", "check", "ecg-anomaly", data, "--set", "beats=detect", "--json"
    return _beside_one(folder, *arguments, result=lambda _, printed: printed)


def simulating(folder: Path) -> str:
    """AnoFed on ECG5000 at 4 sites, in 3 folds."""

    def result(own: Path, printed: bytes) -> bytes:
        arrays = RunFolder(own / "run").load_model().arrays
        scores = json.loads((own / "run" / "metrics.json").read_text())["test"]
        return b"".join(arrays[name].tobytes() for name in sorted(arrays)) + repr(scores).encode()

    data = Path(os.environ["VITALFED_DATA"]).absolute() / "ecg5000"
    plan = "--sites", "4", "--folds", "3", "--set", "rounds=3"
    return _beside_one(
        folder, "simulate", "ecg-anomaly", "--data", data, "--out", "run", *plan, result=result
    )
