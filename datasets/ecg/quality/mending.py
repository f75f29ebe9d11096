"""A stretch of ECG with its hum and drop-outs mended. A clean one comes back sample for sample."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ....common.cores import in_order
from ...formats.lead import Block, Lead
from ...remarks import chose
from .dropouts import bridged, longest, runs, stand_ins, within
from .hum import without_hum

R = TypeVar("R")


@dataclass(frozen=True)
class Mended:
    """A signal that can be filtered.

    Attributes:
        signal: (samples,) finite.
        gaps: (samples,) where too much is missing to be made up; these are straight lines.
        dropouts: (samples,) where a few samples were made up from those beside them.
        mains: The frequency of the hum that was removed, in Hz, if any.
    """

    signal: np.ndarray
    gaps: np.ndarray
    dropouts: np.ndarray
    mains: int | None


def mend(signal: np.ndarray, rate: float) -> Mended:
    """Mend a (samples,) signal with NaN for what was not recorded. Only the seconds around a sample count."""
    missing = ~np.isfinite(signal)
    none = np.zeros(len(signal), bool)
    if missing.all():
        return Mended(np.zeros(len(signal)), missing, none, None)
    if missing.any():
        signal = bridged(signal, missing, none)
    missing = missing | stand_ins(signal, rate)
    if not missing.any():
        signal, mains = without_hum(signal, rate, missing)
        return Mended(signal, missing, none, mains)
    starts, stops = runs(missing)
    short = (stops - starts <= longest(rate)) & (starts > 0) & (stops < len(signal))
    dropouts = within(starts[short], stops[short], len(signal))
    signal, mains = without_hum(bridged(signal, missing, none), rate, missing)
    return Mended(bridged(signal, missing, dropouts), missing & ~dropouts, dropouts, mains)


def map_mended(lead: Lead, work: Callable[[Block, np.ndarray], R], title: str) -> Iterator[R]:
    """In order, what `work` returns for each mended block. A long lead is shared among the cores.

    Args:
        work: Takes a block with only its gaps as `missing`, and (samples,) where its drop-outs were.
        title: What the work is called, should it take long.
    """

    def one(start: int) -> tuple[R, list[str]] | None:
        if (block := lead.block(start)) is None:
            return None
        signal = np.where(block.missing, np.nan, block.signal) if block.missing.any() else block.signal
        mended, notes = mend(signal, lead.rate), []
        own = slice(*(round((edge - block.offset) * lead.rate) for edge in (block.start, block.stop)))
        if mended.mains and np.any((mended.signal != block.signal)[own]):
            notes.append(f"mains hum at {mended.mains} Hz removed")
        if mended.dropouts.any():
            notes.append("drop-outs of a few samples filled in")
        return work(replace(block, signal=mended.signal, missing=mended.gaps), mended.dropouts), notes

    with closing(in_order(one, lead.block_starts(), title=title)) as results:
        for result, notes in filter(None, results):
            for note in notes:
                chose(lead.header, note=note)
            yield result
