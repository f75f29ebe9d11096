"""The QRS detector, the mending and the polarity warning on MIT-BIH, beside wfdb's XQRS.

`mitdb-ds1` was used to develop them, and the other records of `mitdb` were not. Add `--xqrs` for XQRS,
which takes minutes.
"""

import os
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from wfdb import processing

from vitalfed.datasets.ecg.quality.polarity import turned
from vitalfed.datasets.ecg.r_peaks import find_r_peaks
from vitalfed.datasets.ecg.recordings import open_lead
from vitalfed.datasets.formats.lead import Lead, Segment

RATE = 360
HARD_SECONDS = 300

Recording = tuple[np.ndarray, float, np.ndarray]
Detector = Callable[[np.ndarray, float], np.ndarray]


def _ours(signal: np.ndarray, rate: float) -> np.ndarray:
    segment = Segment(0, len(signal), lambda start, stop: signal[start:stop])
    return find_r_peaks(Lead.of(Path("no-file"), "II", rate, rate, [segment]), "detect").times


def _xqrs(signal: np.ndarray, rate: float) -> np.ndarray:
    return np.asarray(processing.xqrs_detect(signal, rate, verbose=False) / rate)


def _load(header: Path, seconds: float = np.inf) -> Recording:
    lead = open_lead(header)
    beats = find_r_peaks(lead).times
    return lead.read(0, int(min(lead.length, seconds * RATE))), RATE, beats[beats < seconds]


def _tall_t(signal: np.ndarray, rate: float, beats: np.ndarray) -> Recording:
    """Add a T wave as tall as the whole QRS complex."""
    places, pace = (beats * rate).astype(int), np.median(np.diff(beats)) ** 0.5
    height = np.median([np.ptp(signal[max(place - 25, 0) : place + 25]) for place in places])
    marks = np.bincount(places + round(0.28 * pace * rate), minlength=len(signal))[: len(signal)]
    wave = np.exp(-((np.arange(-100, 101) / (0.045 * pace * rate)) ** 2) / 2)
    return signal + height * np.convolve(marks, wave, "same"), rate, beats


def _fast(signal: np.ndarray, rate: float, beats: np.ndarray) -> Recording:
    return signal, 2 * rate, beats / 2


def _hum(signal: np.ndarray, rate: float, beats: np.ndarray) -> Recording:
    return signal + 2 * np.sin(2 * np.pi * 50.1 * np.arange(len(signal)) / rate), rate, beats


def _dropouts(signal: np.ndarray, rate: float, beats: np.ndarray) -> Recording:
    return np.where(np.arange(1, len(signal) + 1) % 499 > 495, -5.12, signal), rate, beats


def _row(name: str, recordings: Iterable[Recording], detectors: dict[str, Detector]) -> None:
    recordings = list(recordings)
    annotated = sum(len(beats) for *_, beats in recordings)
    for label, detect in detectors.items():
        hits = found = 0
        start = time.process_time()
        for signal, rate, beats in recordings:
            if len(times := detect(signal, rate)):
                ticks = (np.round(own * 1000).astype(int) for own in (beats, times))
                hits, found = hits + processing.compare_annotations(*ticks, 150).tp, found + len(times)
        speed = sum(len(signal) / rate for signal, rate, _ in recordings) / (time.process_time() - start)
        figures = f"{hits / annotated:.4f} | {hits / max(found, 1):.4f} | {speed:,.0f}"
        print(f"| {name} | {annotated:,} | {label} | {figures} |", flush=True)


def main() -> None:
    """Print the table, and the records that look upside down as recorded and when turned over."""
    data = Path(os.environ["VITALFED_DATA"])
    used = sorted((data / "mitdb-ds1").glob("*.hea"))
    others = [own for own in sorted((data / "mitdb").glob("*.hea")) if own.name not in {u.name for u in used}]
    detectors: dict[str, Detector] = {"vitalfed": _ours}
    if "--xqrs" in sys.argv:
        detectors["XQRS"] = _xqrs
    print("| records | beats | detector | sensitivity | PPV | times real time |\n" + "| --- " * 6 + "|")
    for name, headers in (("DS1", used), ("others", others)):
        _row(f"{name} ({len(headers)})", map(_load, headers), detectors)
    for name, change in {
        "tall T": _tall_t,
        "twice as fast": _fast,
        "hum": _hum,
        "drop-outs": _dropouts,
    }.items():
        _row(f"DS1, {name}", (change(*_load(header, HARD_SECONDS)) for header in used), detectors)
    for name, headers in (("DS1", used), ("others", others)):
        leads = [open_lead(header) for header in headers]
        wrong = [lead.header.stem for lead in leads if turned(lead, "auto") is not lead]
        missed = [lead.header.stem for lead in map(Lead.flipped, leads) if turned(lead, "auto") is lead]
        print(f"{name}: upside down as recorded: {wrong}; not noticed when turned over: {missed}")


if __name__ == "__main__":
    main()
