"""One ECG lead of a recording in any format, read a few minutes at a time."""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from ...common.errors import InputError

MAX_DAYS = 60
MIN_RATE_HZ = 50
MAX_RATE_HZ = 50_000
BLOCK_SECONDS = 300
MARGIN_SECONDS = 12

_SECOND_LEAD = re.compile(r"(ecg|ekg)?(lead)?(ml)?ii")
_ECG_LEAD = re.compile(
    r".*(ecg|ekg).*|(lead)?((ml|d)?(i{1,3}|[123])|av[rlf]|m?v\d?r?|v[xyz]|mcl\d?|c[cms]\d+|a[si]|es)"
)


@dataclass(frozen=True)
class Segment:
    """An unbroken stretch, in the lead's samples. `read` takes a start and a stop within it."""

    start: int
    length: int
    read: Callable[[int, int], np.ndarray]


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
    _segments: tuple[Segment, ...]

    @classmethod
    def of(
        cls,
        header: Path,
        name: str,
        rate: float,
        frame_rate: float,
        segments: Sequence[Segment],
        length: int = 0,
    ) -> "Lead":
        """A lead within the limits, whose segments can be read to their ends."""
        if not MIN_RATE_HZ <= rate <= MAX_RATE_HZ:
            raise InputError(
                f"{header}: lead {name} is sampled at {rate:g} Hz; an ECG needs {MIN_RATE_HZ} to "
                f"{MAX_RATE_HZ:,} Hz. Check the header."
            )
        length = max(length, segments[-1].start + segments[-1].length)
        if length > MAX_DAYS * 86_400 * rate:
            raise InputError(f"{header}: lasts more than {MAX_DAYS} days. Split it into several records.")
        opened = cls(header, name, rate, frame_rate, length, tuple(segments))
        for segment in segments:  # a file that was cut short fails now, not after hours of signal
            opened.read(segment.start + max(segment.length - 64, 0), segment.start + segment.length)
        return opened

    def read(self, start: int, stop: int) -> np.ndarray:
        """(stop - start,) samples in physical units; NaN where nothing was recorded."""
        signal = np.full(stop - start, np.nan)
        first = max(bisect_right(self._segments, start, key=lambda segment: segment.start) - 1, 0)
        for segment in self._segments[first : bisect_right(self._segments, stop, key=lambda own: own.start)]:
            low, high = max(start, segment.start), min(stop, segment.start + segment.length)
            if low < high:
                with explained(self.header, "its signal file is damaged, or shorter than the header says"):
                    signal[low - start : high - start] = segment.read(
                        low - segment.start, high - segment.start
                    )
        return signal

    def flipped(self) -> "Lead":
        """The same lead upside down."""
        segments = (replace(own, read=partial(_negated, own.read)) for own in self._segments)
        return replace(self, _segments=tuple(segments))

    def blocks(self) -> Iterator[Block]:
        """Yield in order each block that holds any signal."""
        return filter(None, map(self.block, self.block_starts()))

    def block_starts(self) -> list[int]:
        """The first sample of each block that meets a segment."""
        size = round(BLOCK_SECONDS * self.rate)
        each = (range(own.start // size * size, own.start + own.length, size) for own in self._segments)
        return sorted({start for starts in each for start in starts})

    def block(self, start: int) -> Block | None:
        """The block at one of `block_starts`; None if it holds no signal."""
        size, margin = round(BLOCK_SECONDS * self.rate), round(MARGIN_SECONDS * self.rate)
        first, stop = max(start - margin, 0), min(start + size, self.length)
        signal = self.read(first, min(stop + margin, self.length))
        missing = ~np.isfinite(signal)
        if missing.all():
            return None
        if missing.any():
            signal[missing] = np.interp(np.flatnonzero(missing), np.flatnonzero(~missing), signal[~missing])
        return Block(signal, missing, first / self.rate, start / self.rate, stop / self.rate)


def _negated(read: Callable[[int, int], np.ndarray], start: int, stop: int) -> np.ndarray:
    return -np.asarray(read(start, stop), np.float64)


@contextmanager
def explained(header: Path, cause: str) -> Iterator[None]:
    """Turn a library's failure into a message."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        name = Path(error.filename).name if error.filename else "one of its files"
        raise InputError(
            f"{header}: {name} cannot be read: {error.strerror or cause}. Copy the whole record."
        ) from error
    except Exception as error:  # wfdb raises every kind, `Exception` itself included
        raise InputError(
            f"{header}: {cause} ({str(error)[:120]}). Mend it or copy the record again."
        ) from error


def distinct_names(labels: Iterable[str | None]) -> list[str]:
    """A signal with no name is taken for an ECG, as WFDB's own programs take it."""
    names: list[str] = []
    for number, name in enumerate(labels, 1):
        name = (name or "").strip() or f"ECG {number}"
        names.append(f"{name} ({number})" if name in names else name)
    return names


def choose_lead(header: Path, names: Sequence[str], lead: str) -> str:
    """The name that a name or a number from 1 means; `auto` is lead II, or else the first ECG lead."""
    if not names:
        raise InputError(
            f"{header}: the record holds no signal. Give a record with an ECG lead; beat annotations alone "
            "serve only hrv-clusters."
        )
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
