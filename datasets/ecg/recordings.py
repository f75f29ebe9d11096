"""ECG recordings of either format, for the readers that take them."""

from pathlib import Path

from ..discovery import find_files
from ..formats.edf import is_edf, open_edf_lead
from ..formats.lead import Lead
from ..formats.wfdb.records import annotation_files, header_of, is_header, without_parts
from ..formats.wfdb.signal import open_wfdb_lead


def find_with_recordings(path: Path) -> list[Path]:
    """The files under a path, with each recording as the one file that `open_lead` takes."""
    if not is_edf(path) and (header := header_of(path)):
        return [header]
    files = without_parts(find_files(path))
    annotations = {own for file in files if is_edf(file) for own in annotation_files(file).values()}
    return [file for file in files if file not in annotations]


def is_recording(file: Path) -> bool:
    """Whether a file is named as a WFDB header or an EDF file."""
    return is_header(file) or is_edf(file)


def open_lead(file: Path, lead: str = "auto") -> Lead:
    """Open the lead with this name or number (from 1); `auto` is lead II, or else the first ECG lead."""
    return open_edf_lead(file, lead) if is_edf(file) else open_wfdb_lead(file, lead)
