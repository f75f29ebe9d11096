"""Heartbeats from a file or a folder of beat tables and WFDB records."""

from pathlib import Path

from ..common.errors import InputError
from ..common.settings import Settings
from .beat_cutting import BeatWindow, cut_beats
from .beat_shape import BEAT_LENGTH, CLASSES
from .beat_tables import TABLE_SUFFIXES, read_beat_table, write_beat_table
from .copies import without_copies
from .discovery import AmbiguousError, find_files, read_each
from .r_peaks import BeatSource, find_r_peaks
from .records import Records
from .wfdb_ecg import open_lead
from .wfdb_records import header_of, is_header, subject_names, without_parts

__all__ = ["BEAT_LENGTH", "CLASSES", "BeatOptions", "read_beats", "write_beats"]

# Opened in a folder too, since the table reader can say what to do with them.
_EXPLAINED_SUFFIXES = (".dat", ".xlsx", ".xls", ".ods", ".zip", ".edf", ".bdf")


class BeatOptions(Settings):
    """How files become beats."""

    normal_label: str | None = None
    """The label of normal beats in tables, or several joined by commas; by default 1, N or normal."""

    label_column: str = "auto"
    """A table's column of labels, unless its header says label: auto, first, last, none or a name."""

    lead: str = "auto"
    """The name or number (from 1) of the WFDB signal to read; auto is lead II, or else the first ECG lead."""

    beats: BeatSource = "auto"
    """Where a WFDB record's beats come from; auto takes its .atr annotations, or else detects them."""

    beat_window: BeatWindow = "centred"
    """How WFDB beats are cut: centred on the R peak, or rr from the R peak before it, like ECG5000."""


def read_beats(path: Path, options: BeatOptions) -> Records:
    """Read (n, 140) z-normalised beats, with `y` 0 for normal, 1 for abnormal and -1 for unlabelled.

    In a folder, broken files and copies of another file's beats are left out and listed in `skipped`.
    """
    header = header_of(path)
    files = [header] if header else without_parts(find_files(path))
    subjects = subject_names([file for file in files if is_header(file)], path)

    def read(file: Path) -> Records:
        if is_header(file):
            lead = open_lead(file, options.lead)
            peaks = find_r_peaks(lead, options.beats)
            return cut_beats(lead, peaks, window=options.beat_window, subject=subjects[file])
        try:
            if file != path and file.suffix.lower() not in (*TABLE_SUFFIXES, *_EXPLAINED_SUFFIXES):
                raise InputError(f"{file}: not a beat table or a WFDB record, going by its name.")
            return read_beat_table(file, normal_label=options.normal_label, label_column=options.label_column)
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
