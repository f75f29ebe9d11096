"""How the time to read grows with the input: a usual size, and ten times that."""

import os
import shutil
import time
from collections.abc import Callable
from pathlib import Path

import edfio
import numpy as np
import wfdb
from scipy.io import wavfile

from vitalfed.recipes import get_recipe

Writer = Callable[[Path, int], Path]


def write_ecg(folder: Path, hours: int) -> Path:
    """An EDF file of MIT-BIH's record 100 over and over, at 360 Hz and with no annotations."""
    lead = wfdb.rdrecord(f"{os.environ['VITALFED_DATA']}/mitdb/100", channels=[0], physical=False).d_signal
    samples = np.resize(lead[:, 0].astype(np.int16), hours * 3600 * 360)
    signal = edfio.EdfSignal.from_digital(
        samples, 360, label="ECG II", physical_range=(-5.12, 5.115), digital_range=(0, 2047)
    )
    edfio.Edf([signal]).write(path := folder / f"{hours}-hours.edf")
    return path


def _write_rr(folder: Path, minutes: int) -> Path:
    np.savetxt(path := folder / "rr.txt", np.random.default_rng(0).normal(0.8, 0.02, 75 * minutes), "%.3f")
    return path


def _write_activity(folder: Path, days: int) -> Path:
    times = np.datetime64("2024-01-01T00:00:00") + np.arange(days * 1440) * np.timedelta64(60, "s")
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


def _write_motion(folder: Path, seconds: int) -> Path:
    count = seconds * 100
    values = np.column_stack([np.arange(count) / 100, np.random.default_rng(0).normal(size=(count, 3))])
    np.savetxt(path := folder / "motion.csv", values, "%.3f", ",", header="time,x,y,z", comments="")
    return path


def _write_sound(folder: Path, seconds: int) -> Path:
    times = np.arange(seconds * 2000) / 2000
    sound = (0.05 + (times % 0.4 < 0.08)) * np.random.default_rng(0).normal(0, 4000, len(times))
    wavfile.write(path := folder / "heart.wav", 2000, sound.astype(np.int16))
    return path


def _copies(write: Writer, size: int, *, listed_as: str = "") -> Writer:
    """A writer of so many files of one size. With `listed_as`, that column of a label table names them."""

    def write_all(folder: Path, count: int) -> Path:
        one = write(folder, size)
        (many := folder / f"{one.stem}-{count}").mkdir(exist_ok=True)
        for number in range(count):
            shutil.copyfile(one, many / f"p{number}{one.suffix}")
        if listed_as:
            rows = (f"p{number},{('normal', 'abnormal')[number % 2]}\n" for number in range(count))
            (many / "labels.csv").write_text(f"{listed_as},label\n" + "".join(rows))
        return many

    return write_all


_INPUTS: list[tuple[str, str, Writer, int]] = [
    ("24 hours of ECG", "ecg-anomaly", write_ecg, 24),
    ("a day of RR intervals", "hrv-clusters", _write_rr, 1440),
    ("4 weeks of activity", "actigraphy", _write_activity, 28),
    ("a table of 20,000 rows", "tabular", _write_table, 20_000),
    ("an hour of motion", "imu-balance", _write_motion, 3600),
    ("100 files of RR intervals", "hrv-clusters", _copies(_write_rr, 6, listed_as="subject"), 100),
    ("100 files of activity", "actigraphy", _copies(_write_activity, 1, listed_as="subject"), 100),
    ("100 tables", "tabular", _copies(_write_table, 20), 100),
    ("100 files of motion", "imu-balance", _copies(_write_motion, 11, listed_as="file"), 100),
    ("100 heart sounds", "heart-sound", _copies(_write_sound, 5, listed_as="file"), 100),
]


def growth(folder: Path) -> str:
    """A table. The first reading of each kind only loads its libraries."""
    rows = ["\n\n| input | seconds | ten times as much | ratio |", "| --- " * 4 + "|"]
    for title, name, write, size in _INPUTS:
        recipe, seconds = get_recipe(name), []
        for factor in (1, 1, 10):
            path, began = write(folder, factor * size), time.perf_counter()
            recipe.read(path, recipe.settings())
            seconds.append(time.perf_counter() - began)
        rows.append(f"| {title} | {seconds[1]:.2f} | {seconds[2]:.1f} | {seconds[2] / seconds[1]:.1f} |")
    return "\n".join(rows) + "\n"
