"""Whether numbers of the size of intervals are one interval a beat."""

from pathlib import Path

import numpy as np

from ...common.errors import InputError
from ..ecg.text.waves import FEWEST_SAMPLES, find_wave
from ..remarks import warn

RESAMPLED = "Export one interval a beat, not a series that was resampled."

_FEWEST_RUNS = 30
_STRETCH = 256
# Of beats, the power near 0.07 cycles a value is seldom over 150 times that near 0.4.
_SMOOTH, _INTERPOLATED = 400, 1000
# The middle and the top of a converter's range, where its input rests with no electrodes.
_RAILS = (511, 512, 1023, 1024, 2047, 2048)


def check_intervals(path: Path, values: np.ndarray, *, vouched: bool) -> None:
    """Refuse samples of a signal, and a series on an even grid.

    Args:
        values: (n,) as they stand in the file.
        vouched: A column's name or a setting says that they are intervals.
    """
    values = values[np.abs(values) < 1e12]
    wave = find_wave(values)
    signed = 20 * np.sum(values < 0) > len(values) and len(np.unique(values[values < 0])) > 5
    if wave == "ECG" or signed:
        raise InputError(
            f"{path}: the values are samples of a signal, such as an ECG or a pulse wave, not RR intervals. "
            "If it is an ECG, set rate to its samples a second."
        )
    if wave and not vouched:
        raise InputError(
            f"{path}: the values are samples of a smooth signal, such as a pulse wave, not RR intervals. "
            f"{RESAMPLED} If they are that already, set rr_unit."
        )
    if len(values) >= FEWEST_SAMPLES and np.ptp(values) == 0:
        if values[0] in _RAILS and not vouched:
            raise InputError(f"{path}: every value is {values[0]:g}, as from a dead sensor. Record it again.")
        warn(path, "every interval is the same, which no heart gives. Check the sensor and the export.")
    elif _is_held(values):
        raise InputError(f"{path}: each interval is repeated for as long as it lasts. {RESAMPLED}")
    elif (ratio := _smoothness(values)) > _INTERPOLATED or _is_straight(values):
        raise InputError(f"{path}: the values are interpolated between beats. {RESAMPLED}")
    elif wave or ratio > _SMOOTH:
        warn(path, f"the values change more smoothly than heartbeats do. {RESAMPLED}")

    elif not vouched and _never_drifts(values):
        warn(
            path,
            "the values never drift, like a sensor's noise. If they are intervals, set rr_unit.",
        )


def _never_drifts(values: np.ndarray) -> bool:
    """Whether the level stays put over what would be an hour of beats or more."""
    count = len(values) // _STRETCH
    if count < 20:
        return False
    stretches = np.clip(values[: count * _STRETCH], *np.quantile(values, [0.05, 0.95])).reshape(count, -1)
    return bool(np.var(stretches.mean(axis=1)) < 0.01 * np.var(stretches))


def _is_held(values: np.ndarray) -> bool:
    """Whether runs of one value are of like length. Among beats, most runs are of one."""
    runs = np.diff(np.flatnonzero(np.diff(values)))
    if len(runs) < _FEWEST_RUNS:
        return False
    usual = np.median(runs)
    return bool(
        np.mean(runs == 1) < 0.02 or (usual < 3 and 0.5 < np.mean(runs == 2) > 1.5 * np.mean(runs == 1))
    )


def _is_straight(values: np.ndarray) -> bool:
    """Whether steep steps come in equal pairs, as along straight lines from beat to beat."""
    steps = np.diff(values)
    if len(steps) < _STRETCH or len(levels := np.unique(values)) < _FEWEST_RUNS:
        return False
    rounding = max(np.diff(levels).min(), 1e-6 * abs(np.median(values)))
    steep = np.abs(steps[1:]) > 5 * rounding
    equal = np.abs(np.diff(steps))[steep] < 1.01 * rounding
    return bool(len(equal) > _FEWEST_RUNS and 0.33 < equal.mean() < 0.9 and _smoothness(values) > 30)


def _smoothness(values: np.ndarray) -> float:
    """The usual power of slow changes over that of fast ones. Quantiles leave out a steady rhythm."""
    if not (count := len(values) // _STRETCH):
        return 0.0
    stretches = values[: count * _STRETCH].reshape(count, _STRETCH)[:: count // 50 + 1]
    taper = np.blackman(_STRETCH - 1)
    power = np.abs(np.fft.rfft(np.diff(stretches) * taper, _STRETCH)) ** 2
    cycles = np.fft.rfftfreq(_STRETCH)
    power[:, 1:] /= np.sin(np.pi * cycles[1:]) ** 2  # undoes the differencing
    slow = np.quantile(power[:, (cycles > 0.02) & (cycles < 0.13)], 0.35, axis=1)
    fast = np.quantile(power[:, cycles > 0.33], 0.35, axis=1)
    rounding = (3e-4 * np.median(values)) ** 2 * np.sum(taper**2)
    return float(np.median(slow / np.maximum(fast, rounding + 1e-300)))
