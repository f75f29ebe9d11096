"""WAV and FLAC recordings, and the tables that label them."""

import math
import re
from pathlib import Path
from types import ModuleType

import numpy as np

from ...common.errors import InputError
from ..columns.classes import HEALTHY, ILL, class_name
from ..discovery import AmbiguousError, read_each, skipped_lines
from ..formats.text.options import TextOptions
from ..formats.text.table import read_table
from ..records import UNLABELLED, Records, Skipped

CLASSES = ("normal", "abnormal")
AUDIO_SUFFIXES = (".wav", ".flac")

_LABEL_FILES = re.compile(r"(reference|labels)\.(csv|tsv|txt|xlsx?|ods)(\.gz)?", re.IGNORECASE)
_FILE_NAMES = ("file", "filename", "recording", "record", "id")
_SECONDS = (1, 1800)


def read_audio(path: Path, files: list[Path], options: TextOptions) -> Records:
    """A record of no columns for each usable recording. Its id is its name without the suffix."""
    known: dict[str, tuple[int, str]] = {}
    skipped: list[Skipped] = []
    for table in (file for file in files if _LABEL_FILES.fullmatch(file.name)):
        skipped += _read_labels(table, known, options)

    def read(file: Path) -> Records:
        _open(file, header_only=True)
        label, subject = known.get(file.stem, (UNLABELLED, ""))
        return Records.of(
            np.empty((1, 0)),
            np.array([label]),
            classes=CLASSES,
            source=str(file),
            ids=file.stem,
            subjects=subject,
        )

    recordings = [file for file in files if file.suffix.lower() in AUDIO_SUFFIXES]
    parts, unread = read_each(path, recordings, read, expected="recording")
    if absent := sorted(known.keys() - {file.stem for file in recordings}):
        skipped.append(
            Skipped(str(path), f"{len(absent)} labelled recordings are not there, such as '{absent[0]}'.")
        )
    return Records.join(parts, skipped + unread)


def _read_labels(path: Path, known: dict[str, tuple[int, str]], options: TextOptions) -> list[Skipped]:
    """Add each row's label and subject. With no header, the file is first and the label second."""
    table = read_table(path, options, names=(*_FILE_NAMES, "label"))
    file, label = table.find(*_FILE_NAMES) or 0, table.find("label", "class", "target") if table.header else 1
    if label is None or table.width < 2:
        raise InputError(f"{path}: needs the columns file and label.")
    subject = table.find("subject", "patient")
    subjects = [""] * len(table) if subject is None else table.text(subject)
    for line, name, cell, person in zip(
        table.lines, table.text(file), table.text(label), subjects, strict=True
    ):
        word, key = class_name(cell), Path(name.replace("\\", "/"))
        number = (
            0
            if HEALTHY.fullmatch(word)
            else 1
            if ILL.fullmatch(word) or word in ("1", "yes", "murmur")
            else UNLABELLED
        )
        if number == UNLABELLED and word not in ("", "unknown", "unlabelled", "unlabeled"):
            raise AmbiguousError(
                f"{path}: line {line}: the label '{cell[:40]}' is not known. Write normal or abnormal."
            )
        stem = key.stem if key.suffix.lower() in AUDIO_SUFFIXES else key.name
        if known.setdefault(stem, (number, person)) != (number, person):
            raise InputError(f"{path}: line {line}: '{stem}' already has another label or subject. Keep one.")
    return skipped_lines(path, table.left_out)


def load_sound(file: Path, rate: int | None = None) -> tuple[np.ndarray, int]:
    """A recording as mono floats of full scale 1, whatever its width and channels; and its rate."""
    sound, own = _open(file, header_only=False)
    if rate and rate != own:
        from scipy.signal import resample_poly

        common = math.gcd(rate, own)
        return resample_poly(sound, rate // common, own // common), rate
    return sound, own


def _open(file: Path, *, header_only: bool) -> tuple[np.ndarray, int]:
    soundfile = _soundfile()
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


def _soundfile() -> ModuleType:
    try:
        import soundfile
    except ImportError as error:
        raise AmbiguousError("Reading audio needs the audio extra: pip install '.[audio]'.") from error
    return soundfile
