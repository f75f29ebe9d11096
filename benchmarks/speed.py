"""Print the speed and scale figures of docs/reference/results.md. It needs Linux, and an idle machine.

    VITALFED_DATA=FOLDER python benchmarks/speed.py [ROW ...]

AGENT_PYTHON may name the Python of an installation with CPU torch, for the row `agent`.
FLARE_PYTHON may name one with nvflare 2.9 and torch, for the row `deployed`. It needs `unshare` and `ip`.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from cases import clusters, secureboost
from rows import cores, ecg, forest, jobs, memory, reading, rounds, traffic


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


ROWS: dict[str, Callable[[Path], str | None]] = {
    "deployed": rounds.deployed,
    "standing": rounds.standing,
    "simulated": rounds.simulated,
    "thousand": rounds.thousand,
    "ten-thousand": rounds.ten_thousand,
    "averaging": memory.averaging,
    "flat": memory.flat,
    "help": show_help,
    "agent": memory.agent,
    "ecg-job": jobs.ecg,
    "imu-job": jobs.imu,
    "predict": ecg.predict,
    "beats": ecg.beats,
    "reading": reading.growth,
    "cores-reading": cores.reading,
    "cores-simulating": cores.simulating,
    "traffic": traffic.traffic,
    "clusters": lambda _: f"{clusters.paper_schedule_seconds():.0f} s",
    "forest": forest.masked,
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
