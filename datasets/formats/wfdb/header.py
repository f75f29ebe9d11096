"""What a WFDB header says about its signals.

Parsed here because `wfdb.rdheader` refuses a record for a date that is never used, or for its name's case.
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path

_LONGEST_HEADER = 2**22
_DEFAULT_RATE_HZ = 250.0
_DEFAULT_GAIN = 200.0

_FORMAT = re.compile(r"(\d+)(?:x(\d+))?(?::(\d+))?(?:\+(\d+))?")
_GAIN = re.compile(r"([^(/]+)(?:\((-?\d+)(?:\.0*)?\))?(?:/(.*))?")
_WHOLE = re.compile(r"[-+]?\d+(\.0*)?")


@dataclass(frozen=True)
class Signal:
    """One signal's line. A sample in `units` is its stored value less `baseline`, over `gain`."""

    file: str
    format: str
    per_frame: int
    skew: int
    offset: int
    gain: float
    baseline: int
    units: str
    first: int
    name: str


@dataclass(frozen=True)
class Header:
    """A record of signals, or of segments: pairs of a record's name (`~` for a gap) and its frames.

    `frames` is None where the header gives no length, or 0, which means the same.
    """

    rate: float
    frames: int | None
    signals: tuple[Signal, ...] = ()
    segments: tuple[tuple[str, int], ...] = ()


def header_lines(path: Path) -> list[str]:
    """The lines that are not comments. Raises `OSError`."""
    with path.open("rb") as stream:
        data = stream.read(_LONGEST_HEADER)
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    lines = (line.strip(" \t\0\x1a") for line in re.split(r"[\r\n]", text))
    return [line for line in lines if line and not line.startswith("#")]


def parse_header(lines: list[str]) -> Header:
    """Raises `ValueError`."""
    if not lines or len(fields := lines[0].split()) < 2:
        raise ValueError("its first line must give a name and the number of signals")
    rate = _number(fields[2].partition("/")[0]) if len(fields) > 2 else _DEFAULT_RATE_HZ
    frames = _count(fields[3]) if len(fields) > 3 and not re.search("[:/]", fields[3]) else 0
    if rate <= 0:
        raise ValueError(f"its rate is {fields[2]}")
    _, divided, segments = fields[0].partition("/")
    count = _count(segments if divided else fields[1])
    if len(rest := lines[1 : count + 1]) < count:
        raise ValueError(f"it describes {len(rest)} of its {count} {'segments' if divided else 'signals'}")
    if divided:
        return Header(rate, frames or None, segments=tuple(map(_segment, rest)))
    return Header(rate, frames or None, signals=tuple(map(_signal, rest)))


def _segment(line: str) -> tuple[str, int]:
    if len(fields := line.split()) < 2:
        raise ValueError(f"the segment {line} has no length")
    return _file_name(fields[0]), _count(fields[1])


def _signal(line: str) -> Signal:
    file, *fields = line.split()
    if not fields or not (stored := _FORMAT.fullmatch(fields[0])):
        raise ValueError(f"the signal in {file} has no format")
    if not (scale := _GAIN.fullmatch(fields[1] if len(fields) > 1 else "0")):
        raise ValueError(f"{fields[1]} is not a gain")
    # Resolution, zero, first value, checksum and block size; the name follows as many as there are.
    numbers: list[int] = []
    for field in fields[2:7]:
        if not _WHOLE.fullmatch(field):
            break
        numbers.append(int(field.partition(".")[0]))
    _, zero, first, *_ = *numbers, 0, 0, 0
    gain = _number(scale[1])
    return Signal(
        file=_file_name(file),
        format=stored[1],
        per_frame=int(stored[2] or 1) or 1,
        skew=int(stored[3] or 0),
        offset=int(stored[4] or 0),
        gain=gain or _DEFAULT_GAIN,
        baseline=int(scale[2] or zero),
        units=scale[3] or "",
        first=first,
        name=" ".join(fields[2 + len(numbers) :]),
    )


def _file_name(text: str) -> str:
    if re.search(r"[/\\]|::", text):
        raise ValueError(f"{text} is not the name of a file beside it")
    return text


def _number(text: str) -> float:
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text, re.I) or not math.isfinite(float(text)):
        raise ValueError(f"{text} is not a number")
    return float(text)


def _count(text: str) -> int:
    if not _WHOLE.fullmatch(text) or text.startswith("-"):
        raise ValueError(f"{text} is not a count")
    return int(text.partition(".")[0])
