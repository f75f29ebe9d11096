"""Intervals against the times beside them: the gaps that these show, and whether the two add up."""

from dataclasses import dataclass, replace

import numpy as np

from ..columns.unit import SECONDS
from ..ecg.text.stamps import Stamps

# The shares by which intervals may miss their clock without a warning, and at all.
DOUBTFUL, FALSE = 0.02, 0.08

_UNITS = (*SECONDS.values(), 60, 3600, 86_400)
_PRECISE_SECONDS = 0.01
_LEAST_GAP_SECONDS = 2
_STAMPS_AHEAD = 20
_FEWEST_STAMPS = 5


@dataclass(frozen=True)
class Fit:
    """How a column of times fits (n,) intervals.

    Attributes:
        gaps: (n,) seconds that pass unrecorded before each interval.
        span: The seconds that the times cover, less the gaps.
        total: The sum of the intervals over the same rows.
        slack: The seconds by which coarse or late stamps alone could part the two.
        precise: Each step of the times equals its interval.
        counted: The times have no unit and rise by 1 or more, so they may be minutes or only number the rows.
    """

    gaps: np.ndarray
    span: float
    total: float
    slack: float = 0.0
    precise: bool = False
    counted: bool = False

    @property
    def misfit(self) -> float:
        """The share by which the sum and the span differ, beyond the slack."""
        return (
            0.0 if self.precise else max(abs(self.total - self.span) - self.slack, 0) / max(self.span, 1e-9)
        )


def fit_clock(stamps: Stamps, seconds: np.ndarray) -> Fit | None:
    """The fit in the stamps' unit, or in the likeliest one; None if they do not advance like a clock."""
    rows = np.flatnonzero(np.isfinite(stamps.values))
    steps = np.diff(stamps.values[rows])
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):  # the newest row comes first
        stamps, steps = Stamps(-stamps.values, stamps.unit), -steps
    if np.sum(steps > 0) < max(_FEWEST_STAMPS, 20 * int(np.sum(steps < 0))):
        return None
    # The sample numbers of an ECG fit in a unit of their own.
    paired = (steps > 0) & (np.diff(rows) == 1) & (seconds[rows[1:]] > 0)
    own = float(np.median(seconds[rows[1:]][paired] / steps[paired])) if paired.any() else 1.0
    spread = float(np.median(np.abs(seconds - np.median(seconds))))
    units = [stamps.unit] if stamps.unit else _UNITS
    trials = [*((unit, _PRECISE_SECONDS) for unit in units), (own, min(spread / 4, _PRECISE_SECONDS))]
    for unit, tolerance in trials:
        error = _errors(stamps.values * unit, seconds)
        if np.isfinite(error).any() and np.nanmedian(np.abs(error)) < tolerance:
            gaps = np.append(0, np.where(error > 0.25, error, 0))
            # A steady heart is as near to an even grid, but drifts from it.
            if abs(np.sum(error[np.abs(error) < 0.25])) < 0.002 * seconds.sum():
                return Fit(gaps, seconds.sum(), seconds.sum(), precise=True)
    span = max(len(steps) // 20, _FEWEST_STAMPS)
    pace = np.median(stamps.values[rows[span:]] - stamps.values[rows[:-span]]) / span or steps.max() / span
    beat = np.median(seconds[seconds > 0])
    # Steps of 60 are likelier a row a minute than 60 ms, so the odd units must fit closely.
    close = [unit for unit in units if 0.75 < abs(pace) * unit / beat < 1.33]
    usual = [unit for unit in units if unit in SECONDS.values() and abs(pace) * unit > 0.09]
    fit = _loose(stamps.values * (close[0] if close else min(usual, default=units[0])), seconds)
    return replace(fit, counted=bool(stamps.unit is None and pace >= 1))


def _errors(times: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """(n - 1,) by how much each step exceeds its interval. A stamp may mark its end or its start."""
    steps = np.diff(times)
    if not np.isfinite(steps).any():
        return steps
    return min((steps - seconds[1:], steps - seconds[:-1]), key=lambda error: np.nanmedian(np.abs(error)))


def _loose(times: np.ndarray, seconds: np.ndarray) -> Fit:
    """Stamps that are rounded or late. Those of a delay catch up, but after a gap all stay late."""
    from scipy.ndimage import minimum_filter1d

    rows = np.flatnonzero(np.isfinite(times))
    ends = rows[np.append(np.diff(times[rows]) != 0, True)]  # the last row with each stamp
    waits, filled = np.diff(times[ends]), np.diff(np.cumsum(seconds)[ends])
    set_back = waits < -_LEAST_GAP_SECONDS
    waits[set_back] = filled[set_back]
    late = np.append(0, np.cumsum(waits - filled))
    ahead = _STAMPS_AHEAD + 1
    jumps = np.diff(minimum_filter1d(late, ahead, origin=-(ahead // 2), mode="nearest"))
    lost = jumps > _LEAST_GAP_SECONDS
    lost[-1] &= jumps[-1] > np.median(waits) + _LEAST_GAP_SECONDS  # the last packet may be cut short
    gaps = np.zeros(len(seconds))
    gaps[ends[:-1][lost] + 1] = jumps[lost]
    error = np.append(0, _errors(times, seconds))
    if np.median(waits) < 1.5:  # each row has its own stamp, which sizes the gap
        gaps = np.where((gaps > 0) & (error > _LEAST_GAP_SECONDS), error, gaps)
    slack = float(np.median(np.abs(waits)) + _LEAST_GAP_SECONDS + np.count_nonzero(lost))
    return Fit(gaps, float(waits.sum() - gaps.sum()), float(filled.sum()), slack)
