"""Bytes on the wire."""

import os
import subprocess
import sys
from pathlib import Path

from rows.jobs import WEIGHTS
from rows.rounds import cohort
from support import rigs
from vitalfed.common import audit
from vitalfed.server.run_folder import RunFolder


def traffic(folder: Path) -> str:
    """Bytes on the wire for a site, in whole runs on `grpc` with each recipe's defaults."""
    cohort(folder, 1)
    data = Path(os.environ["VITALFED_DATA"])
    images: dict[str, object] = {"model": "mobilenet_v2", "weights": (data / WEIGHTS).absolute()}
    cases: list[tuple[str, Path, dict[str, object]]] = [
        ("ecg-anomaly", data / "ecg5000", {}),
        ("ecg-anomaly", data / "ecg5000", {"compress": "true"}),
        ("hrv-clusters", folder / "cohort", {}),
        ("tabular", folder / "cohort", {}),
        ("imu-balance", data / "imu-pads", images),
        ("imu-balance", data / "imu-pads", images | {"compress": "true"}),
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
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
        if done.returncode:
            raise RuntimeError(done.stderr)
        results, entries = RunFolder(run).load_results(), list(audit.verified(run / audit.FILE))
        each = 1000 * len(results.rounds) * sites
        up, down = (sum(e["bytes"] for e in entries if e["event"] == kind) for kind in ("received", "asked"))
        asked = {own["request"] for own in entries if own.get("asked") == "train"}
        training = sum(own["bytes"] for own in entries if own.get("request") in asked)
        name = f"`{recipe}`" + ", `compress=true`" * ("compress" in values)
        alone = f"{training / each:,.0f}" if training else ""
        rows.append(f"| {name} | {len(results.rounds)} | {up / each:,.0f} | {down / each:,.0f} | {alone} |")
    return "\n".join(rows) + "\n"
