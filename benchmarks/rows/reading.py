"""How the time to read grows with the input: a usual size, and ten times that."""

import os
import time
from collections.abc import Callable
from pathlib import Path

import edfio
import numpy as np
import wfdb

from vitalfed.recipes import get_recipe


def write_ecg(folder: Path, hours: int) -> Path:
    """An EDF file of MIT-BIH's record 100 over and over, at 360 Hz and with no annotations."""
    lead = wfdb.rdrecord(f"{os.environ['VITALFED_DATA']}/mitdb/100", channels=[0], physical=False).d_signal
    samples = np.resize(lead[:, 0].astype(np.int16), hours * 3600 * 360)
    signal = edfio.EdfSignal.from_digital(
        samples, 360, label="ECG II", physical_range=(-5.12, 5.115), digital_range=(0, 2047)
    )
    edfio.Edf([signal]).write(path := folder / f"{hours}-hours.edf")
    return path


def _write_rr(folder: Path, days: int) -> Path:
    np.savetxt(path := folder / "rr.txt", np.random.default_rng(0).normal(0.8, 0.02, 108_000 * days), "%.3f")
    return path


def _write_activity(folder: Path, weeks: int) -> Path:
    times = np.datetime64("2024-01-01T00:00:00") + np.arange(weeks * 10_080) * np.timedelta64(60, "s")
    rows = (f"{stamp},{number % 97}\n" for number, stamp in enumerate(times))
    (path := folder / "activity.csv").write_text("timestamp,activity\n" + "".join(rows))
    return path


def _write_table(folder: Path, rows: int) -> Path:
    values = np.column_stack(
        [np.arange(rows) // 5, np.arange(rows) % 2, np.random.default_rng(0).random((rows, 40))]
    )
    header = ",".join(["subject", "label", *(f"x{number}" for number in range(40))])
    np.savetxt(path := folder / "table.csv", values, "%.6g", ",", header=header, comments="")
    return path


def _write_motion(folder: Path, hours: int) -> Path:
    count = hours * 360_000
    values = np.column_stack([np.arange(count) / 100, np.random.default_rng(0).normal(size=(count, 3))])
    np.savetxt(path := folder / "motion.csv", values, "%.3f", ",", header="time,x,y,z", comments="")
    return path


_INPUTS: list[tuple[str, str, Callable[[Path, int], Path], int]] = [
    ("24 hours of ECG", "ecg-anomaly", write_ecg, 24),
    ("a day of RR intervals", "hrv-clusters", _write_rr, 1),
    ("4 weeks of activity", "actigraphy", _write_activity, 4),
    ("a table of 20,000 rows", "tabular", _write_table, 20_000),
    ("an hour of motion", "imu-balance", _write_motion, 1),
]


def growth(folder: Path) -> str:
    """A table. The first reading of each kind only loads its libraries."""
    rows = ["\n\n| input | seconds | ten times as much |", "| --- " * 3 + "|"]
    for title, name, write, size in _INPUTS:
        recipe, seconds = get_recipe(name), []
        for factor in (1, 1, 10):
            path, began = write(folder, factor * size), time.perf_counter()
            recipe.read(path, recipe.settings())
            seconds.append(time.perf_counter() - began)
        rows.append(f"| {title} | {seconds[1]:.2f} | {seconds[2]:.1f} |")
    return "\n".join(rows) + "\n"
