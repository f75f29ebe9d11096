"""Which of a recording's annotation files gives its beats."""

from pathlib import Path

import numpy as np

from ....common.errors import InputError
from ...remarks import chose, warn
from .annotations import read_annotated_beats
from .records import annotation_files

Annotated = tuple[np.ndarray, np.ndarray]

_REFERENCE = "atr"
# Those that PhysioNet's databases use for beats, the ones that a person has checked first.
_USUAL = (_REFERENCE, "ecg", "ari", "qrsc", "qrs")
_LARGEST_GUESS_BYTES = 2**24
_FORMAT = "WFDB annotations"


def annotators_in(setting: str) -> list[str]:
    """The annotators that the setting names, in lower case; `auto` names the reference annotator."""
    names = [name.strip().lstrip(".").lower() for name in setting.split(",")]
    return [_REFERENCE if name in ("auto", "") else name for name in names]


def annotated_beats(
    recording: Path, frame_rate: float, annotator: str = "auto", *, any_will_do: bool = False
) -> tuple[str, Annotated] | None:
    """The annotator, and the times and symbols, of the first of the named annotation files that has beats.

    Other annotators are often programs that call every beat normal, so `auto` takes one only if
    `any_will_do`. Otherwise it warns of those that hold labels.
    """
    files, wanted = annotation_files(recording), annotators_in(annotator)
    set_aside(recording)
    for name in filter(files.__contains__, wanted):
        if len((beats := read_annotated_beats(files[name], frame_rate))[0]):
            return _taken(files[name], name, beats)

    order = sorted(files.keys() - wanted, key=lambda name: ((*_USUAL, name).index(name), name))
    others = {name: own for name in order if (own := _beats_if_any(files[name], frame_rate))}
    stated = annotator.strip().lower() != "auto"
    if any_will_do and others and not stated:
        name, *rest = others
        if rest:
            warn(
                recording,
                f"its beats come from .{name}. To take them from .{rest[0]}, set annotator={rest[0]}.",
            )
        return _taken(files[name], name, others[name])
    labelling = [
        name for name, (_, symbols) in others.items() if stated or len(set(symbols) - {"N", "Q", "?"})
    ]
    if labelling:
        name = labelling[0]
        both = ",".join([*wanted, name]) if stated else name
        warn(recording, f"the beats and labels in {files[name].name} are not used. Set annotator={both}.")
    elif stated:
        warn(recording, f"has no beats annotated by {annotator}. Check the setting annotator.")
    elif others:
        chose(recording, note=f"annotator={next(iter(others))} would take the beats from that file")
    return None


def set_aside(recording: Path) -> None:
    """Account for a recording's annotation files, whether or not one of them is then used."""
    for name, file in annotation_files(recording).items():
        if name == _REFERENCE or _ends_as_annotations(file):
            chose(file, format=f"{_FORMAT}, set aside")


def _taken(file: Path, name: str, beats: Annotated) -> tuple[str, Annotated]:
    chose(file, format=_FORMAT)
    return name, beats


def _ends_as_annotations(file: Path) -> bool:
    try:
        if not file.is_file() or not 2 <= (size := file.stat().st_size) <= _LARGEST_GUESS_BYTES:
            return False
        with file.open("rb") as stream:
            stream.seek(size - 2)
            return stream.read() == b"\0\0"
    except OSError:
        return False


def _beats_if_any(file: Path, frame_rate: float) -> Annotated | None:
    try:
        beats = read_annotated_beats(file, frame_rate) if _ends_as_annotations(file) else None
    except InputError:
        return None
    return beats if beats and len(beats[0]) else None
