"""Measuring one person's beats, in order, against those before them. Gain and polarity cancel out."""

import math
from collections import deque
from collections.abc import Iterable
from statistics import fmean

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ....common.beat_measures import MEASURES, Status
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


class Comparer:
    """Remembers a fixed number of beats. The measures do not depend on how many come in one call."""

    def __init__(self) -> None:
        self._restart()

    def _restart(self) -> None:
        self._last_time = self._last_readable = -math.inf
        self._read = self._kept = self._seen = 0
        self._bank = np.zeros((_TEMPLATE_BEATS, _LENGTH))
        self._shapes = np.zeros((_ALIKE_BEATS, _LENGTH - _BEAT.start))
        self._template: _Parts | None = None
        self._doubt = 0
        self._intervals: deque[float] = deque(maxlen=_RECENT)
        self._changes: deque[float] = deque(maxlen=2 * _RECENT)
        self._shape_history: deque[float] = deque(maxlen=_RECENT)
        self._residual_history: deque[float] = deque(maxlen=_RECENT)
        self._lags: list[deque[float]] = [deque(maxlen=_RECENT) for _ in range(3)]
        self._usual: deque[float] = deque(maxlen=4)
        self._was_usual = False

    def measure(self, windows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(beats, MEASURES) float32, for what `cut_windows` gave and the beats' rising times."""
        whole = np.isfinite(windows).all(axis=1) & (np.ptp(windows, axis=1) > 0)
        windows = np.where(whole[:, None], windows, 0)
        windows -= np.median(windows, axis=1, keepdims=True)
        parts = _Parts(sliding_window_view(windows, _LENGTH, axis=1))
        measures = np.zeros((len(times), len(MEASURES)), np.float32)
        for beat, time in enumerate(times.tolist()):
            if time - self._last_readable > _FORGET_SECONDS and self._read:
                self._restart()
            interval, self._last_time = time - self._last_time, time
            found = self._measure(parts, beat, interval) if whole[beat] else {"status": Status.UNREADABLE}
            if found["status"] != Status.UNREADABLE:
                self._last_readable = time
            elif whole[beat]:
                self._last_time = -math.inf  # it may be no beat
            measures[beat] = [found.get(name, 0) for name in MEASURES]
        return measures

    def _measure(self, parts: "_Parts", beat: int, interval: float) -> dict[str, float]:
        template = self._template
        fits = parts.qrs[beat] @ (parts.qrs[beat, SLACK] if template is None else template.qrs)
        at = beat, int(fits.argmax())
        if self._is_unreadable(parts, beat, at):
            return {"status": Status.UNREADABLE}
        timed = 0 < interval <= _LONGEST_RR_SECONDS
        on_time = not timed or not self._intervals or interval >= _ON_TIME * fmean(list(self._intervals)[-8:])
        found = self._timing(interval) if timed else {}
        if template is not None:
            found |= self._shape(parts, at, template, float(fits[at[1]]))
        irregular = self._is_irregular(interval, usual=timed and found.get("shape", 0) < _USUAL_SHAPE)
        self._remember(parts.values[at], on_time=on_time)
        status = Status.IRREGULAR if irregular else Status.JUDGED
        return found | {"status": Status.WARMING_UP if self._read <= _WARM_UP else status}

    def _is_unreadable(self, parts: "_Parts", beat: int, at: tuple[int, int]) -> bool:
        """Abnormal beats recur, or stand between clean ones. Noise resembles nothing before it."""
        likeness = float((parts.beat[beat] @ self._shapes.T).max()) if self._seen > 1 else 1.0
        self._shapes[self._seen % _ALIKE_BEATS] = parts.beat[at]
        self._seen += 1
        rough = parts.roughness[at] > _ROUGH * parts.slope[at]
        self._doubt = max(self._doubt - _TRUST, 0) if likeness > _ALIKE else min(self._doubt + 1, _MOST_DOUBT)
        return bool(self._doubt > _DOUBT or (rough and likeness < _ALIKE))

    def _shape(
        self, parts: "_Parts", at: tuple[int, int], template: "_Parts", fit: float
    ) -> dict[str, float]:
        gain = float(parts.size[at] / template.size)
        shape = math.log(1.002 - float(parts.beat[at] @ template.beat))
        residual = math.log(0.01 + math.sqrt(max(gain**2 + 1 - 2 * gain * fit, 0)))
        self._shape_history.append(shape)
        self._residual_history.append(residual)
        return {
            "shape": shape - _quantile(self._shape_history, 0.25),
            "residual": residual - _quantile(self._residual_history, 0.25),
            "width": float(parts.width[at] - template.width),
            "whole_shape": shape,
            "qrs_shape": math.log(1.002 - fit),
        }

    def _timing(self, interval: float) -> dict[str, float]:
        found = {}
        if self._intervals:
            self._changes.append(abs(math.log(interval / self._intervals[-1])))
            short = math.log(fmean(self._intervals) / interval)
            found = {"early": math.asinh(short / 4 / (0.01 + _quantile(self._changes, 0.25)))}
        self._intervals.append(interval)
        return found

    def _is_irregular(self, interval: float, *, usual: bool) -> bool:
        """Whether the intervals between beats of the usual shape follow no pattern of 1, 2 or 3 beats."""
        if usual and self._was_usual:
            for lags, earlier in zip(self._lags, reversed(self._usual), strict=False):
                lags.append(abs(math.log(interval / earlier)))
            self._usual.append(interval)
        self._was_usual = usual
        return all(len(lags) >= _WARM_UP and _quantile(lags, 0.5) > _IRREGULAR for lags in self._lags)

    def _remember(self, values: np.ndarray, *, on_time: bool) -> None:
        """Early beats stay out of the template, or a run of them would become it."""
        if on_time:
            self._bank[self._kept % _TEMPLATE_BEATS] = values
            self._kept += 1
        self._read += 1
        if self._read <= _WARM_UP or self._read % _REFRESH == 0:
            self._template = _Parts(np.median(self._bank[: self._kept], axis=0))


class _Parts:
    """What is compared of (..., steps) windows. Shapes have mean 0 and length 1."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self.qrs, self.size = _unit(values[..., _QRS])
        self.beat = _unit(values[..., _BEAT])[0]
        steps, wide = np.diff(values), values[..., _WIDE_QRS]
        self.slope = steps[..., _WIDE_QRS.start : _WIDE_QRS.stop - 1].std(axis=-1) + _TINY
        self.width = np.log(wide.std(axis=-1) / self.slope + _TINY)
        self.roughness = np.delete(steps, _WIDE_QRS, axis=-1).std(axis=-1)


def _unit(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centred = values - values.mean(axis=-1, keepdims=True)
    length = np.sqrt((centred**2).sum(axis=-1)) + _TINY
    return centred / length[..., None], length


def _quantile(values: Iterable[float], level: float) -> float:
    ordered = sorted(values)
    return ordered[int(level * (len(ordered) - 1) + 0.5)]
