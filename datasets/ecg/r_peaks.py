"""The R-peak times and beat symbols of a record, from its annotations or by detection."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from ...common.errors import InputError
from ..formats.lead import Lead
from ..formats.wfdb.annotations import read_annotated_beats
from ..remarks import chose
from .qrs import detect_qrs

BeatSource = Literal["auto", "annotations", "detect"]

NORMAL_SYMBOLS = ("N", "L", "R", "e", "j")
UNCLASSIFIED_SYMBOLS = ("Q", "?", "")

_SEAM_SECONDS = 0.1


@dataclass(frozen=True)
class RPeaks:
    """The beats of a record.

    Attributes:
        times: (n,) rising seconds from the start of the record.
        symbols: (n,) WFDB beat symbols; empty for detected beats.
    """

    times: np.ndarray
    symbols: np.ndarray


def find_r_peaks(lead: Lead, beats: BeatSource = "auto") -> RPeaks:
    """Take the beats from the `.atr` file or detect them; `auto` detects where none are annotated."""
    annotations = Path(f"{lead.header}.atr")  # as WFDB's programs name those of an EDF file
    if not annotations.exists():
        annotations = lead.header.with_suffix(".atr")
    if annotations.exists():
        chose(annotations, format="WFDB annotations", note="set aside" if beats == "detect" else None)
    if beats != "detect" and annotations.exists():
        peaks = RPeaks(*read_annotated_beats(annotations, lead.frame_rate))
        if len(peaks.times):
            return peaks
    if beats == "annotations":
        raise InputError(
            f"{lead.header}: no beats are annotated in {annotations.name}. Add it, or set beats=detect."
        )
    found = [np.empty(0)]
    for block in lead.blocks():
        times = detect_qrs(block.signal, lead.rate)
        times = times[~block.missing[np.minimum(times * lead.rate, len(block.missing) - 1).astype(int)]]
        times += block.offset
        # Two blocks may place a beat on either side of their seam, so both keep it and one copy is dropped.
        found.append(times[(times >= block.start - _SEAM_SECONDS) & (times < block.stop + _SEAM_SECONDS)])
    times = np.sort(np.concatenate(found))
    times = times[np.diff(times, prepend=-np.inf) > _SEAM_SECONDS / 2]
    return RPeaks(times, np.full(len(times), "", "U1"))
