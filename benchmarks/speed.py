"""Print the speed and scale figures of docs/results.md. It needs Linux, and an otherwise idle machine.

    VITALFED_DATA=FOLDER python benchmarks/speed.py [ROW ...]

AGENT_PYTHON may name the Python of an installation with CPU torch, for the row `agent`.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import clusters
import reading
import rigs
import secureboost
import trees
from stock_flower import stock_federation
from vitalfed.common import audit
from vitalfed.datasets import Records
from vitalfed.datasets.hrv.synthetic import write_cohort
from vitalfed.recipes import get_recipe
from vitalfed.server.run_folder import RunFolder

# Runs are stopped long before their first validation, so a timed round is one exchange on any runtime.
CNN = {"model": "cnn", "epochs": 1, "rounds": 10_000}
MB = 1e6 / 1024


def cohort(folder: Path, sites: int) -> dict[str, Records]:
    """The synthetic cohort's 479 visits of 80 features, dealt to sites."""
    recipe = get_recipe("tabular")
    (folder / "cohort").mkdir()
    write_cohort(folder / "cohort", seed=0, groups=1)
    return recipe.shares(recipe.read(folder / "cohort", recipe.settings()), sites, 0)


def deployed(folder: Path) -> str:
    """A round of 3 agents, beside the same app on a SuperLink and SuperNodes."""
    shares = cohort(folder, 3)
    with rigs.agents(folder, shares), rigs.server(folder, "tabular", CNN) as server:
        ours = rigs.round_seconds(folder / "run", 10, 310, server)
    (stock := folder / "stock").mkdir()
    with stock_federation(stock, shares) as engine:
        values = ";".join(f"{key}={value}" for key, value in CNN.items())
        engine.start({"recipe": "tabular", "out": str(stock / "run"), "min-sites": 3, "set": values})
        theirs = rigs.round_seconds(stock / "run", 1, 5)
    return f"{ours:.3f} s; SuperLink {theirs:.1f} s: {theirs / ours:,.0f} times faster"


def simulated(folder: Path) -> str:
    """A round of 80 clients with about 5 records each, beside Flower's Ray engine."""
    cohort(folder, 1)
    seconds = {}
    for runtime, first, last in (("local", 10, 310), ("flower", 3, 18)):
        places = ("--data", folder / "cohort", "--out", folder / runtime, "--runtime", runtime)
        arguments = ("simulate", "tabular", "--sites", 80, *places, *rigs.assignments(CNN))
        with rigs.python(folder / "log", *rigs.VITALFED, *arguments) as process:
            seconds[runtime] = rigs.round_seconds(folder / runtime, first, last, process)
    ours, theirs = seconds.values()
    return f"{ours:.3f} s; Ray {theirs:.2f} s: {theirs / ours:.0f} times faster"


def thousand(folder: Path) -> str:
    """A round of 1,000 agents beside one of 100, and the coordinator's threads."""
    records, found = next(iter(cohort(folder, 40).values())), []
    for sites, rounds in ((100, 30), (1000, 6)):
        own = folder / str(sites)
        with rigs.crowd(own, sites, records), rigs.server(own, "tabular", CNN) as server:
            seconds = rigs.round_seconds(own / "run", 2, 2 + rounds, server)
            found.append((seconds, rigs.status(server, "Threads"), rigs.status(server, "VmHWM") / MB))
    (few, few_threads, few_peak), (many, threads, peak) = found
    return (
        f"{many:.2f} s; 100 agents {few:.2f} s: {many / few:.1f} times as long. The coordinator has "
        f"{threads} threads and {peak:.0f} MB; with 100 agents, {few_threads} and {few_peak:.0f} MB"
    )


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


def show_help(folder: Path) -> str:
    """The median of 20 calls."""
    times = []
    for _ in range(20):
        began = time.perf_counter()
        subprocess.run(
            [Path(sys.executable).with_name("vitalfed"), "--help"], check=True, capture_output=True
        )
        times.append(time.perf_counter() - began)
    return f"{statistics.median(times):.2f} s"


def agent(folder: Path) -> str:
    """The peak memory of an `ecg-anomaly` agent through one run."""
    program, (kit,), peaks = os.environ.get("AGENT_PYTHON", sys.executable), rigs.federation(folder, 1), []
    ecg5000, day = Path(os.environ["VITALFED_DATA"], "ecg5000"), reading.write_ecg(folder, hours=24)
    short = {"rounds": 1, "epochs": 1, "dp_steps": 1}
    for number, (data, values) in enumerate(
        ((ecg5000, {}), (ecg5000, {"epsilon": 8}), (day, short), (day, short | {"epsilon": 8}))
    ):
        arguments = ("agent", kit, "--data", data, "--state", folder / f"state-{number}")
        with rigs.python(folder / "log", *rigs.VITALFED, *arguments, program=program) as process:
            with rigs.server(folder, "ecg-anomaly", values, f"run-{number}") as server:
                if server.wait():
                    sys.exit((folder / "log").read_text())
            peaks.append(rigs.status(process, "VmHWM") / MB)
    version = subprocess.check_output([program, "-c", "import torch; print(torch.__version__)"], text=True)
    figures = "ECG5000 {:.0f} MB, with DP {:.0f} MB; a 24-hour ECG {:.0f} MB, with DP {:.0f} MB".format(
        *peaks
    )
    return f"{figures} (torch {version.strip()})"


def traffic(folder: Path) -> str:
    """Bytes on the wire for a site, in whole runs on `grpc` with each recipe's defaults."""
    cohort(folder, 1)
    data = Path(os.environ["VITALFED_DATA"])
    cases: list[tuple[str, Path, dict[str, object]]] = [
        ("ecg-anomaly", data / "ecg5000", {}),
        ("ecg-anomaly", data / "ecg5000", {"compress": "true"}),
        ("hrv-clusters", folder / "cohort", {}),
        ("tabular", folder / "cohort", {}),
        ("imu-balance", data / "imu-pads", {"model": "mobilenet_v2"}),
        ("imu-balance", data / "imu-pads", {"model": "mobilenet_v2", "compress": "true"}),
        ("actigraphy", data / "depresjon", {"preset": "paper"}),
        ("heart-sound", data / "cinc2016", {"supervised": "true", "method": "trees"}),
    ]
    rows = [
        "\n\n| recipe | rounds | kB up a round | kB down a round | training alone, up and down |",
        "| --- " * 5 + "|",
    ]
    for number, (recipe, source, values) in enumerate(cases):
        sites, run = 1 if recipe == "heart-sound" else 3, folder / f"run-{number}"
        options = ["--data", source, "--out", run, "--runtime=grpc", f"--sites={sites}"]
        command = [sys.executable, *rigs.VITALFED, "simulate", recipe, *options, *rigs.assignments(values)]
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        results, entries = RunFolder(run).load_results(), list(audit.verified(run / audit.FILE))
        each = 1000 * len(results.rounds) * sites
        up, down = (sum(e["bytes"] for e in entries if e["event"] == kind) for kind in ("received", "asked"))
        asked = {own["request"] for own in entries if own.get("asked") == "train"}
        training = sum(own["bytes"] for own in entries if own.get("request") in asked)
        name = f"`{recipe}`" + ", `compress=true`" * ("compress" in values)
        alone = f"{training / each:,.0f}" if training else ""
        rows.append(f"| {name} | {len(results.rounds)} | {up / each:,.0f} | {down / each:,.0f} | {alone} |")
    return "\n".join(rows) + "\n"


ROWS: dict[str, Callable[[Path], str | None]] = {
    "deployed": deployed,
    "simulated": simulated,
    "thousand": thousand,
    "averaging": averaging,
    "flat": flat,
    "help": show_help,
    "agent": agent,
    "reading": reading.growth,
    "traffic": traffic,
    "clusters": lambda _: f"{clusters.paper_schedule_seconds():.0f} s",
    "forest": lambda _: trees.timing(),
    "paillier": lambda _: secureboost.one_tree(secureboost.sounds()),
    "secureboost": lambda _: secureboost.schedules(secureboost.sounds()),
}

if __name__ == "__main__":
    if "VITALFED_DATA" not in os.environ or set(sys.argv[1:]) - set(ROWS):
        sys.exit(f"{__doc__}\nRows: {', '.join(ROWS)}")
    for row in sys.argv[1:] or ROWS:
        with tempfile.TemporaryDirectory(prefix="vitalfed-") as scratch:
            print(f"{row}: ", end="", flush=True)
            print(ROWS[row](Path(scratch)) or "", flush=True)
