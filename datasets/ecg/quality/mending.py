"""A stretch of ECG with its hum and drop-outs mended. A clean one comes back sample for sample."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...formats.lead import Block, Lead
from ...remarks import chose
from .dropouts import bridged, longest, runs, stand_ins, within
from .hum import without_hum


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


def mended_blocks(lead: Lead) -> Iterator[tuple[Block, np.ndarray]]:
    """Each block of a lead, with only its gaps as `missing`, and (samples,) where its drop-outs were."""
    for block in lead.blocks():
        signal = np.where(block.missing, np.nan, block.signal) if block.missing.any() else block.signal
        mended = mend(signal, lead.rate)
        own = slice(*(round((edge - block.offset) * lead.rate) for edge in (block.start, block.stop)))
        if mended.mains and np.any((mended.signal != block.signal)[own]):
            chose(lead.header, note=f"mains hum at {mended.mains} Hz removed")
        if mended.dropouts.any():
            chose(lead.header, note="drop-outs of a few samples filled in")
        yield replace(block, signal=mended.signal, missing=mended.gaps), mended.dropouts
