"""A few numbers for each window of movement, from its spectrum. A row depends on its own window alone."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ....common.cores import in_order
from ...records import during

_EDGES = (0.3, 1.5, 3, 5, 7, 10, 15, 25)
_SLOW, _TREMOR = (0.3, 3), (3, 12)
_AXIS_EDGES = (0.3, 3, 8, 20)
_SEGMENT_SECONDS = 2.56
# Power in the slowest band, in (rad/s)^2 or (m/s^2)^2, above which the limb moves on purpose.
_MOVING = 0.1
_TINY = 1e-12
_WINDOWS_AT_ONCE = 1024

STATES = ("still", "moving")
MOVING_SHARE = "share of time moving"

# Each measure's public range when still, and when moving.
_RANGES = {
    "power at 0.3-1.5 Hz": ((-1.3, 1.7), (0.7, 2.7)),
    "power at 1.5-3 Hz": ((-0.8, 1.2), (-0.1, 1.9)),
    "power at 3-5 Hz": ((-0.9, 1.1), (-0.9, 1.1)),
    "power at 5-7 Hz": ((-0.8, 1.2), (-1.2, 0.8)),
    "power at 7-10 Hz": ((-0.8, 1.2), (-1.2, 0.8)),
    "power at 10-15 Hz": ((-1.1, 0.9), (-1.8, 0.2)),
    "power at 15-25 Hz": ((-1.8, 0.2), (-2.5, -0.5)),
    "total power": ((-4.8, -0.8), (-0.7, 2.3)),
    "jerk": ((0.3, 1.3), (-0.3, 0.7)),
    "tremor peak": ((-1.3, 0.0), (-1.3, 0.0)),
    "tremor frequency": ((3.0, 10.0), (3.0, 10.0)),
    "spectral entropy": ((1.0, 4.2), (0.5, 3.0)),
    "slow frequency": ((0.5, 2.5), (0.3, 1.8)),
    "unevenness of size": ((-0.6, 0.3), (-0.6, 0.3)),
    "unevenness of change": ((-0.6, 0.3), (-0.6, 0.3)),
    "off-axis power at 0.3-3 Hz": ((-2.0, 0.3), (-2.0, 0.3)),
    "off-axis power at 3-8 Hz": ((-2.0, 0.3), (-2.0, 0.3)),
    "off-axis power at 8-20 Hz": ((-2.0, 0.3), (-2.0, 0.3)),
}
MEASURES = tuple(_RANGES)
# The bands and the total.
BANDS = MEASURES[: len(_EDGES)]


def ranges(measures: Sequence[str], tasks: Sequence[str], ending: str) -> dict[str, tuple[float, float]]:
    """The columns of `feature_rows`, each with its public range. `ending` tells the kind of sensor."""
    found = {
        f"{name}, {state}{ending}": _RANGES[name][place]
        for place, state in enumerate(STATES)
        for name in measures
    }
    found[MOVING_SHARE + ending] = 0.0, 1.0
    for task in tasks:
        for name in measures:
            still, moving = _RANGES[name]
            found[during(name + ending, task)] = min(*still, *moving), max(*still, *moving)
    return found


def feature_rows(
    windows: np.ndarray, rates: np.ndarray, measures: Sequence[str], in_task: np.ndarray, *, top: float
) -> np.ndarray:
    """(n, features) float32. A window's measures stand under its state and its task; the rest is missing.

    So a person's mean keeps the states and the tasks apart.

    Args:
        windows: (n, axes, samples).
        rates: (n,) each window's samples a second.
        in_task: (n, tasks) mask.
        top: The highest frequency that every window holds, in Hz.
    """
    blocks = [slice(start, start + _WINDOWS_AT_ONCE) for start in range(0, len(windows), _WINDOWS_AT_ONCE)]
    parts = in_order(lambda block: _measure(windows[block], rates[block], top), blocks, title="Spectra")
    table = np.concatenate([np.empty((0, len(MEASURES) + 1), np.float32), *parts], dtype=np.float32)
    values, moving = table[:, [MEASURES.index(name) for name in measures]], table[:, -1] > 0

    def only(mask: np.ndarray) -> np.ndarray:
        return np.where(mask[:, None], values, np.nan)

    return np.column_stack([only(~moving), only(moving), moving, *map(only, in_task.T)]).astype(np.float32)


@np.errstate(all="ignore")
def _measure(windows: np.ndarray, rates: np.ndarray, top: float) -> np.ndarray:
    """(n, measures + 1), of which the last says whether the limb moves. Turning the axes changes none."""
    x = windows - windows.mean(axis=2, keepdims=True, dtype=np.float64)
    size = min(max(round(_SEGMENT_SECONDS * 2 * top), 8), x.shape[2])
    cycles, density = np.fft.rfftfreq(size), welch(x, size)
    power, hertz, step = density.sum(axis=1) / size + _TINY, np.outer(rates, cycles), rates[:, None] / size

    def within(low: float, high: float) -> np.ndarray:
        """Each bin's power, by how much of the bin lies in a band."""
        overlap = np.minimum(hertz + step / 2, min(high, top)) - np.maximum(hertz - step / 2, low)
        return np.asarray(power * overlap.clip(0) / step * (low < top))

    def centroid(band: np.ndarray, values: np.ndarray = hertz) -> np.ndarray:
        return np.asarray((band * values).sum(axis=1) / band.sum(axis=1))

    def unevenness(vectors: np.ndarray) -> np.ndarray:
        lengths = np.linalg.norm(vectors, axis=1)
        return np.asarray(np.log10(np.maximum(lengths.std(axis=1) / lengths.mean(axis=1), 0.01)))

    bands = np.column_stack([within(*edges).sum(axis=1) for edges in pairwise(_EDGES)])
    logs, held = np.log10(bands), np.array(_EDGES[:-1]) < top
    whole, tremor = within(_EDGES[0], _EDGES[-1]), within(*_TREMOR)
    values = np.column_stack(
        [
            logs - logs[:, held].sum(axis=1, keepdims=True) / held.sum(),
            np.log10(whole.sum(axis=1)),
            np.log10(centroid(whole, hertz**2)) / 2,
            np.log10(tremor.max(axis=1) / tremor.sum(axis=1)),
            centroid(tremor),
            centroid(whole, -np.log(power / whole.sum(axis=1, keepdims=True))),
            centroid(within(*_SLOW)),
            unevenness(x),
            unevenness(np.diff(x)),
            *_off_axis(x, rates, top),
            bands[:, 0] > _MOVING,
        ]
    )
    return np.where(np.isfinite(values), values, np.nan)


def welch(x: np.ndarray, size: int) -> np.ndarray:
    """The density that SciPy's `welch` gives along the last axis. Its import takes most of a second."""
    segments = sliding_window_view(x, size, axis=-1)[..., :: size - size // 2, :]
    taper = np.hanning(size + 1)[:-1] if size > 1 else np.ones(1)
    waves = np.fft.rfft((segments - segments.mean(axis=-1, keepdims=True)) * taper)
    density = (waves.real**2 + waves.imag**2).mean(axis=-2) / (taper @ taper)
    density[..., 1 : (size + 1) // 2] *= 2
    return np.asarray(density)


def _off_axis(x: np.ndarray, rates: np.ndarray, top: float) -> Iterator[np.ndarray]:
    """(n,) for each band, the log of the power across its main direction over the power along it."""
    waves, hertz = np.fft.rfft(x), np.outer(rates, np.fft.rfftfreq(x.shape[2]))
    for low, high in pairwise(_AXIS_EDGES):
        band = waves * ((hertz >= low) & (hertz < min(high, top)))[:, None]
        powers = np.linalg.eigvalsh((band @ band.conj().swapaxes(1, 2)).real)
        yield np.log10(np.maximum(powers[:, :-1].sum(axis=1) / powers[:, -1], 0.001))
