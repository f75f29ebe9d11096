"""Actigraphs' own files that hold no counts, or none that can be read, and what to export instead."""

from pathlib import Path

from ....common.errors import InputError

_GENEACTIV = "GENEActiv's raw acceleration. Make a CSV of epochs with the GENEActiv software"
_BY_SUFFIX = {
    ".gt3x": "ActiGraph's raw acceleration. Make an .agd or a CSV of epochs from it in ActiLife",
    ".cwa": "Axivity's raw acceleration. Export epochs as CSV, such as OmGui's SVM, and set count_column",
    ".aw5": "an Actiware database. Export each recording from Actiware as CSV, with its epochs",
    ".awc": "Actical's own file. Save it from the Actical software as a list export",
    ".datx": "activPAL's raw acceleration. Export epochs as CSV from PALanalysis, and set count_column",
    ".fit": "a Garmin FIT file. Convert it to a CSV of timestamps and counts",
}


def refuse(path: Path, head: bytes) -> None:
    """Raise `InputError` if a file is one of these."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    raw = suffix == ".bin" and head.startswith(b"Device Identity")
    if what := _GENEACTIV if raw else _BY_SUFFIX.get(suffix):
        raise InputError(f"{path}: is {what}.")
