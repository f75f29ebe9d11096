"""Heartbeats from a file or a folder of beat tables, WFDB records, EDF files and ECG as text."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from posixpath import splitext
from typing import Literal

from ...common.errors import InputError
from ...common.settings import later
from ..columns.ownership import with_owners
from ..columns.person import subject_names
from ..discovery import AmbiguousError, read_each
from ..formats.lead import MAX_RATE_HZ, MIN_RATE_HZ, Lead
from ..formats.text.lines import named_like_a_table, read_text
from ..formats.text.options import TextOptions
from ..records import Records
from ..remarks import chose, reader
from .copies import without_copies
from .cutting import BeatWindow, cut_beats
from .quality.polarity import Polarity, turned
from .r_peaks import BeatSource, RPeaks, find_r_peaks
from .recordings import find_with_recordings, is_recording, open_lead
from .relative.recordings import MEASURES_SUFFIX, less_template, with_stored_measures, write_measures
from .shape import BEAT_LENGTH, CLASSES
from .tables import TABLE_SUFFIXES, parse_beat_table, write_beat_table
from .text.reader import read_text_lead

__all__ = ["BEAT_LENGTH", "CLASSES", "BeatOptions", "read_beats", "write_beats"]

# Opened in a folder too, since the table reader can say what to do with them.
_OPENED = (*TABLE_SUFFIXES, ".zip", ".bdf")


class BeatOptions(TextOptions):
    """How files become beats."""

    normal_label: str | None = None
    """The label of normal beats in tables, or several joined by commas; by default 1, N or normal."""

    label_column: str = "auto"
    """A table's column of labels, unless its header says label: auto, first, last, none or a name."""

    lead: str = "auto"
    """The name or number (from 1) of the ECG signal to read; auto is lead II, or else the first ECG lead."""

    rate: float | None = later(None, ge=MIN_RATE_HZ, le=MAX_RATE_HZ)
    """Samples a second in ECG text files that neither state them nor have times that show them."""

    beats: BeatSource = "auto"
    """Where an ECG recording's beats come from; auto takes its annotations, or else detects them."""

    annotator: str = later("auto")
    """The ending of the annotation files to use, such as qrs, or several joined by commas; auto is atr."""

    polarity: Polarity = later("keep")
    """flip turns every ECG recording over; auto turns only those whose electrodes seem to be swapped."""

    beat_window: Literal[BeatWindow, "residual"] = "centred"
    """AnoFed: centred on R; rr from the R before, as in ECG5000; residual is centred, less the template."""


@reader
def read_beats(path: Path, options: BeatOptions) -> Records:
    """Read (n, 140) z-normalised beats, with `y` 0 for normal, 1 for abnormal and -1 for unlabelled.

    In a folder, broken files and copies of another file's beats are left out and listed in `skipped`.
    """
    files = [file for file in find_with_recordings(path) if not file.name.endswith(MEASURES_SUFFIX)]
    subjects = subject_names([file for file in files if is_recording(file)], path)
    names = subject_names(files, path, lambda name: splitext(name.removesuffix(".gz"))[0])

    def cut(lead: Lead, subject: str, *, named: bool = False) -> tuple[Records, RPeaks]:
        lead = turned(lead, options.polarity)
        peaks = find_r_peaks(lead, options.beats, options.annotator)
        beats = cut_beats(
            lead, peaks, window="rr" if options.beat_window == "rr" else "centred", subject=subject
        )
        if options.beat_window == "residual":
            beats = replace(beats, x=less_template(beats.x))
        return with_owners(beats, named=named), peaks

    def read(file: Path) -> Records:
        if is_recording(file):
            return cut(open_lead(file, options.lead), subjects[file])[0]
        with _wfdb_explained(file):
            if file != path and not named_like_a_table(file) and file.suffix.lower() not in _OPENED:
                raise InputError(f"{file}: not a beat table or an ECG recording, going by its name.")
            text = read_text(file, options)
        if found := read_text_lead(text, lead=options.lead, rate=options.rate):
            beats, peaks = cut(found.lead, found.person or names[file], named=bool(found.person))
            found.check_pace(peaks.times)
            chose(file, person="its column" if found.person else "the file's name")
            return replace(beats, skipped=(*found.skipped, *beats.skipped))
        with _wfdb_explained(file):
            beats = parse_beat_table(
                text, normal_label=options.normal_label, label_column=options.label_column
            )
        return with_owners(with_stored_measures(beats, file), named=True)

    parts, skipped = read_each(path, files, read, expected="beat table or WFDB record", parallel=True)
    return Records.join(without_copies(parts), skipped)


@contextmanager
def _wfdb_explained(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if isinstance(error, AmbiguousError) or file.suffix.lower() not in (".dat", ".atr", ".mat"):
            raise
        raise InputError(
            f"{file}: not a beat table, and a WFDB record needs its header. Put {file.stem}.hea beside it."
        ) from error


def write_beats(records: Records, folder: Path) -> None:
    """Write `beats.csv`, which `read_beats` reads back alike under any options, into an existing folder."""
    write_beat_table(records, folder / "beats.csv")
    write_measures(records, folder / "beats.csv")
