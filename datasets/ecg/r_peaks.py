"""The R-peak times and beat symbols of a record, from its annotations or by detection."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from ...common.errors import InputError
from ..formats.lead import Block, Lead
from ..formats.wfdb.annotators import annotated_beats, annotators_in, set_aside
from ..formats.wfdb.records import is_header
from ..formats.wfdb.signal import rate_without_signal
from ..remarks import Trace, chose, trace
from .qrs import detect_qrs
from .quality.mending import map_mended

BeatSource = Literal["auto", "annotations", "detect"]

NORMAL_SYMBOLS = ("N", "L", "R", "e", "j")
UNCLASSIFIED_SYMBOLS = ("Q", "?", "")

_SEAM_SECONDS = 0.1
_SHOWN_SECONDS = 10
_SHOWN_INTERVALS = 600


@dataclass(frozen=True)
class RPeaks:
    """The beats of a record.

    Attributes:
        times: (n,) rising seconds from the start of the record.
        symbols: (n,) WFDB beat symbols; empty for detected beats.
    """

    times: np.ndarray
    symbols: np.ndarray


def find_r_peaks(lead: Lead, beats: BeatSource = "auto", annotator: str = "auto") -> RPeaks:
    """Take the beats from the annotator's file or detect them; `auto` detects where none are annotated."""
    chose(lead.header, columns={"lead": lead.name}, rate=lead.rate, seconds=lead.length / lead.rate)
    if beats == "detect":
        set_aside(lead.header)
    elif found := annotated_beats(
        lead.header, lead.frame_rate, annotator, any_will_do=beats == "annotations"
    ):
        chose(lead.header, note=f"beats from the .{found[0]} annotations")
        return _shown(lead, RPeaks(*found[1]))
    if beats == "annotations":
        raise InputError(
            f"{lead.header}: no beats are annotated in {_expected(lead.header, annotator)}. Add it, or set "
            "annotator or beats=detect."
        )
    chose(lead.header, note="beats detected")
    times = _detected(lead)
    return _shown(lead, RPeaks(times, np.full(len(times), "", "U1")))


def peaks_without_signal(header: Path, beats: BeatSource = "auto", annotator: str = "auto") -> RPeaks | None:
    """The beats of a WFDB record that has only annotations; None for any other file."""
    if not is_header(header) or beats == "detect" or (rate := rate_without_signal(header)) is None:
        return None
    if not (found := annotated_beats(header, rate, annotator, any_will_do=True)):
        return None
    name, (times, symbols) = found
    note = f"beats from the .{name} annotations"
    chose(header, format="WFDB record with no signal", rate=rate, seconds=times[-1], note=note)
    shown = times[:_SHOWN_INTERVALS]
    trace(lambda: Trace(header, shown[1:], {"RR": 1000 * np.diff(shown)}, "Interval (ms)"))
    return RPeaks(times, symbols)


def _expected(recording: Path, annotator: str) -> str:
    return " or ".join(f"{recording.stem}.{name}" for name in annotators_in(annotator))


def _detected(lead: Lead) -> np.ndarray:
    def within(block: Block, _: np.ndarray) -> np.ndarray:
        times = detect_qrs(block.signal, lead.rate)
        times = times[~block.missing[np.minimum(times * lead.rate, len(block.missing) - 1).astype(int)]]
        times += block.offset
        # Two blocks may place a beat on either side of their seam, so both keep it and one copy is dropped.
        return np.asarray(
            times[(times >= block.start - _SEAM_SECONDS) & (times < block.stop + _SEAM_SECONDS)]
        )

    times = np.sort(np.concatenate([np.empty(0), *map_mended(lead, within, "Finding beats")]))
    return times[np.diff(times, prepend=-np.inf) > _SEAM_SECONDS / 2]


def _shown(lead: Lead, peaks: RPeaks) -> RPeaks:
    """Offer a picture of the signal as it was recorded, from a second before its first beat."""

    def picture() -> Trace:
        start = peaks.times[0] - 1 if len(peaks.times) else 0
        first = max(min(round(start * lead.rate), lead.length - round(_SHOWN_SECONDS * lead.rate)), 0)
        last = min(first + round(_SHOWN_SECONDS * lead.rate), lead.length)
        x = np.arange(first, last) / lead.rate
        beats = peaks.times[(peaks.times >= first / lead.rate) & (peaks.times < last / lead.rate)]
        return Trace(lead.header, x, {lead.name: lead.read(first, last)}, "ECG", beats=beats)

    trace(picture)
    return peaks
