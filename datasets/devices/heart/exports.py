"""Which vendor's export a file is. Each vendor's function gives None for a file without its signature."""

from ...formats.text.lines import TextFile
from . import apple_watch, empatica, opensignals, polar, zephyr
from .export import EcgExport, RrExport

_ECG = (apple_watch.read_ecg, opensignals.read_ecg, polar.read_ecg)
_RR = (empatica.read_rr, polar.read_rr, zephyr.read_rr)


def read_ecg_export(file: TextFile) -> EcgExport | None:
    """None if the file is no vendor's ECG."""
    return next(filter(None, (read(file) for read in _ECG)), None)


def read_rr_export(file: TextFile) -> RrExport | None:
    """None if the file is no vendor's log of intervals. A vendor's other sensors are refused."""
    return next(filter(None, (read(file) for read in _RR)), None)
