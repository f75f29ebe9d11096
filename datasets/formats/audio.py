"""Any sound that libsndfile reads, as mono samples."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...common.errors import InputError
from ..discovery import AmbiguousError

# Of two copies of a recording, the one whose suffix comes first is read.
AUDIO_SUFFIXES = (
    *(".wav", ".flac", ".wave", ".bwf", ".w64", ".rf64", ".aif", ".aiff", ".aifc", ".caf", ".au", ".snd"),
    *(".sph", ".nist", ".voc", ".avr", ".paf", ".pvf", ".sd2", ".sds", ".sf", ".ircam", ".htk", ".wve"),
    *(".svx", ".8svx", ".iff", ".xi", ".ogg", ".oga", ".opus", ".mp3", ".mp2"),
)
# Sounds that libsndfile does not read.
CONVERT_SUFFIXES = (".m4a", ".aac", ".mp4", ".3gp", ".3gpp", ".amr", ".wma", ".webm", ".weba", ".mka", ".mov")

_SECONDS = (1, 1800)
_BLOCK = 2**16
_NO_LENGTH = 2**62
_LARGEST_UNFINISHED = 2**30
# WebM, AMR, Windows Media and bare AAC. MP4 and its kin have `ftyp` after four bytes.
_OTHER_CONTAINERS = (b"\x1aE\xdf\xa3", b"#!AMR", b"0&\xb2u", b"\xff\xf1", b"\xff\xf9")
# Two steps of 16 bits, which is what dither adds to silence.
_FLAT = 2.5 / 2**15
_LEAST_LIVE_SHARE = 0.25


@dataclass(frozen=True)
class SoundInfo:
    """What a recording is. `stated` is false where its length had to be counted."""

    format: str
    rate: int
    seconds: float
    channels: int
    stated: bool


def load_sound(file: Path, rate: int | None = None, *, live: bool = False) -> tuple[np.ndarray, int]:
    """A recording as mono floats of full scale 1, whatever its width and channels; and its rate.

    With `live`, one that is mostly silent is refused.
    """
    sound, own = open_sound(file, header_only=False)
    if live:
        _check_live(file, sound, own)
    if rate and rate != own:
        from scipy.signal import resample_poly

        common = math.gcd(rate, own)
        return resample_poly(sound, rate // common, own // common), rate
    return sound, own


def open_sound(file: Path, *, header_only: bool) -> tuple[np.ndarray, int]:
    """The samples and their rate. With `header_only`, the file is checked and no sample is returned."""
    if header_only:
        return np.empty(0), sound_info(file).rate
    with _opened(file) as (stream, _):
        sound, rate = np.concatenate([np.empty(0), *_blocks(file, stream)]), stream.samplerate
    if len(sound) < _SECONDS[0] * rate or not np.isfinite(sound).all():
        raise InputError(f"{file}: is cut short or holds samples that are not numbers.")
    return sound, rate


def sound_info(file: Path) -> SoundInfo:
    """Check a recording. Its samples are decoded only if its header states no length."""
    with _opened(file) as (stream, stated):
        frames = stream.frames if stream.frames < _NO_LENGTH else sum(map(len, _blocks(file, stream)))
        _check_length(file, seconds := frames / stream.samplerate)
        return SoundInfo(
            stream.format.replace("WAVEX", "WAV"), stream.samplerate, seconds, stream.channels, stated
        )


@contextmanager
def _opened(file: Path) -> Iterator[tuple[Any, bool]]:
    """The stream, and whether its header states its length."""
    try:
        import soundfile
    except ImportError as error:
        raise AmbiguousError("Reading audio needs the audio extra: pip install '.[audio]'.") from error

    class Stream(soundfile.SoundFile):
        def seekable(self) -> bool:
            """Otherwise each read ends in a seek, which fails in a FLAC file of no stated length."""
            return False

    head = b""
    try:
        with file.open("rb") as raw:
            head = raw.read(4096)
        mended = _with_length(file, head)
        with Stream(mended or file) as stream:
            if stream.frames < _NO_LENGTH:
                _check_length(file, stream.frames / stream.samplerate)
            yield stream, mended is None and stream.frames < _NO_LENGTH
    except OSError as error:
        raise InputError(f"{file}: cannot be read: {error.strerror}.") from error
    except soundfile.SoundFileError as error:
        if (
            file.suffix.lower() in CONVERT_SUFFIXES
            or head[4:8] == b"ftyp"
            or head.startswith(_OTHER_CONTAINERS)
        ):
            raise InputError(
                f"{file}: M4A, AAC, AMR, WMA and WebM are not read. Convert it to WAV or FLAC, for example "
                "with `ffmpeg -i sound.m4a sound.wav`."
            ) from error
        raise InputError(
            f"{file}: cannot be read as a sound. Check that it was copied whole, or convert it to WAV."
        ) from error


def _with_length(file: Path, head: bytes) -> io.BytesIO | None:
    """A WAV whose recorder stopped before it wrote the length, with the length of what is there."""
    if head[:4] != b"RIFF" or head[8:12] != b"WAVE":
        return None
    place = 12
    while place + 8 <= len(head) and head[place : place + 4] != b"data":
        size = int.from_bytes(head[place + 4 : place + 8], "little")
        place += 8 + size + size % 2
    if head[place : place + 8] != b"data\0\0\0\0":
        return None
    if file.stat().st_size > _LARGEST_UNFINISHED:
        raise InputError(f"{file}: its header states no length, and it holds more than 1 GB. Split it.")
    data = bytearray(file.read_bytes())
    data[4:8] = (len(data) - 8).to_bytes(4, "little")
    data[place + 4 : place + 8] = (len(data) - place - 8).to_bytes(4, "little")
    return io.BytesIO(data)


def _blocks(file: Path, stream: Any) -> Iterator[np.ndarray]:
    frames = 0
    while len(block := stream.read(_BLOCK, dtype="float32", always_2d=True)):
        frames += len(block)
        if frames > _SECONDS[1] * stream.samplerate:
            raise InputError(f"{file}: lasts more than {_SECONDS[1]} s, which is the limit.")
        yield block.mean(axis=1)


def _check_length(file: Path, seconds: float) -> None:
    shortest, longest = _SECONDS
    if not shortest <= seconds <= longest:
        raise InputError(f"{file}: lasts {seconds:.1f} s; it may last {shortest} to {longest} s.")


def _check_live(file: Path, sound: np.ndarray, rate: int) -> None:
    """Half a second is long enough to hold some of a heartbeat."""
    size = max(rate // 2, 1)
    live = (np.ptp(sound[: len(sound) // size * size].reshape(-1, size), axis=1) > _FLAT).mean()
    if live < _LEAST_LIVE_SHARE:
        raise InputError(f"{file}: is silent for {1 - live:.0%} of its length. Check the microphone.")
