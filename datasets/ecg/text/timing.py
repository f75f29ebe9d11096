"""Where each sample belongs, from stamps that may be rounded, uneven, in bursts or broken by gaps."""

from dataclasses import dataclass

import numpy as np

# In samples: a longer step is a gap, and a shorter one is bridged.
LONGEST_STEP = 2.6

_SPAN = 4096
_PACKETS_AHEAD = 8
_SAMPLES_AHEAD = 1000
# The gap, in samples, that stands for a clock that was set back.
_RESTART = 1000


@dataclass(frozen=True)
class Timing:
    """A steady rate that fits the stamps.

    Attributes:
        period: The time from one sample to the next, in the stamps' unit.
        places: (n,) rising, in periods from the first sample; whole numbers unless sampling was uneven.
        bursts: The stamps show when packets arrived, or are coarser than the samples.
        restarts: How often the clock went back.
        drift: The most that the stamps stray from `places`, in periods.
    """

    period: float
    places: np.ndarray
    bursts: bool = False
    restarts: int = 0
    drift: float = 0.0


def find_timing(stamps: np.ndarray) -> Timing | None:
    """Fit (n,) stamps, of which some may be NaN; None if they do not advance."""
    known = np.flatnonzero(np.isfinite(stamps))
    if len(known) < 3:
        return None
    if len(known) < len(stamps):  # as where only a packet's first row has a stamp
        stamps = stamps[known[np.maximum(np.searchsorted(known, np.arange(len(stamps)), "right") - 1, 0)]]
    span = min(len(stamps) // 3, _SPAN)
    rough = float(np.median(stamps[span:] - stamps[:-span])) / span
    steps = np.diff(stamps)
    if rough <= 0 or np.count_nonzero(steps > 0) < 2:
        return None
    back = steps < -100 * rough
    steps[back] = _RESTART * rough
    usual = float(np.median(steps))
    hurried = steps <= 0.2 * usual
    catching_up = hurried.mean() > 0.002 or (hurried[2:] & hurried[1:-1] & hurried[:-2]).any()
    bursts = catching_up or (usual < 0.3 * rough and _pauses_keep_coming(steps, rough))
    period, places, drift = _by_packet(steps, rough) if bursts or usual <= 0 else _by_sample(steps, usual)
    return Timing(period, places, bool(bursts), int(back.sum()), drift) if period > 0 else None


def _pauses_keep_coming(steps: np.ndarray, rough: float) -> bool:
    return int(np.count_nonzero(steps > 2 * rough)) >= max(3, len(steps) / _SPAN)


def _by_sample(steps: np.ndarray, usual: float) -> tuple[float, np.ndarray, float]:
    # Where the usual step is the last digit, a double step may be only rounding.
    coarse = abs(np.log10(usual) - np.round(np.log10(usual))) < 1e-3
    exact = np.mean(np.abs(steps - usual) < 0.01 * usual) > 0.98
    uneven = np.mean(steps > 1.6 * usual) > 0.02
    regular = steps < usual * (LONGEST_STEP if uneven or (coarse and not exact) else 1.6)
    period = float(steps[regular].mean())
    places = np.append(0, np.cumsum(np.where(regular, 1, np.round(steps / period))))
    actual = np.append(0, np.cumsum(np.where(regular, np.maximum(steps / period, 0.01), np.diff(places))))
    return period, places if np.ptp(actual - places) < 2 else actual, 0.0


def _by_packet(steps: np.ndarray, rough: float) -> tuple[float, np.ndarray, float]:
    """A packet that is late is followed by others that catch up. After a loss, all stay late."""
    from scipy.ndimage import minimum_filter1d

    times = np.append(0, np.cumsum(steps))
    ends = np.flatnonzero(steps > 0.75 * rough)  # the last row before each pause
    if len(ends) < 3:
        return rough, np.arange(len(times), dtype=float), 0.0
    ends = np.append(ends, len(steps))
    rows, waits = np.diff(ends), np.diff(times[ends])
    span = max(min(len(ends) // 4, round(_SAMPLES_AHEAD / np.median(rows))), 1)
    period = float(np.median((times[ends[span:]] - times[ends[:-span]]) / (ends[span:] - ends[:-span])))
    ahead = max(_PACKETS_AHEAD, round(_SAMPLES_AHEAD / np.mean(rows))) | 1
    for _ in range(2):
        late = times[ends] - ends * period
        floor = minimum_filter1d(late, ahead, origin=-(ahead // 2), mode="nearest")
        least = max(4 * np.median(np.abs(np.diff(late))), 0.6 * np.median(waits), 4 * period)
        lost = np.diff(floor) > least
        lost[-min(3, len(lost)) :] &= np.diff(floor)[-3:] > 3 * least  # nothing follows that could catch up
        stretch = np.append(0, np.cumsum(lost))
        # The last packet may be cut short, so it says little of the rate.
        x, y = (own[:-1] - _means(own[:-1], stretch[:-1]) for own in (ends, times[ends]))
        period = float(x @ y / (x @ x)) if x.any() else period
    late = times[ends] / period - ends
    level = _means(late, stretch)
    shifts = np.zeros(len(times))
    shifts[ends[:-1] + 1] = np.where(lost, np.maximum(np.round(np.diff(level)), 3), 0)
    drift = float(np.quantile(np.abs(late - level), 0.9) - np.median(waits) / period)
    return period, np.arange(len(times)) + np.cumsum(shifts), drift


def _means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return np.asarray(np.bincount(groups, values) / np.bincount(groups))[groups]
