"""One ECG lead of a WFDB record, read a few minutes at a time."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..common.errors import InputError

MIN_RATE_HZ = 50
MAX_RATE_HZ = 50_000
BLOCK_SECONDS = 300
MARGIN_SECONDS = 12

_SECOND_LEAD = re.compile(r"(ecg|ekg)?(lead)?(ml)?ii")
_ECG_LEAD = re.compile(
    r".*(ecg|ekg).*|(lead)?((ml|d)?(i{1,3}|[123])|av[rlf]|m?v\d?r?|v[xyz]|mcl\d?|c[cms]\d+|a[si]|es)"
)


@dataclass(frozen=True)
class _Segment:
    """Where a stretch of the lead is stored. `start` and `length` count the lead's samples."""

    record: str
    channel: int
    per_frame: int
    start: int
    length: int
    # wfdb reads a record whose header gives no length only as a whole.
    whole: np.ndarray | None = None


@dataclass(frozen=True)
class Block:
    """A stretch of a lead, with margins for filters to settle in.

    Attributes:
        signal: (samples,) physical units, with gaps bridged by straight lines.
        missing: (samples,) where the gaps were.
        offset: The time of the first sample, in seconds.
        start, stop: The seconds that this block answers for; blocks do not overlap in these.
    """

    signal: np.ndarray
    missing: np.ndarray
    offset: float
    start: float
    stop: float


@dataclass(frozen=True)
class Lead:
    """An open lead. `rate` is its own, in Hz; annotations count frames, at `frame_rate`."""

    header: Path
    name: str
    rate: float
    frame_rate: float
    length: int
    _segments: tuple[_Segment, ...]

    def read(self, start: int, stop: int) -> np.ndarray:
        """(stop - start,) samples in physical units; NaN where nothing was recorded."""
        signal = np.full(stop - start, np.nan)
        for segment in self._segments:
            low, high = max(start, segment.start), min(stop, segment.start + segment.length)
            if low < high:
                with _explained(self.header, "its signal file is damaged, or shorter than the header says"):
                    signal[low - start : high - start] = _read(
                        segment, low - segment.start, high - segment.start
                    )
        return signal

    def blocks(self) -> Iterator[Block]:
        """Yield in order each block that holds any signal."""
        size, margin = round(BLOCK_SECONDS * self.rate), round(MARGIN_SECONDS * self.rate)
        done = 0
        for segment in self._segments:
            for start in range(max(done, segment.start // size * size), segment.start + segment.length, size):
                done = start + size
                first = max(start - margin, 0)
                signal = self.read(first, min(done + margin, self.length))
                missing = ~np.isfinite(signal)
                if missing.all():
                    continue
                if missing.any():
                    signal[missing] = np.interp(
                        np.flatnonzero(missing), np.flatnonzero(~missing), signal[~missing]
                    )
                stop = min(done, self.length)
                yield Block(signal, missing, first / self.rate, start / self.rate, stop / self.rate)


def open_lead(header: Path, lead: str = "auto") -> Lead:
    """Open the lead with this name or number (from 1); `auto` is lead II, or else the first ECG lead."""
    top = _read_header(header, header)
    stored = [(header, top, top.sig_len)]
    if hasattr(top, "seg_name"):
        paths = [None if name == "~" else header.with_name(f"{name}.hea") for name in top.seg_name]
        stored = [
            (p or header, p and _read_header(header, p), n) for p, n in zip(paths, top.seg_len, strict=True)
        ]
    signals = [_signal_names(part) for _, part, _ in stored]
    recorded = {
        name for names, (_, _, frames) in zip(signals, stored, strict=True) if frames != 0 for name in names
    }
    name = _choose(
        header, [n for n in dict.fromkeys(n for names in signals for n in names) if n in recorded], lead
    )

    segments, position = [], 0
    for (path, part, frames), names in zip(stored, signals, strict=True):
        if name in names and frames != 0:
            segments.append(_open_segment(header, path, part, names.index(name), position, frames))
        position += frames or 0
    if len({segment.per_frame for segment in segments}) > 1:
        raise InputError(f"{header}: lead {name} changes its sampling rate. Give its segments one at a time.")
    per_frame = segments[0].per_frame
    rate = float(top.fs) * per_frame
    if not MIN_RATE_HZ <= rate <= MAX_RATE_HZ:
        raise InputError(
            f"{header}: lead {name} is sampled at {rate:g} Hz; an ECG needs {MIN_RATE_HZ} to "
            f"{MAX_RATE_HZ:,} Hz. Check the header's first line."
        )
    length = max(position * per_frame, segments[-1].start + segments[-1].length)
    opened = Lead(header, name, rate, float(top.fs), length, tuple(segments))
    for segment in segments:  # a file that was cut short fails now, not after hours of signal
        opened.read(segment.start + max(segment.length - 64, 0), segment.start + segment.length)
    return opened


@contextmanager
def _explained(header: Path, cause: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        name = Path(error.filename).name if error.filename else "one of its files"
        raise InputError(
            f"{header}: {name} cannot be read: {error.strerror or cause}. Copy the whole record."
        ) from error
    except Exception as error:  # wfdb raises every kind, `Exception` itself included
        raise InputError(
            f"{header}: {cause} ({str(error)[:120]}). Mend it or copy the record again."
        ) from error


def _read_header(header: Path, path: Path) -> Any:
    import wfdb

    with _explained(
        header, "not a valid WFDB header" if path == header else f"{path.name} is not a valid header"
    ):
        return wfdb.rdheader(str(path.absolute().with_suffix("")))


def _signal_names(part: Any) -> list[str]:
    """A signal with no name is taken for an ECG, as WFDB's own programs take it."""
    names: list[str] = []
    for number, name in enumerate(getattr(part, "sig_name", None) or (), 1):
        name = (name or "").strip() or f"ECG {number}"
        names.append(f"{name} ({number})" if name in names else name)
    return names


def _choose(header: Path, names: Sequence[str], lead: str) -> str:
    if not names:
        raise InputError(f"{header}: the record holds no signal. Give a record with an ECG lead.")
    keys = {name: re.sub(r"[\W_]", "", name.lower()) for name in names}
    wanted = re.sub(r"[\W_]", "", lead.lower())
    choices = [name for name in names if keys[name] == wanted]
    if wanted == "auto" or _SECOND_LEAD.fullmatch(wanted):
        choices += [name for name in names if _SECOND_LEAD.fullmatch(keys[name])]
    if wanted == "auto":
        choices += [name for name in names if _ECG_LEAD.fullmatch(keys[name])]
    choices += [name for number, name in enumerate(names, 1) if str(number) == wanted]
    if choices:
        return choices[0]
    what = "no ECG lead" if wanted == "auto" else f"no lead '{lead}'"
    listed = ", ".join(f"'{name}'" for name in names[:15])
    raise InputError(
        f"{header}: has {what} among its signals {listed}. If one is an ECG, name it in the setting lead."
    )


def _open_segment(
    header: Path, path: Path, part: Any, channel: int, start: int, frames: int | None
) -> _Segment:
    import wfdb

    record, per_frame = str(path.absolute().with_suffix("")), part.samps_per_frame[channel] or 1
    if frames is not None and part.sig_len is not None:
        return _Segment(record, channel, per_frame, start * per_frame, frames * per_frame)
    with _explained(header, "its signal file is empty or damaged"):
        whole = wfdb.rdrecord(record, channels=[channel], smooth_frames=False, return_res=32).e_p_signal[0]
    return _Segment(record, channel, per_frame, start * per_frame, len(whole), whole)


def _read(segment: _Segment, start: int, stop: int) -> np.ndarray:
    import wfdb

    if segment.whole is not None:
        return segment.whole[start:stop]
    first, skip = divmod(start, segment.per_frame)
    last = -(-stop // segment.per_frame)
    record = wfdb.rdrecord(segment.record, first, last, channels=[segment.channel], smooth_frames=False)
    return np.asarray(record.e_p_signal[0][skip : skip + stop - start])
