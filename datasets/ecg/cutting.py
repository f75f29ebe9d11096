"""A lead and its R peaks into beats of 140 samples."""

from dataclasses import replace
from typing import Literal

import numpy as np

from ...common.beat_measures import KIND, MEASURES
from ...common.errors import InputError
from ..formats.lead import Block, Lead
from ..records import UNLABELLED, Records, Skipped
from ..remarks import chose
from .filters import band_pass, both_ways, on_spline
from .qrs import detect_qrs
from .quality.mending import map_mended
from .r_peaks import NORMAL_SYMBOLS, UNCLASSIFIED_SYMBOLS, RPeaks
from .relative.comparer import Comparer
from .relative.recordings import kinds_of
from .relative.windows import cut_windows
from .running import marked_between, running_median
from .shape import ABNORMAL, BEAT_LENGTH, CLASSES, NORMAL, normalise

BeatWindow = Literal["centred", "rr"]

# In local RR intervals. The R peak of the beat before comes into view when a beat is a quarter early.
_BEFORE, _AFTER = 0.75, 0.55
_RR_SECONDS = (0.3, 2.0)
_RR_NEIGHBOURS = 17
_LONGEST_RR_SECONDS = 5.0
_BAND_HZ = (0.5, 40.0)
_QRS_SECONDS = (-0.05, 0.05)
_MOST_FILLED_SECONDS = 0.01
# Fewer annotated beats than this cannot show that a lead is dead.
_ENOUGH_TO_JUDGE = 16


def cut_beats(lead: Lead, peaks: RPeaks, *, window: BeatWindow = "centred", subject: str = "") -> Records:
    """Cut and measure (n, 140) filtered, z-normalised beats.

    `rows` numbers all of `peaks`, cut or not, from 1.
    """
    times = peaks.times
    if not len(times):
        raise InputError(
            f"{lead.header}: no beat was found in lead {lead.name}: it is flat, noise or no ECG. Check the "
            "electrodes, or try another signal in the setting lead."
        )
    starts, stops = _centred(times) if window == "centred" else _from_beat_before(times)

    def cut(block: Block, dropouts: np.ndarray) -> tuple[np.ndarray, ...]:
        index = np.arange(*np.searchsorted(times, [block.start, block.stop]))
        first, last = ((edge[index] - block.offset) * lead.rate for edge in (starts, stops))
        own, beats = times[index] - block.offset, np.empty((0, BEAT_LENGTH), np.float32)
        whole = _are_whole(block, first, last) & ~_lack_their_qrs(dropouts, lead.rate, own)
        if whole.any():
            positions = np.linspace(first[whole], last[whole], BEAT_LENGTH, axis=1)
            beats = normalise(_sample(block.signal, lead.rate, positions))
            whole &= not _is_dead(block, lead.rate, beats)
        return index, cut_windows(block.signal, block.missing, lead.rate, own), whole, beats[: whole.sum()]

    x, count = np.empty((len(times), BEAT_LENGTH), np.float32), 0
    measures, comparer = np.zeros((len(times), len(MEASURES)), np.float32), Comparer()
    keep = np.zeros(len(times), bool)
    for index, windows, whole, beats in map_mended(lead, cut, "Measuring beats"):
        measures[index] = comparer.measure(windows, times[index])
        keep[index], x[count : count + len(beats)] = whole, beats
        count += len(beats)
    measures[:, KIND] = kinds_of(peaks.symbols)
    if not keep.any():
        raise InputError(
            f"{lead.header}: lead {lead.name} holds no whole beat: it is too short, flat or dead. Give a "
            "longer record or another lead."
        )

    at_an_end = (np.isfinite(starts) & (starts < 0)) | (stops * lead.rate > lead.length - 1)
    at_an_end[0] |= window == "rr"
    at_an_end &= times * lead.rate < lead.length
    if at_an_end.any():
        chose(lead.header, note="a beat that an end of the recording cuts short is left out")
    y = np.where(np.isin(peaks.symbols, NORMAL_SYMBOLS), NORMAL, ABNORMAL)
    y[np.isin(peaks.symbols, UNCLASSIFIED_SYMBOLS)] = UNLABELLED
    records = Records.of(
        x[:count],
        y[keep],
        classes=CLASSES,
        source=str(lead.header),
        subjects=subject,
        rows=np.flatnonzero(keep) + 1,
        times=times[keep],
        skipped=[Skipped(str(lead.header), reason) for reason in _losses(lead, times, keep | at_an_end)],
    )
    return replace(records, measures=measures[keep])


def _centred(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rr = np.ones(len(times))
    if len(times) > 2:
        # Means of two intervals: in bigeminy, the median of single ones flips between short and long.
        pairs = np.pad((times[2:] - times[:-2]) / 2, 1, mode="edge")
        rr = np.clip(running_median(pairs, _RR_NEIGHBOURS), *_RR_SECONDS)
    return times - _BEFORE * rr, times + _AFTER * rr


def _from_beat_before(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    before = np.concatenate([[-np.inf], times[:-1]])
    return np.where(times - before <= _LONGEST_RR_SECONDS, before, -np.inf), times


def _are_whole(block: Block, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Whether each window, in samples, lies inside the block, meets no gap and is not flat."""
    end = len(block.signal) - 1
    low, high = np.clip(np.floor(first), 0, end).astype(int), np.clip(np.ceil(last), 0, end).astype(int)
    flat = marked_between(block.signal[1:] == block.signal[:-1], low, high) >= high - low
    return np.asarray(
        (first >= 0) & (last <= end) & (marked_between(block.missing, low, high + 1) == 0) & ~flat
    )


def _lack_their_qrs(dropouts: np.ndarray, rate: float, times: np.ndarray) -> np.ndarray:
    """Whether so much of each QRS complex was filled in that its shape is a guess."""
    low, high = (np.clip((times + side) * rate, 0, len(dropouts)).astype(int) for side in _QRS_SECONDS)
    return np.asarray(marked_between(dropouts, low, high) > _MOST_FILLED_SECONDS * rate)


def _is_dead(block: Block, rate: float, beats: np.ndarray) -> bool:
    """Annotations are made from all leads, so they go on where this one holds only noise."""
    in_common = float(np.mean(beats.mean(axis=0) ** 2))  # noise leaves 1 / n
    unalike = len(beats) >= _ENOUGH_TO_JUDGE and in_common < 0.1 + 2 / len(beats)
    return unalike and not len(detect_qrs(block.signal, rate))


def _sample(signal: np.ndarray, rate: float, positions: np.ndarray) -> np.ndarray:
    """Remove baseline wander and what 140 samples cannot hold, then interpolate at `positions`."""
    band = band_pass(rate, _BAND_HZ[0], min(_BAND_HZ[1], 0.45 * rate))
    return on_spline(both_ways(band, signal, mirrored=min(round(3 * rate), len(signal) - 1)), positions)


def _losses(lead: Lead, times: np.ndarray, keep: np.ndarray) -> list[str]:
    losses = []
    if lost := [f"{time:.1f}" for time in times[~keep]]:
        shown = ", ".join(lost[:5]) + (", ..." if len(lost) > 5 else "")
        losses.append(
            f"{len(lost)} of {len(times)} beats (at {shown} s) cannot be cut: they lie at a gap or outside "
            "the record, or the lead is flat or dead there."
        )
    duration = lead.length / lead.rate
    edges = np.concatenate([[0], np.clip(times, 0, duration), [duration]])
    pauses = np.diff(edges)
    if (long := pauses > _LONGEST_RR_SECONDS).any():
        losses.append(
            f"{pauses[long].sum():.0f} of {duration:.0f} s of lead {lead.name} have no beat "
            f"(a gap, noise or a pause); the longest stretch starts at {edges[pauses.argmax()]:.0f} s."
        )
    return losses
