"""Beat annotations in the MIT format.

Parsed here because `wfdb.rdann` accepts a file that was cut short, and loops for ever on some notes.
"""

import re
from pathlib import Path

import numpy as np

from ....common.errors import InputError
from ....common.files import read_bytes

_BEAT_SYMBOLS = dict(enumerate("NLRaVFJASEj/Q", 1)) | {25: "B", 30: "?", 34: "e", 35: "n", 38: "f", 41: "r"}
_SKIP, _NOTE_TEXT = 59, 63
_RESOLUTION = re.compile(rb"## time resolution: (\d+\.?\d*)")


def read_annotated_beats(path: Path, frame_rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the beats' (n,) rising times in seconds and (n,) symbols. Rhythm and noise marks are not beats.

    Args:
        frame_rate: The record's frames a second, used unless the file states its own resolution.
    """
    data = read_bytes(path)
    words = np.frombuffer(data, "<u2", len(data) // 2).tolist()
    beats: dict[int, str] = {}
    index = tick = 0
    while index < len(words) and words[index]:
        code, value = divmod(words[index], 1024)
        index += 1
        if code == _SKIP:
            high, low = data[2 * index : 2 * index + 2], data[2 * index + 2 : 2 * index + 4]
            tick += int.from_bytes(low + high, "little", signed=True)
            index += 2
        elif code == _NOTE_TEXT:
            stated = _RESOLUTION.match(data[2 * index : 2 * index + value])
            if stated and tick == 0:
                frame_rate = float(stated[1]) or frame_rate
            index += (value + 1) // 2
        elif code < _SKIP:
            tick += value
            if code in _BEAT_SYMBOLS:
                beats.setdefault(tick, _BEAT_SYMBOLS[code])
    if index >= len(words) or any(words[index:]):
        raise InputError(
            f"{path}: the annotations are damaged or cut short. Copy the file again, or set beats=detect."
        )
    ticks = sorted(beats)
    return np.array(ticks, np.float64) / frame_rate, np.array([beats[tick] for tick in ticks], "U1")
