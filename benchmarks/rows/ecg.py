"""ECG: `predict` beside the first release, and a day's beats beside SleepECG."""

import os
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from support.commands import timed
from support.release import RELEASE, ROOT, code_of, environment
from vitalfed.common.cores import CORES_VARIABLE, usable_cores
from vitalfed.datasets.ecg.r_peaks import find_r_peaks
from vitalfed.datasets.ecg.recordings import open_lead
from vitalfed.datasets.formats.lead import Lead, Segment

_RATE, _DAY_SECONDS, _REPEATS = 360, 86_400, 3


def predict(folder: Path) -> str:
    """Medians for a 30-minute record. Each side first trains its default, and so gets its bytecode."""
    data = Path(os.environ["VITALFED_DATA"]).absolute()
    sides = {"release": code_of(RELEASE, folder / "code"), "ours": ROOT}
    variables = {name: environment(code, folder / name) for name, code in sides.items()}
    for name, settings in (("release", ("rounds=1", "epochs=1")), ("ours", ("beside=none",))):
        variables[name].pop("PYTHONDONTWRITEBYTECODE", None)
        where = f"--data={data / 'mitdb-ds1/106.hea'}", f"--out={folder / name / 'run'}"
        timed(variables[name], "simulate", "ecg-anomaly", *where, *(f"--set={own}" for own in settings))
    cases: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for case in [("release", "release"), ("ours", "ours"), ("ours", "release")] * _REPEATS:
        took = timed(variables[case[0]], "predict", folder / case[1] / "run", data / "mitdb/100.hea")
        cases.setdefault(case, []).append((took.seconds, took.peak_mb))
    (before, size), *after = (np.median(own, axis=0) for own in cases.values())
    ours, same = (f"{took:.2f} s, {peak:.0f} MB, {before / took:.1f} times as fast" for took, peak in after)
    return (
        f"{RELEASE}, whose default is AnoFed: {before:.2f} s, {size:.0f} MB\n"
        f"  the default model (person-relative): {ours}\n"
        f"  the release's AnoFed model: {same}"
    )


def beats(folder: Path) -> str:
    """Medians for MIT-BIH's records end to end, in memory. Ours looks for hum and drop-outs too."""
    try:
        from sleepecg import detect_heartbeats
    except ImportError:
        return "needs SleepECG: pip install --no-deps --target FOLDER sleepecg, with FOLDER in PYTHONPATH"
    leads = map(open_lead, sorted(Path(os.environ["VITALFED_DATA"], "mitdb").glob("*.hea")))
    signal = np.resize(np.concatenate([own.read(0, own.length) for own in leads]), _DAY_SECONDS * _RATE)
    day = Lead.of(folder, "II", _RATE, _RATE, [Segment(0, len(signal), lambda a, b: signal[a:b])])

    def ours(cores: int) -> None:
        with patch.dict(os.environ, {CORES_VARIABLE: str(cores)}):
            find_r_peaks(day, "detect")

    cases: dict[str, Callable[[], object]] = {
        "SleepECG's C detector, on one core": partial(detect_heartbeats, signal, _RATE, backend="c"),
        "ours, on one core": partial(ours, 1),
        f"ours, on all {usable_cores()} cores": partial(ours, usable_cores()),
    }
    seconds: dict[str, list[float]] = {name: [] for name in cases}
    for name, detect in [*cases.items()] * _REPEATS:
        began = time.perf_counter()
        detect()
        seconds[name].append(time.perf_counter() - began)
    (peer, theirs), *others = ((name, statistics.median(own)) for name, own in seconds.items())
    lines = (f"  {name}: {own:.2f} s, {theirs / own:.2f} times as fast" for name, own in others)
    return "\n".join([f"{peer}: {theirs:.2f} s", *lines])
