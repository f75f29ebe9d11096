"""One ECG lead of an EDF or EDF+ file, read a few minutes at a time."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...common.errors import InputError
from ..remarks import chose
from .lead import Lead, Segment, choose_lead, distinct_names, explained


def is_edf(path: Path) -> bool:
    """Whether a file is named as an EDF file."""
    return path.suffix.lower() == ".edf"


def open_edf_lead(path: Path, lead: str = "auto") -> Lead:
    """Open the signal with this label or number (from 1); `auto` is lead II, or else the first ECG lead."""
    with explained(path, "not a valid EDF file"):
        edf = _open(path)
        with path.open("rb") as stream:
            stated = int(stream.read(244)[236:])  # edfio puts the number that it finds in its place
        if stated > edf.num_data_records:
            raise InputError(
                f"{path}: is cut short: it has {edf.num_data_records:,} of the {stated:,} data records that "
                "its header names. Copy it again."
            )
        names = distinct_names([signal.label for signal in edf.signals])
        name = choose_lead(path, names, lead)
        channel = names.index(name)
        rate, size = edf.signals[channel].sampling_frequency, edf.signals[channel].samples_per_data_record
        segments = [
            Segment(round(onset * rate), count * size, partial(_read, path, channel, first * size))
            for first, count, onset in _stretches(edf)
        ]
        units = edf.signals[channel].physical_dimension.strip()
    chose(path, format="EDF", units=f"{units} (stated)" if units else "not stated")
    return Lead.of(path, name, rate, rate, segments)


def _open(path: Path) -> Any:
    import edfio

    with warnings.catch_warnings(action="ignore"):
        return edfio.read_edf(path.absolute(), lazy_load_data=True, header_encoding="latin-1")


def _stretches(edf: Any) -> list[tuple[int, int, float]]:
    """The first data record, the number of them and the onset in seconds of each unbroken stretch."""
    count = edf.num_data_records
    if not edf.reserved.startswith("EDF+D"):
        return [(0, count, 0.0)]
    # Each data record starts its annotations with its own onset, for which edfio has no public name.
    notes = edf._timekeeping_signal.digital.view(np.uint8).reshape(count, -1)
    onsets = np.array([float(row.tobytes().partition(b"\x14")[0]) for row in notes])
    gaps = np.diff(onsets) - edf.data_record_duration
    if (gaps < -1e-3).any():
        raise ValueError("its data records overlap")
    firsts = [0, *(np.flatnonzero(gaps > 1e-3) + 1).tolist()]
    return [(a, b - a, onsets[a] - onsets[0]) for a, b in zip(firsts, [*firsts[1:], count], strict=True)]


def _read(path: Path, channel: int, offset: int, start: int, stop: int) -> np.ndarray:
    """The file is mapped afresh each time, so that what has been read does not stay in memory."""
    signal = _open(path).signals[channel]
    rate = signal.sampling_frequency
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(signal.get_data_slice((offset + start) / rate, (offset + stop) / rate))
