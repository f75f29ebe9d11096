"""Keeping the count of samples in step with the time that passes at a live source."""

import logging

log = logging.getLogger(__name__)

STALL_SECONDS = 1.0
_CATCH_UP_SECONDS = 0.5
_LEAST_GAP_SECONDS = 0.5
# A pipe that is this much faster than the clock replays a recording, so its pauses are no gaps.
_REPLAY = 1.5
_RATE_SECONDS, _RATE_TOLERANCE, _MOST_WRONG = 10.0, 0.05, 10


class Clock:
    """Is told when samples arrive, and says how many were lost.

    After a stall it waits a moment for samples that were only late, and takes the rest for lost.
    """

    def __init__(self, name: str, rate: float, *, always_live: bool) -> None:
        self.gaps, self.gap_seconds = 0, 0.0
        self._name, self._rate, self._always_live = name, rate, always_live
        self._first = self._last = self._seconds = 0.0
        self._stall: tuple[float, float] | None = None  # when it began and when it ended
        self._late = 0.0
        self._broken = self._warned = False
        self._counting: tuple[float, float] | None = None  # a time, and the seconds of signal until then

    def arrived(self, now: float, count: int) -> None:
        """Note samples that came at `now`."""
        if not count:
            return
        if not self._seconds:
            self._first, self._broken = now, False
        elif self._stall is None and (self._broken or self.stalled_for(now) > STALL_SECONDS):
            self._stall, self._late = (self._last, now), 0.0
        self._last = now
        self._seconds += count / self._rate
        self._late += count / self._rate
        self._check_rate(now)

    def broke(self) -> None:
        """Note that the source went away, so that what comes next does not follow on."""
        self._broken = True

    def stalled_for(self, now: float) -> float:
        """The seconds for which a live source has been silent."""
        replay = not self._always_live and self._seconds > _REPLAY * (self._last - self._first)
        return now - self._last if self._seconds and (self._broken or not replay) else 0.0

    def is_catching_up(self, now: float) -> bool:
        """Whether it is too early to ask for `lost`."""
        return self._stall is not None and not self._broken and now - self._stall[1] < _CATCH_UP_SECONDS

    def lost(self) -> int:
        """How many samples are missing before those that arrived since the last call."""
        if self._stall is None:
            return 0
        began, ended = self._stall
        seconds = max(ended - began, _LEAST_GAP_SECONDS) if self._broken else self._last - began - self._late
        self._stall, self._broken, self._counting = None, False, None
        if seconds < _LEAST_GAP_SECONDS:
            return 0
        self.gaps += 1
        self.gap_seconds += seconds
        self._seconds += seconds
        log.warning("%s: samples come again, after a gap of %.1f s.", self._name, seconds)
        return round(seconds * self._rate)

    def _check_rate(self, now: float) -> None:
        # What waited while the program started comes at once, and says nothing of the rate.
        if self._counting is None or self._stall or now - self._first < STALL_SECONDS:
            self._counting = now, self._seconds
        elif (span := now - self._counting[0]) >= _RATE_SECONDS:
            ratio = (self._seconds - self._counting[1]) / span
            self._counting = now, self._seconds
            wrong = abs(ratio - 1) > _RATE_TOLERANCE and (self._always_live or ratio < _MOST_WRONG)
            if wrong and not self._warned:
                message = "%s: %.0f samples a second arrive, but --rate is %g. If it is live, correct --rate."
                log.warning(message, self._name, ratio * self._rate, self._rate)
                self._warned = True
