"""Heartbeats from a file or a folder of beat tables, WFDB records and EDF files."""

from pathlib import Path

from ...common.errors import InputError
from ...common.settings import later
from ..columns.ownership import with_owners
from ..columns.person import subject_names
from ..discovery import AmbiguousError, read_each
from ..formats.text.options import TextOptions
from ..records import Records
from ..remarks import reader
from .copies import without_copies
from .cutting import BeatWindow, cut_beats
from .quality.polarity import Polarity, turned
from .r_peaks import BeatSource, find_r_peaks
from .recordings import find_with_recordings, is_recording, open_lead
from .shape import BEAT_LENGTH, CLASSES
from .tables import TABLE_SUFFIXES, read_beat_table, write_beat_table

__all__ = ["BEAT_LENGTH", "CLASSES", "BeatOptions", "read_beats", "write_beats"]

# Opened in a folder too, since the table reader can say what to do with them.
_EXPLAINED_SUFFIXES = (".dat", ".xls", ".ods", ".zip", ".bdf")


class BeatOptions(TextOptions):
    """How files become beats."""

    normal_label: str | None = None
    """The label of normal beats in tables, or several joined by commas; by default 1, N or normal."""

    label_column: str = "auto"
    """A table's column of labels, unless its header says label: auto, first, last, none or a name."""

    lead: str = "auto"
    """The name or number (from 1) of the ECG signal to read; auto is lead II, or else the first ECG lead."""

    beats: BeatSource = "auto"
    """Where an ECG recording's beats come from; auto takes its annotations, or else detects them."""

    annotator: str = later("auto")
    """The ending of the annotation files to use, such as qrs, or several joined by commas; auto is atr."""

    polarity: Polarity = later("keep")
    """flip turns over every ECG recording; auto, those that look as if their electrodes were swapped."""

    beat_window: BeatWindow = "centred"
    """How beats are cut: centred on the R peak, or rr from the R peak before it, as in ECG5000."""


@reader
def read_beats(path: Path, options: BeatOptions) -> Records:
    """Read (n, 140) z-normalised beats, with `y` 0 for normal, 1 for abnormal and -1 for unlabelled.

    In a folder, broken files and copies of another file's beats are left out and listed in `skipped`.
    """
    files = find_with_recordings(path)
    subjects = subject_names([file for file in files if is_recording(file)], path)

    def read(file: Path) -> Records:
        if is_recording(file):
            lead = turned(open_lead(file, options.lead), options.polarity)
            peaks = find_r_peaks(lead, options.beats, options.annotator)
            beats = cut_beats(lead, peaks, window=options.beat_window, subject=subjects[file])
            return with_owners(beats, named=False)
        try:
            if file != path and file.suffix.lower() not in (*TABLE_SUFFIXES, *_EXPLAINED_SUFFIXES):
                raise InputError(f"{file}: not a beat table or an ECG recording, going by its name.")
            beats = read_beat_table(
                file, options, normal_label=options.normal_label, label_column=options.label_column
            )
            return with_owners(beats, named=True)
        except AmbiguousError:
            raise
        except InputError as error:
            if file.suffix.lower() in (".dat", ".atr", ".mat"):
                raise InputError(
                    f"{file}: not a beat table, and a WFDB record needs its header. "
                    f"Put {file.stem}.hea beside it."
                ) from error
            raise

    parts, skipped = read_each(path, files, read, expected="beat table or WFDB record")
    return Records.join(without_copies(parts), skipped)


def write_beats(records: Records, folder: Path) -> None:
    """Write `beats.csv`, which `read_beats` reads back alike under any options, into an existing folder."""
    write_beat_table(records, folder / "beats.csv")
