"""One ECG lead of a WFDB record."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ....common.errors import InputError
from ..lead import Lead, Segment, choose_lead, distinct_names, explained


def open_wfdb_lead(header: Path, lead: str = "auto") -> Lead:
    """Open the lead with this name or number (from 1); `auto` is lead II, or else the first ECG lead."""
    top = _read_header(header, header)
    stored = [(header, top, top.sig_len)]
    if hasattr(top, "seg_name"):
        paths = [None if name == "~" else header.with_name(f"{name}.hea") for name in top.seg_name]
        stored = [
            (p or header, p and _read_header(header, p), n) for p, n in zip(paths, top.seg_len, strict=True)
        ]
    signals = [distinct_names(getattr(part, "sig_name", None) or ()) for _, part, _ in stored]
    recorded = {
        name for names, (_, _, frames) in zip(signals, stored, strict=True) if frames != 0 for name in names
    }
    name = choose_lead(
        header, [n for n in dict.fromkeys(n for names in signals for n in names) if n in recorded], lead
    )

    segments, per_frame, position = [], set(), 0
    for (path, part, frames), names in zip(stored, signals, strict=True):
        if name in names and frames != 0:
            per_frame.add(part.samps_per_frame[names.index(name)] or 1)
            segments.append(_open_segment(header, path, part, names.index(name), position, frames))
        position += frames or 0
    if len(per_frame) > 1:
        raise InputError(f"{header}: lead {name} changes its sampling rate. Give its segments one at a time.")
    samples = per_frame.pop()
    return Lead.of(header, name, float(top.fs) * samples, float(top.fs), segments, position * samples)


def _read_header(header: Path, path: Path) -> Any:
    import wfdb

    with explained(
        header, "not a valid WFDB header" if path == header else f"{path.name} is not a valid header"
    ):
        return wfdb.rdheader(str(path.absolute().with_suffix("")))


def _open_segment(
    header: Path, path: Path, part: Any, channel: int, start: int, frames: int | None
) -> Segment:
    import wfdb

    record, per_frame = str(path.absolute().with_suffix("")), part.samps_per_frame[channel] or 1
    if frames is not None and part.sig_len is not None:
        return Segment(start * per_frame, frames * per_frame, partial(_read, record, channel, per_frame))
    # wfdb reads a record whose header gives no length only as a whole.
    with explained(header, "its signal file is empty or damaged"):
        whole = wfdb.rdrecord(record, channels=[channel], smooth_frames=False, return_res=32).e_p_signal[0]
    return Segment(start * per_frame, len(whole), lambda first, last: whole[first:last])


def _read(record: str, channel: int, per_frame: int, start: int, stop: int) -> np.ndarray:
    import wfdb

    first, skip = divmod(start, per_frame)
    read = wfdb.rdrecord(record, first, -(-stop // per_frame), channels=[channel], smooth_frames=False)
    return np.asarray(read.e_p_signal[0][skip : skip + stop - start])
