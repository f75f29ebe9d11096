"""OpenSignals' text files, of BITalino and biosignalsplux. A line of JSON describes each device's columns."""

import json
from dataclasses import replace

import numpy as np

from ....common.errors import InputError
from ...formats.text.lines import TextFile
from ...formats.text.table import parse_table
from .export import EcgExport


def read_ecg(file: TextFile) -> EcgExport | None:
    """The analogue channels, each named after its sensor, such as `ECG A2`."""
    if not file.lines[0].lstrip('"# ').startswith("OpenSignals"):
        return None
    names: list[str] = []
    signals: list[int] = []
    try:
        described = json.JSONDecoder().raw_decode(file.lines[1].lstrip("# "))[0]
        devices = sorted(described.values(), key=lambda device: device.get("position", 0))
        rate = float(devices[0]["sampling rate"])
        for device in devices:
            names += map(str, device["column"])
            labels = device.get("label") or device["column"][-len(device["sensor"]) :]
            sensors = device.get("sensor") or ["RAW"] * len(labels)
            for column, sensor in enumerate(sensors[: len(labels)], len(names) - len(labels)):
                label = labels[column - len(names)]
                names[column] = f"{'' if sensor in ('RAW', label) else sensor} {label}".strip()
                signals.append(column)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{file.path}: its OpenSignals header is damaged. Export it again.") from error
    lines = ["" if line.lstrip('"').startswith("#") else line for line in file.lines]
    table = parse_table(replace(file, lines=lines))
    if table.width != len(names) or min(signals, default=-1) < 0:
        raise InputError(
            f"{file.path}: has {table.width} columns, but its OpenSignals header names {len(names)}. "
            "Export it again."
        )
    table = replace(table, header=tuple(names))
    places = _unwrapped(table.numbers([0])[:, 0]) if names[0] == "nSeq" else None
    return EcgExport("OpenSignals", table, tuple(signals), rate=rate, places=places)


def _unwrapped(counter: np.ndarray) -> np.ndarray | None:
    """BITalino counts to 15 and starts again, so a loss of 16 samples or more is seen only in part."""
    if len(counter) < 2 or not (np.abs(counter) < 2**32).all():
        return None
    steps = (np.diff(counter) - 1) % 2 ** int(counter.max()).bit_length() + 1
    return np.append(0, np.cumsum(steps)) if np.mean(steps == 1) > 0.9 else None
