"""Even times for samples that were stamped by a coarse clock, or on arrival in packets."""

import numpy as np

_FEWEST_BURSTS = 5
_LONGEST_SPAN = 400
# If the shortest step is over this share of the longest, none is below half the mean.
_EVEN = 0.6
# Of steps, the share below half the mean: 0.39 where samples fall at random, 0.5 where they come in pairs.
_CROWDED = 0.48
# The share below a tenth of the mean, which is 0.1 at random. It shows bursts in part of a recording.
_PARTLY_CROWDED = 0.15
# Delays are smoothed over this many bursts, or this many samples if that is more.
_SMOOTHED_BURSTS, _SMOOTHED_SAMPLES = 9, 100


def spread_ties(stamps: np.ndarray) -> np.ndarray:
    """Space sorted samples that share a time, as from a coarse clock or one packet, evenly over its tick."""
    if np.diff(stamps).all():
        return np.asarray(stamps - stamps[0])
    ticks, first, counts = np.unique(stamps, return_index=True, return_counts=True)
    usual = np.median(np.diff(ticks))
    lengths = np.append(np.diff(ticks), usual)
    lengths[lengths > 1.5 * usual] = usual
    # A recording starts and ends part of the way through a tick.
    slots = counts.astype(float)
    slots[[0, -1]] = np.maximum(slots[[0, -1]], np.median(counts))
    places = np.arange(len(stamps)) - np.repeat(first, counts)
    seconds = stamps + places * np.repeat(lengths / slots, counts)
    seconds[: counts[0]] += lengths[0] * (1 - counts[0] / slots[0])
    return seconds - seconds[0]


def spread_bursts(stamps: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Even times from 0 for sorted stamps that crowd into bursts, and the usual time between bursts.

    None if they do not, or if `spread_ties` is enough.
    """
    steps, span = np.diff(stamps), min(len(stamps) // 4, _LONGEST_SPAN)
    if span < _FEWEST_BURSTS or steps.min() > _EVEN * steps.max():
        return None
    # The lower quartile, because some spans hold a pause.
    mean = np.quantile(stamps[span:] - stamps[:-span], 0.25) / span
    close, partly = steps < mean / 2, np.mean((steps > 0) & (steps < mean / 10)) > _PARTLY_CROWDED
    ends = np.append(np.flatnonzero(~close), len(steps))
    if (close.mean() < _CROWDED and not partly) or len(ends) < _FEWEST_BURSTS:
        return None
    arrivals = stamps[ends]
    each = np.diff(arrivals) / np.diff(ends)
    if not steps[close].any() and np.quantile(np.abs(each / np.median(each) - 1), 0.9) < 0.1:
        return None
    reach = min(len(ends) // 4, 2 * _SMOOTHED_BURSTS)
    step = float(np.median((arrivals[reach:] - arrivals[:-reach]) / (ends[reach:] - ends[:-reach])))
    period = float(np.median(np.diff(arrivals)))
    pauses = np.flatnonzero(np.diff(arrivals) - np.diff(ends) * step > 3 * period) + 1
    delays, first, over = [], 0, max(_SMOOTHED_BURSTS, _SMOOTHED_SAMPLES * len(ends) // len(stamps) | 1)
    for own, late in zip(np.split(ends, pauses), np.split(arrivals - ends * step, pauses), strict=True):
        delays.append(np.interp(np.arange(first, own[-1] + 1), own, _smooth(late, over)))
        first = own[-1] + 1
    even = np.maximum(step + np.diff(np.concatenate(delays)), step / 4)
    return np.append(0, np.cumsum(even)), period


def _smooth(delays: np.ndarray, over: int) -> np.ndarray:
    """A median drops a packet that came late, and follows a drifting clock and packets that were lost."""
    for average in (np.median, np.mean):
        padded = np.pad(delays, over // 2, mode="symmetric")
        delays = average(np.lib.stride_tricks.sliding_window_view(padded, over), axis=1)
    return delays
