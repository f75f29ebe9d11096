"""The memory of a coordinator and of an agent."""

import os
import subprocess
import sys
import time
from itertools import product
from pathlib import Path

import numpy as np

from rows import reading
from rows.rounds import CNN, MB, cohort
from support import rigs
from vitalfed.datasets import Records
from vitalfed.privacy.policy import Policy


def averaging(folder: Path) -> str:
    """The coordinator's peak memory with a 14 MB model from 100 sites, beyond that with a tiny one."""
    x, names = np.random.default_rng(0).normal(size=(20, 1000)), [f"f{n}" for n in range(1000)]
    peaks = []
    with rigs.crowd(folder, 100, Records.of(x, np.arange(20) % 2, classes=("a", "b"), features=names)):
        for hidden in (1, 3490):
            values = {"model": "mlp", "hidden": hidden, "epochs": 1, "rounds": 8}
            with rigs.server(folder, "tabular", values, run := f"run-{hidden}") as server:
                seconds = rigs.round_seconds(folder / run, 1, 2, server)
                peaks.append(rigs.status(server, "VmHWM") / MB)
    size = (folder / run / "checkpoints/round-0001.npz").stat().st_size / 1e6
    growth = peaks[1] - peaks[0]
    copies = f"{growth / size:.1f} copies of {size:.1f} MB"
    return f"{growth:.0f} MB more: {copies}. A round with its validation takes {seconds:.0f} s"


def flat(folder: Path) -> str:
    """Memory after round 500 beside that after round 50."""
    with rigs.agents(folder, cohort(folder, 3)) as agents:  # noqa: SIM117
        with rigs.server(folder, "tabular", CNN | {"rounds": 600}) as server:
            sizes = []
            for number in (50, 500):
                rigs.reach(folder / "run", number, server)
                sizes.append([rigs.status(process, "VmRSS") for process in (server, *agents)])
    change = 100 * (np.array(sizes[1]) / sizes[0] - 1)
    return f"the coordinator {change[0]:+.1f}%; the worst agent {change[1:].max():+.1f}%"


def agent(folder: Path) -> str:
    """The peak memory of an `ecg-anomaly` agent through one run."""
    program, (kit,), peaks = os.environ.get("AGENT_PYTHON", sys.executable), rigs.federation(folder, 1), []
    ecg5000, day = Path(os.environ["VITALFED_DATA"], "ecg5000"), reading.write_ecg(folder, hours=24)
    anofed = {"method": "anofed", "rounds": 1, "epochs": 1, "dp_steps": 1}
    cases = product(((ecg5000, {}), (day, {}), (day, anofed)), ({}, {"epsilon": 8}))
    for number, ((data, values), privacy) in enumerate(cases):
        # An agent refuses a new state folder with no policy once its kit has been used with another.
        (state := folder / f"state-{number}").mkdir()
        Policy().save(state)
        arguments = ("agent", kit, "--data", data, "--state", state)
        with rigs.python(folder / "log", *rigs.VITALFED, *arguments, program=program) as process:
            with rigs.server(folder, "ecg-anomaly", values | privacy, f"run-{number}") as server:
                while server.poll() is None and process.poll() is None:
                    time.sleep(0.1)
                if server.poll() != 0:
                    sys.exit((folder / "log").read_text())
            peaks.append(rigs.status(process, "VmHWM") / MB)
    version = subprocess.check_output([program, "-c", "import torch; print(torch.__version__)"], text=True)
    names = ("AnoFed on ECG5000", "a 24-hour ECG with the defaults", "AnoFed on that ECG")
    figures = "; ".join(
        f"{name} {plain:.0f} MB, with DP {private:.0f} MB"
        for name, plain, private in zip(names, peaks[::2], peaks[1::2], strict=True)
    )
    return f"{figures} (torch {version.strip()})"
