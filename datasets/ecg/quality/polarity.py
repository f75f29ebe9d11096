"""Leads that are upside down because two electrodes were swapped."""

import re
from typing import Literal

import numpy as np

from ...formats.lead import Lead
from ...remarks import chose, warn
from ..filters import band_pass, both_ways
from ..qrs import detect_qrs
from .mending import mend

Polarity = Literal["keep", "flip", "auto"]

_RATE_HZ = 200
_STRETCHES, _STRETCH_SECONDS = 5, 30
_LEAST_BEATS = 5
_BEAT = np.arange(-0.4, 0.5, 1 / _RATE_HZ)  # seconds from the R peak
_P_FLANK_SECONDS = 0.05
_LEAST_P_WAVE = 0.03  # of the QRS complex's height
_CLEAR_LEANING = 0.15
_NARROW_SECONDS = 0.045  # at half its depth
_LIMB = re.compile(r"(ecg|ekg)?(lead)?(ml|d)?ii?")
# In a healthy heart these point down, or either way.
_OFTEN_DOWN = re.compile(r"(ecg|ekg)?(lead)?((ml|d)?iii|d3|av[rl]|m?v[123]?r?|v\dr|vz|mcl[123]?|a[si]|es)")


def turned(lead: Lead, polarity: Polarity = "keep") -> Lead:
    """The lead as the setting wants it, with a warning if it then looks upside down."""
    if polarity == "flip":
        lead = lead.flipped()
        chose(lead.header, note="turned upside down (polarity=flip)")
    name = re.sub(r"[\W_]", "", lead.name.lower())
    if _OFTEN_DOWN.fullmatch(name) or not _mostly_inverted(lead, limb=bool(_LIMB.fullmatch(name))):
        return lead
    if polarity == "auto":
        chose(lead.header, note="looked upside down, and was turned over (polarity=auto)")
        return lead.flipped()
    cause = "after polarity=flip" if polarity == "flip" else "as with swapped electrodes"
    warn(
        lead.header,
        f"lead {lead.name} looks upside down, {cause}. The person-relative method does not mind, but "
        "AnoFed may flag its normal beats. "
        "Set polarity=auto to turn over each recording that looks so, or polarity=flip to turn over all.",
    )
    return lead


def _mostly_inverted(lead: Lead, *, limb: bool) -> bool:
    size = min(round(_STRETCH_SECONDS * lead.rate), lead.length)
    count = min(_STRETCHES, lead.length // max(size, 1))
    votes = []
    for start in np.linspace(0, lead.length - size, count).astype(int):
        signal = mend(lead.read(start, start + size), lead.rate).signal
        votes.append(looks_inverted(signal, lead.rate, detect_qrs(signal, lead.rate), limb=limb))
    return votes.count(True) > votes.count(False)


def looks_inverted(signal: np.ndarray, rate: float, times: np.ndarray, *, limb: bool = False) -> bool | None:
    """Whether the median beat at these times is upside down; None if there are too few beats.

    A QRS complex that points down is not enough: infarcts and bundle branch blocks give that too, but they
    leave the P wave upright or, being wide, the T wave. `limb` says that the lead is known to be I or II.
    """
    whole = times[(times > -_BEAT[0]) & (times < len(signal) / rate - _BEAT[-1])]
    if len(whole) < _LEAST_BEATS:
        return None
    signal = both_ways(band_pass(rate, 0.5, min(30, 0.45 * rate)), np.asarray(signal, np.float64))
    beat = np.median(np.interp((whole[:, None] + _BEAT) * rate, np.arange(len(signal)), signal), axis=0)
    beat -= np.median(beat[(_BEAT > -0.12) & (_BEAT < -0.05)])
    qrs = beat[np.abs(_BEAT) <= 0.08]
    if not (height := np.ptp(qrs)):
        return None
    rr = float(np.median(np.diff(times)))
    leaning = (qrs.max() + qrs.min()) / height  # from -1, all down, to 1, all up
    if p_wave := _p_wave_sign(beat / height, rr):
        return bool(p_wave < 0 and leaning < _CLEAR_LEANING)
    t_wave = beat[(_BEAT > 0.12) & (np.clip(0.62 * rr, 0.15, 0.45) > _BEAT)]
    narrow = np.sum(qrs < qrs.min() / 2) < _NARROW_SECONDS * _RATE_HZ
    t_leaning = (t_wave.max() + t_wave.min()) / height
    return bool(leaning < -_CLEAR_LEANING and t_leaning < (_CLEAR_LEANING if limb and narrow else 0))


def _p_wave_sign(beat: np.ndarray, rr: float) -> int:
    """1 for a clear hump before the QRS complex, -1 for a clear dip, and otherwise 0."""
    spread, flank = round(0.01 * _RATE_HZ), round(_P_FLANK_SECONDS * _RATE_HZ)
    bell = np.exp(-((np.arange(-4 * spread, 4 * spread + 1) / spread) ** 2) / 2)
    smooth = np.convolve(beat, bell / bell.sum(), "same")
    place = np.flatnonzero((-min(0.3, 0.36 * rr) <= _BEAT) & (_BEAT <= -0.1))
    above = smooth[place] - np.array([smooth[place - flank], smooth[place + flank]])
    hump, dip = above.min(axis=0).max(initial=0), (-above).min(axis=0).max(initial=0)
    if max(hump, dip) < max(_LEAST_P_WAVE, 1.5 * min(hump, dip)):
        return 0
    return 1 if hump > dip else -1
