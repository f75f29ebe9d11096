"""One ECG lead of a WFDB record."""

import os
from functools import partial
from pathlib import Path

import numpy as np

from ....common.errors import InputError
from ...remarks import chose
from ..lead import Lead, Segment, choose_lead, distinct_names, explained
from .header import Header, Signal, header_lines, parse_header
from .records import beside

# The commonest formats, with the value that marks a missing sample. For others, wfdb loads pandas.
_PLAIN_FORMATS = {"16": -(2**15), "212": -(2**11)}


def open_wfdb_lead(header: Path, lead: str = "auto") -> Lead:
    """Open the lead with this name or number (from 1); `auto` is lead II, or else the first ECG lead."""
    top = _read_header(header, header)
    stored: list[tuple[Header | None, int | None]] = [
        (None if name == "~" else _read_header(header, beside(header, f"{name}.hea")), frames)
        for name, frames in top.segments
    ] or [(top, top.frames)]
    signals = [distinct_names(own.name for own in part.signals) if part else [] for part, _ in stored]
    recorded = {
        name for names, (_, frames) in zip(signals, stored, strict=True) if frames != 0 for name in names
    }
    name = choose_lead(
        header, [n for n in dict.fromkeys(n for names in signals for n in names) if n in recorded], lead
    )

    segments, per_frame, position, units = [], set(), 0, ""
    for (part, frames), names in zip(stored, signals, strict=True):
        if part and name in names and frames != 0:
            signal = part.signals[channel := names.index(name)]
            file = beside(header, signal.file)
            frames = frames or _frames_in(header, file, part, channel)
            read = partial(_read, file, part, channel, frames)
            segments.append(Segment(position * signal.per_frame, frames * signal.per_frame, read))
            per_frame.add(signal.per_frame)
            units = signal.units
        position += frames or 0
    if len(per_frame) > 1:
        raise InputError(f"{header}: lead {name} changes its sampling rate. Give its segments one at a time.")
    samples = per_frame.pop()
    chose(header, format="WFDB record", units=f"{units} (stated)" if units else "mV (WFDB's default)")
    return Lead.of(header, name, top.rate * samples, top.rate, segments, position * samples)


def rate_without_signal(header: Path) -> float | None:
    """The frames a second of a record that names no signal file, or none that is there; else None."""
    top = _read_header(header, header)
    if top.segments or any(beside(header, signal.file).exists() for signal in top.signals):
        return None
    return top.rate


def _read_header(header: Path, path: Path) -> Header:
    with explained(
        header, "not a valid WFDB header" if path == header else f"{path.name} is not a valid header"
    ):
        return parse_header(header_lines(path))


def _frames_in(header: Path, file: Path, part: Header, channel: int) -> int:
    """The length that a header leaves out, from the size of the signal file."""
    from wfdb.io import _signal

    signal = part.signals[channel]
    sharing = [own for own in part.signals if own.file == signal.file]
    with explained(header, "its signal file is empty or damaged"):
        if signal.format in _signal.COMPRESSED_FMTS:
            import soundfile

            frames = (soundfile.info(file).frames - signal.offset) // signal.per_frame
        else:
            size = _signal.BYTES_PER_SAMPLE[signal.format] * sum(own.per_frame for own in sharing)
            frames = (file.stat().st_size - sharing[0].offset) / size + 1e-6
        if frames < 1:
            raise ValueError(f"{file.name} holds no sample")
    return int(frames)


def _read(file: Path, part: Header, channel: int, frames: int, start: int, stop: int) -> np.ndarray:
    signal = part.signals[channel]
    sharing = [number for number, own in enumerate(part.signals) if own.file == signal.file]
    signals = [part.signals[number] for number in sharing]
    first, skip = divmod(start, signal.per_frame)
    wanted = file, signals, sharing.index(channel), first, -(-stop // signal.per_frame)
    missing: int | None
    if signal.format in _PLAIN_FORMATS and all(
        own.format == signal.format and not own.skew for own in signals
    ):
        stored, missing = _plain_frames(*wanted), _PLAIN_FORMATS[signal.format]
    else:
        stored, missing = _any_frames(*wanted, frames)
    stored = stored[skip : skip + stop - start]
    physical = stored.astype(np.float64)
    physical -= signal.baseline
    physical /= signal.gain
    physical[stored == missing] = np.nan
    return physical


def _plain_frames(file: Path, signals: list[Signal], channel: int, first: int, last: int) -> np.ndarray:
    """One signal's stored values in these frames. Format 212 packs two values into three bytes."""
    sizes, packed = [own.per_frame for own in signals], signals[0].format == "212"
    start, stop = first * sum(sizes), last * sum(sizes)
    low, high = (start // 2 * 3, -(-stop * 3 // 2)) if packed else (2 * start, 2 * stop)
    with file.open("rb") as stream:
        if stream.seek(0, os.SEEK_END) < signals[0].offset + high:
            raise ValueError(f"{file.name} ends too soon")
        stream.seek(signals[0].offset + low)
        data = stream.read(high - low)
    if packed:
        one, both, other = (
            np.frombuffer(data + bytes(-len(data) % 3), np.uint8).reshape(-1, 3).T.astype(np.int16)
        )
        values = np.column_stack([(both << 12 >> 4) | one, (both << 8 >> 12 << 8) | other]).ravel()
        values = values[start % 2 :][: stop - start]
    else:
        values = np.frombuffer(data, "<i2")
    return values.reshape(-1, sum(sizes))[:, sum(sizes[:channel]) : sum(sizes[: channel + 1])].ravel()


def _any_frames(
    file: Path, signals: list[Signal], channel: int, first: int, last: int, frames: int
) -> tuple[np.ndarray, int | None]:
    """The same in any format, and the value that marks a missing sample."""
    # wfdb has no public way to read samples by a header that it has not parsed itself.
    from wfdb.io import _signal

    (stored,) = _signal._rd_segment(
        file_name=[file.name] * len(signals),
        dir_name=str(file.parent.absolute()),
        pn_dir=None,
        fmt=[own.format for own in signals],
        n_sig=len(signals),
        sig_len=frames,
        byte_offset=[own.offset for own in signals],
        samps_per_frame=[own.per_frame for own in signals],
        skew=[own.skew for own in signals],
        init_value=[own.first for own in signals],
        sampfrom=first,
        sampto=last,
        channels=[channel],
        ignore_skew=False,
    )
    return stored, _signal._digi_nan(signals[channel].format)
