"""Measure `vitalfed monitor`: agreement with `predict`, delay, speed and memory. Linux only.

python benchmarks/monitor.py RUN $VITALFED_DATA/mitdb-ds1 [piped] [live] [day]
"""

import argparse
import csv
import io
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from vitalfed.datasets.ecg.recordings import open_lead
from vitalfed.runtime.monitor.beats import BeatStream, load_model
from vitalfed.runtime.monitor.session import STEP_SECONDS

VITALFED = (sys.executable, "-m", "vitalfed.cli")
# The wider one also pairs a wide beat that one side marks at R and the other at S.
NEAR_SECONDS = (0.075, 0.15)
Rows = list[dict[str, Any]]


def command(*words: object, given: bytes | None = None) -> Rows:
    done = subprocess.run([*VITALFED, *map(str, words)], input=given, capture_output=True, check=True)
    return list(csv.DictReader(io.StringIO(done.stdout.decode())))


def signal_of(header: Path) -> tuple[np.ndarray, float]:
    lead = open_lead(header)
    return lead.read(0, lead.length), lead.rate


def as_lines(signal: np.ndarray) -> bytes:
    return "".join(f"{value:g}\n" for value in signal.tolist()).encode()


def compare(theirs: Rows, ours: Rows, until: float, near: float) -> Counter[str]:
    """A beat that only one side has counts against the agreement."""
    sides = [[row for row in rows if row["row"] and float(row["time"]) < until] for rows in (theirs, ours)]
    times, others = (np.array([float(row["time"]) for row in rows]) for rows in sides)
    flags, other_flags = (np.array([row["prediction"] == "abnormal" for row in rows]) for rows in sides)
    nearest = np.searchsorted(others, times - near).clip(max=len(others) - 1)
    paired = np.abs(others[nearest] - times) <= near
    paired[paired] = np.diff(nearest[paired], prepend=-1) > 0  # each is paired once
    return Counter(
        beats=len(times) + len(others) - int(paired.sum()),
        same=int((paired & (flags == other_flags[nearest])).sum()),
        predict=int(flags.sum()),
        monitor=int(other_flags.sum()),
        both=int((paired & flags & other_flags[nearest]).sum()),
    )


def show(title: str, counts: dict[str, Counter[str]]) -> None:
    total = sum(counts.values(), Counter[str]())
    worst = min(counts, key=lambda name: counts[name]["same"] / counts[name]["beats"])
    print(
        f"{title}: the same flag on {total['same'] / total['beats']:.2%} of {total['beats']:,} beats "
        f"(worst {worst}: {counts[worst]['same'] / counts[worst]['beats']:.2%}); flags "
        f"{total['both'] / total['predict']:.2%} of predict's {total['predict']:,}; predict flags "
        f"{total['both'] / total['monitor']:.2%} of its {total['monitor']:,}"
    )


def piped(run: Path, predicted: dict[Path, Rows]) -> None:
    counts = {}
    for header, theirs in predicted.items():
        signal, rate = signal_of(header)
        ours = command("monitor", run, "-", "--rate", rate, given=as_lines(signal))
        counts[header.stem] = compare(theirs, ours, np.inf, NEAR_SECONDS[0])
    show("piped", counts)


def in_steps(run: Path, minutes: float, header: Path) -> tuple[Rows, list[float], float, float]:
    """The steps of a live source, without waiting for the clock: rows, delays, signal time and CPU time."""
    signal, rate = signal_of(header)
    signal, step = signal[: round(minutes * 60 * rate)], round(STEP_SECONDS * rate)
    stream, ours, delays, began = BeatStream(load_model(run), rate), [], [], time.process_time()
    for start in range(0, len(signal), step):
        ours += (rows := stream.feed(signal[start : start + step]))
        delays += [stream.seconds - row["time"] for row in rows if row["row"]]
    return ours, delays, stream.seconds, time.process_time() - began


def live(run: Path, predicted: dict[Path, Rows], minutes: float) -> None:
    with ProcessPoolExecutor() as pool:
        rows, delays, seconds, cpu = zip(*pool.map(partial(in_steps, run, minutes), predicted), strict=True)
    for near in NEAR_SECONDS:
        counts = {
            header.stem: compare(predicted[header], ours, length - 2, near)
            for header, ours, length in zip(predicted, rows, seconds, strict=True)
        }
        show(f"live steps, beats paired within {near} s", counts)
        del counts[min(counts, key=lambda name: counts[name]["same"] / counts[name]["beats"])]
        show("  without that record", counts)
    print(
        f"live steps: delay {np.median(np.concatenate(delays)):.2f} s in the median and "
        f"{max(map(max, delays)):.2f} s at the most; {sum(seconds) / sum(cpu):.0f} times real time"
    )


def day(run: Path, headers: list[Path]) -> None:
    """24 hours of the records in turn, with the page served and the signal saved, and without."""
    with tempfile.TemporaryDirectory() as folder:
        texts = [(as_lines(signal), len(signal) / rate, rate) for signal, rate in map(signal_of, headers)]
        for options in ([], ["--listen", "127.0.0.1:0", "--save", folder]):
            words = [*VITALFED, "monitor", str(run), "-", "--rate", str(texts[0][2]), *options]
            with psutil.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as process:
                seconds, sizes = 0.0, list[float]()
                while seconds < 86_400:
                    text, length, _ = texts[len(sizes) % len(texts)]
                    process.stdin.write(text)
                    seconds += length
                    sizes.append(process.memory_info().rss / 1e6)
                status = Path(f"/proc/{process.pid}/status").read_text()
                peak, cpu = int(status.partition("VmHWM:")[2].split()[0]) * 1024, sum(process.cpu_times()[:2])
            quarters = ", ".join(f"{np.median(part):.0f}" for part in np.array_split(sizes, 4))
            print(
                f"a day{' with --live and --save' * bool(options)}: {seconds / cpu:,.0f} times real time; "
                f"MB in each quarter {quarters}, and {peak / 1e6:.0f} at the peak"
            )
        print(f"saved: {sum(file.stat().st_size for file in Path(folder).iterdir()) / 1e6:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("records", type=Path, help="a folder of WFDB records of one rate")
    parser.add_argument("parts", nargs="*", default=["piped", "live", "day"])
    parser.add_argument("--minutes", type=float, default=2, help="of each record, for live steps")
    given = parser.parse_args()
    headers = sorted(given.records.glob("*.hea"))
    if {"piped", "live"} & set(given.parts):
        rows = command("predict", given.run, given.records, "--set", "beats=detect")
        predicted = {header: [row for row in rows if Path(row["file"]) == header] for header in headers}
        if "piped" in given.parts:
            piped(given.run, predicted)
        if "live" in given.parts:
            live(given.run, predicted, given.minutes)
    if "day" in given.parts:
        day(given.run, headers)


if __name__ == "__main__":
    main()
