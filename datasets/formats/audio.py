"""WAV and FLAC files as mono samples."""

import math
from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ..discovery import AmbiguousError

AUDIO_SUFFIXES = (".wav", ".flac")

_SECONDS = (1, 1800)


def load_sound(file: Path, rate: int | None = None) -> tuple[np.ndarray, int]:
    """A recording as mono floats of full scale 1, whatever its width and channels; and its rate."""
    sound, own = open_sound(file, header_only=False)
    if rate and rate != own:
        from scipy.signal import resample_poly

        common = math.gcd(rate, own)
        return resample_poly(sound, rate // common, own // common), rate
    return sound, own


def open_sound(file: Path, *, header_only: bool) -> tuple[np.ndarray, int]:
    """The samples and their rate. With `header_only`, the file is checked and no sample is read."""
    try:
        import soundfile
    except ImportError as error:
        raise AmbiguousError("Reading audio needs the audio extra: pip install '.[audio]'.") from error
    try:
        with soundfile.SoundFile(file) as stream:
            seconds, rate = stream.frames / stream.samplerate, stream.samplerate
            if not _SECONDS[0] <= seconds <= _SECONDS[1]:
                shortest, longest = _SECONDS
                raise InputError(f"{file}: lasts {seconds:.1f} s; it may last {shortest} to {longest} s.")
            blocks = (
                []
                if header_only
                else [b.mean(axis=1) for b in stream.blocks(1 << 20, dtype="float32", always_2d=True)]
            )
    except (soundfile.SoundFileError, OSError) as error:
        raise InputError(f"{file}: cannot be read as WAV or FLAC. Check that it was copied whole.") from error
    sound = np.concatenate([np.empty(0), *blocks])
    if not header_only and (len(sound) < _SECONDS[0] * rate or not np.isfinite(sound).all()):
        raise InputError(f"{file}: is cut short or holds samples that are not numbers.")
    return sound, rate
