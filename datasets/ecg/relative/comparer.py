"""Measuring one person's beats, in order, against those before them. Gain and polarity cancel out."""

import math
from bisect import bisect_left, insort
from collections import deque

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ....common.beat_measures import MEASURES, STATUS, Status
from .windows import AFTER, BEFORE, SLACK

# Parts of a window, in steps of 8 ms.
_LENGTH = BEFORE + 1 + AFTER
_QRS, _WIDE_QRS = slice(BEFORE - 10, BEFORE + 11), slice(BEFORE - 13, BEFORE + 14)
_BEAT = slice(BEFORE - 12, None)

_TEMPLATE_BEATS, _REFRESH, _WARM_UP = 128, 8, 8
_RECENT, _ALIKE_BEATS = 32, 64
_ON_TIME = 0.97
_LONGEST_RR_SECONDS = 3.0
_FORGET_SECONDS = 60.0
_ALIKE = 0.92
# A beat like none before it adds 1 to the doubt, and any other takes `_TRUST` off. Past `_DOUBT` is noise.
_TRUST, _DOUBT, _MOST_DOUBT = 2, 2, 8
_IRREGULAR, _USUAL_SHAPE = 0.09, 1.5
_ROUGH = 0.7
_TINY = 1e-300
_SHAPE, _RESIDUAL, _QRS_SHAPE, _WIDTH, _EARLY, _WHOLE_SHAPE = map(
    MEASURES.index, ("shape", "residual", "qrs_shape", "width", "early", "whole_shape")
)


class Comparer:
    """Remembers a fixed number of beats. The measures do not depend on how many come in one call."""

    def __init__(self) -> None:
        self._restart()

    def _restart(self) -> None:
        self._last_time = self._last_readable = -math.inf
        self._read = self._kept = self._seen = 0
        self._bank = np.zeros((_LENGTH, _TEMPLATE_BEATS))
        self._shapes = np.zeros((_ALIKE_BEATS, _LENGTH - _BEAT.start))
        self._template: _Parts | None = None
        self._doubt = 0
        self._intervals: deque[float] = deque(maxlen=_RECENT)
        self._latest: deque[float] = deque(maxlen=8)
        self._changes = _Recent(2 * _RECENT)
        self._shape_history = _Recent(_RECENT)
        self._residual_history = _Recent(_RECENT)
        self._lags = [_Recent(_RECENT) for _ in range(3)]
        self._usual: deque[float] = deque(maxlen=4)
        self._was_usual = False

    def measure(self, windows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(beats, MEASURES) float32, for what `cut_windows` gave and the beats' rising times."""
        whole = np.isfinite(windows).all(axis=1) & (np.ptp(windows, axis=1) > 0)
        windows = np.where(whole[:, None], windows, 0)
        windows -= _median(windows)[:, None]
        parts = _Parts(sliding_window_view(windows, _LENGTH, axis=1))
        rows, compared = [[0.0] * len(MEASURES) for _ in times], []
        for beat, (time, is_whole, row) in enumerate(zip(times.tolist(), whole.tolist(), rows, strict=True)):
            if time - self._last_readable > _FORGET_SECONDS and self._read:
                self._restart()
            interval, self._last_time, template = time - self._last_time, time, self._template
            if not is_whole:
                row[STATUS] = Status.UNREADABLE
            elif (values := self._measure(parts, beat, interval, row)) is None:
                row[STATUS], self._last_time = Status.UNREADABLE, -math.inf  # it may be no beat
            else:
                self._last_readable = time
                if template is not None:
                    compared.append((beat, values, template.values))
        measures = np.array(rows, np.float32).reshape(len(times), len(MEASURES))
        if compared:
            beats, own, usual = map(np.array, zip(*compared, strict=True))
            measures[beats, _WIDTH] = _width(own) - _width(usual)
        return measures

    def _measure(self, parts: "_Parts", beat: int, interval: float, row: list[float]) -> np.ndarray | None:
        """Fill in all of `row` but the width, and give the window as aligned; None if it is unreadable."""
        template = self._template
        fits = parts.qrs[beat].dot(parts.qrs[beat, SLACK] if template is None else template.qrs).tolist()
        at = beat, fits.index(fit := max(fits))
        values, shape = parts.values[at], parts.beat[at]
        if self._is_unreadable(parts.beat[beat], shape, values):
            return None
        timed, latest = 0 < interval <= _LONGEST_RR_SECONDS, self._latest
        on_time = not timed or not latest or interval >= _ON_TIME * (math.fsum(latest) / len(latest))
        if timed:
            row[_EARLY] = self._earliness(interval)
        if template is not None:
            self._compare(
                row, shape.dot(template.beat).item(), fit, parts.size.item(at) / template.size.item()
            )
        irregular = self._is_irregular(interval, usual=timed and row[_SHAPE] < _USUAL_SHAPE)
        self._remember(values, on_time=on_time)
        status = Status.IRREGULAR if irregular else Status.JUDGED
        row[STATUS] = Status.WARMING_UP if self._read <= _WARM_UP else status
        return np.asarray(values)

    def _is_unreadable(self, shifted: np.ndarray, shape: np.ndarray, values: np.ndarray) -> bool:
        """Abnormal beats recur, or stand between clean ones. Noise resembles nothing before it."""
        alike = (
            self._seen < 2
            or shape.dot(self._shapes[(self._seen - 1) % _ALIKE_BEATS]) > _ALIKE  # most are like the last
            or shifted.dot(self._shapes.T).max() > _ALIKE
        )
        self._shapes[self._seen % _ALIKE_BEATS] = shape
        self._seen += 1
        self._doubt = max(self._doubt - _TRUST, 0) if alike else min(self._doubt + 1, _MOST_DOUBT)
        return self._doubt > _DOUBT or (not alike and _is_rough(values))

    def _compare(self, row: list[float], likeness: float, fit: float, gain: float) -> None:
        row[_WHOLE_SHAPE] = shape = math.log(1.002 - likeness)
        residual = math.log(0.01 + math.sqrt(max(gain**2 + 1 - 2 * gain * fit, 0)))
        self._shape_history.add(shape)
        self._residual_history.add(residual)
        row[_SHAPE] = shape - self._shape_history.quantile(0.25)
        row[_RESIDUAL] = residual - self._residual_history.quantile(0.25)
        row[_QRS_SHAPE] = math.log(1.002 - fit)

    def _earliness(self, interval: float) -> float:
        early = 0.0
        if intervals := self._intervals:
            self._changes.add(abs(math.log(interval / intervals[-1])))
            short = math.log(math.fsum(intervals) / len(intervals) / interval)
            early = math.asinh(short / 4 / (0.01 + self._changes.quantile(0.25)))
        intervals.append(interval)
        self._latest.append(interval)
        return early

    def _is_irregular(self, interval: float, *, usual: bool) -> bool:
        """Whether the intervals between beats of the usual shape follow no pattern of 1, 2 or 3 beats."""
        if usual and self._was_usual:
            for lags, earlier in zip(self._lags, reversed(self._usual), strict=False):
                lags.add(abs(math.log(interval / earlier)))
            self._usual.append(interval)
        self._was_usual = usual
        return all(len(lags.ordered) >= _WARM_UP and lags.quantile(0.5) > _IRREGULAR for lags in self._lags)

    def _remember(self, values: np.ndarray, *, on_time: bool) -> None:
        """Early beats stay out of the template, or a run of them would become it."""
        if on_time:
            self._bank[:, self._kept % _TEMPLATE_BEATS] = values
            self._kept += 1
        self._read += 1
        if self._read <= _WARM_UP or self._read % _REFRESH == 0:
            self._template = _Parts(_median(self._bank[:, : self._kept]))


class _Parts:
    """What is compared of (..., steps) windows. Shapes have mean 0 and length 1."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self.qrs, self.size = _unit(values[..., _QRS])
        self.beat = _unit(values[..., _BEAT])[0]


def _unit(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centred = values - values.sum(axis=-1, keepdims=True) / values.shape[-1]
    length = np.sqrt(np.vecdot(centred, centred)) + _TINY
    centred /= length[..., None]
    return centred, length


def _slope(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.diff(values[..., _WIDE_QRS]).std(axis=-1) + _TINY)


def _width(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.log(values[..., _WIDE_QRS].std(axis=-1) / _slope(values) + _TINY))


def _is_rough(values: np.ndarray) -> bool:
    return bool(np.delete(np.diff(values), _WIDE_QRS).std() > _ROUGH * _slope(values))


def _median(rows: np.ndarray) -> np.ndarray:
    """Sorting short rows is several times as quick as `np.median`."""
    ordered, count = np.sort(rows), rows.shape[1]
    return np.asarray((ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2)


class _Recent:
    """The last few values, which are also kept in order of size."""

    def __init__(self, count: int) -> None:
        self._count, self._values, self.ordered = count, deque[float](), list[float]()

    def add(self, value: float) -> None:
        if len(self._values) == self._count:
            del self.ordered[bisect_left(self.ordered, self._values.popleft())]
        self._values.append(value)
        insort(self.ordered, value)

    def quantile(self, level: float) -> float:
        return self.ordered[int(level * (len(self.ordered) - 1) + 0.5)]
