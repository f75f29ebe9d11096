"""SciPy's filters, as products of small matrices, and its curves.

Importing `scipy.signal` takes longer than reading an hour of ECG, and 75 MB. The tests hold these to its
results. All work in the precision of the signal that they are given.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .running import stretches

# Second-order sections, each b0, b1, b2, a1, a2.
Sections = tuple[tuple[float, ...], ...]

_ROW = 32
_NEGLIGIBLE = 1e-4  # of the precision
_SPLINE_POLE, _SPLINE_REACH = 3**0.5 - 2, 24


@lru_cache(maxsize=32)
def band_pass(rate: float, low: float, high: float, order: int = 2) -> Sections:
    """Butterworth's, of an even order, between two frequencies in Hz."""
    first, last = np.tan(np.pi * np.array([low, high]) / rate)
    halves = -np.exp(0.5j * np.pi * np.arange(1, order, 2) / order) * (last - first) / 2
    sections = []
    for half in halves:
        slow, fast = sorted(half + np.array([1, -1]) * np.sqrt(half**2 - first * last), key=abs)
        for analogue, zero, gain in ((slow, 1, 1), (fast, -1, (last - first) ** 2)):
            pole, gain = (1 + analogue) / (1 - analogue), gain / abs(1 - analogue) ** 2
            sections.append((gain, -2 * zero * gain, gain, -2 * pole.real, abs(pole) ** 2))
    return tuple(sections)


def notch(rate: float, hertz: float, quality: float) -> Sections:
    """It takes out a band that is `hertz / quality` wide."""
    angle = 2 * np.pi * hertz / rate
    gain = 1 / (1 + np.tan(angle / quality / 2))
    middle = -2 * gain * np.cos(angle)
    return ((gain, middle, gain, middle, 2 * gain - 1),)


def forwards(sections: Sections, signal: np.ndarray) -> np.ndarray:
    """A (samples,) signal through a band-pass filter that has settled on its first value."""
    return _recursion(sections, signal.dtype, 1)(_rows(signal))[: len(signal)]


def both_ways(sections: Sections, signal: np.ndarray, *, mirrored: int | None = None) -> np.ndarray:
    """Forwards and then backwards through a band-pass filter, which shifts nothing in time.

    Args:
        mirrored: Lengthen each end by so many samples of its mirror image, not by a few along its slope.
    """
    edge = 6 * len(sections) + 3 if mirrored is None else mirrored
    before, after = signal[edge:0:-1], signal[-2 : -edge - 2 : -1]
    if mirrored is None:
        before, after = 2 * signal[0] - before, 2 * signal[-1] - after
    once, end = _recursion(sections, signal.dtype, 1)(_rows(before, signal, after)), len(signal) + 2 * edge
    once -= once[end - 1]
    once[end:] = 0
    return _recursion(sections, signal.dtype, -1)(once.reshape(-1, _ROW))[edge : end - edge]


def resampled(signal: np.ndarray, up: int, down: int) -> np.ndarray:
    """At `up / down` times the rate, as `scipy.signal.resample_poly` gives it with `padtype="edge"`."""
    return signal if up == down else _convolved(signal, _low_pass(up, down, signal.dtype), up, down)


def on_spline(signal: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The cubic spline through a (samples,) signal, at places from 0 to its last."""
    knots = _convolved(np.concatenate([signal[:1], signal, signal[-1:], signal[-1:]]), _to_knots(), 1, 1)
    index = places.astype(np.intp)
    part, (a, b, c, d) = places - index, (knots[step:].take(index) for step in range(4))
    cubic = (d - a) / 3 + (b - c)
    return np.asarray(((cubic * part + (a + c - 2 * b)) * part + (c - a)) * part / 2 + (a + c + 4 * b) / 6)


def akima(x: np.ndarray, y: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The modified Akima curve through three or more points with rising `x`, at places between them."""
    widths = np.diff(x)
    chords = np.diff(y) / widths
    more = np.pad(np.pad(chords, 1, "reflect", reflect_type="odd"), 1)
    more[[0, -1]] = 2 * more[[1, -2]] - more[[2, -3]]
    weights = np.abs(np.diff(more)) + np.abs(more[1:] + more[:-1]) / 2
    both = weights[2:] + weights[:-2]
    slopes = (weights[2:] * more[1:-2] + weights[:-2] * more[2:-1]) / np.where(both > 0, both, 1)
    left = np.clip(np.searchsorted(x, places, "right") - 1, 0, len(chords) - 1)
    part, chord, first, last = (places - x[left]) / widths[left], chords[left], slopes[left], slopes[left + 1]
    bend = (1 - part) * ((1 - part) * (first - chord) - part * (last - chord))
    return np.asarray(y[left] + widths[left] * part * (chord + bend))


@dataclass(frozen=True)
class _Recursion:
    """A row's output comes from its own samples, and from the state that the rows before it leave."""

    direction: int
    own: np.ndarray
    to_state: np.ndarray
    from_state: np.ndarray
    carried: list[np.ndarray]  # over 1, 2, 4, ... rows, until nothing is left

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        states, out = rows @ self.to_state, rows @ self.own
        for power, carry in enumerate(self.carried[: len(rows).bit_length()]):
            earlier, later = self._apart(2**power)
            states[later] += states[earlier] @ carry
        earlier, later = self._apart(1)
        out[later] += states[earlier] @ self.from_state
        return np.asarray(out.ravel())

    def _apart(self, rows: int) -> tuple[slice, ...]:
        return (slice(None, -rows), slice(rows, None))[:: self.direction]


@lru_cache(maxsize=32)
def _recursion(sections: Sections, dtype: np.dtype[np.floating], direction: int) -> _Recursion:
    """Run the filter over one row, once for each sample and each part of the state alone."""
    cases = np.eye(_ROW + 2 * len(sections))
    out, state = cases[:_ROW], cases[_ROW:]
    for sample in range(_ROW):
        for (b0, b1, b2, a1, a2), own in zip(sections, state.reshape(len(sections), 2, -1), strict=True):
            given = out[sample].copy()
            out[sample] = b0 * given + own[0]
            own[:] = b1 * given - a1 * out[sample] + own[1], b2 * given - a2 * out[sample]
    # In these coordinates a state only turns and shrinks, so that rounding errors do not grow.
    turned = np.eye(len(state))
    for number, (*_, a1, a2) in enumerate(sections):
        turned[2 * number + 1, 2 * number : 2 * number + 2] = a1 / 2, max(abs(a2 - a1**2 / 4) ** 0.5, 1e-6)
    cases[:, _ROW:] = cases[:, _ROW:] @ turned
    state[:] = np.linalg.solve(turned, state)
    carried, carry = [], state.T[_ROW:]
    while np.abs(carry).max() > _NEGLIGIBLE * np.finfo(dtype).eps:
        carried.append(carry.astype(dtype, order="C"))
        carry = carry @ carry
    out = out.T[:, ::direction]
    own, to_state, from_state = (
        part.astype(dtype, order="C")
        for part in (out[:_ROW][::direction], state.T[:_ROW][::direction], out[_ROW:])
    )
    return _Recursion(direction, own, to_state, from_state, carried)


def _rows(*parts: np.ndarray) -> np.ndarray:
    """The parts end to end, less their first value, in whole rows."""
    joined = np.concatenate([*parts, np.zeros(-sum(map(len, parts)) % _ROW, parts[0].dtype)])
    joined -= joined[0]
    return joined.reshape(-1, _ROW)


def _convolved(signal: np.ndarray, matrix: np.ndarray, up: int, down: int) -> np.ndarray:
    (width, row), length = matrix.shape, -(-len(signal) * up // down)
    step = row // up * down
    starts = np.arange(-(-length // row)) * step - (width - step) // 2
    return np.asarray(stretches(signal, starts, width) @ matrix).ravel()[:length]


def _banded(taps: np.ndarray, up: int, down: int) -> np.ndarray:
    """The matrix that turns a stretch of a signal, with a margin on each side, into a row of output."""
    half, cycles = len(taps) // 2, -(-_ROW // up)
    inputs = np.arange(-(half // up), cycles * down + half // up)
    return np.pad(taps, 1).take(np.arange(cycles * up) * down - inputs[:, None] * up + half + 1, mode="clip")


@lru_cache(maxsize=8)
def _low_pass(up: int, down: int, dtype: np.dtype[np.floating]) -> np.ndarray:
    period = max(up, down)
    taps = np.sinc(np.arange(-10 * period, 10 * period + 1) / period) * np.kaiser(20 * period + 1, 5)
    return _banded(taps * up / taps.sum(), up, down).astype(dtype)


@lru_cache(maxsize=1)
def _to_knots() -> np.ndarray:
    return _banded(3**0.5 * _SPLINE_POLE ** np.abs(np.arange(-_SPLINE_REACH, _SPLINE_REACH + 1)), 1, 1)
