"""`predict`'s steps on a buffer that slides along the signal."""

from pathlib import Path
from typing import Any

import numpy as np

from ...common.errors import InputError
from ...common.files import Arrays, read_arrays
from ...datasets.ecg.qrs import detect_qrs
from ...datasets.ecg.quality.mending import mend
from ...datasets.ecg.relative.comparer import Comparer
from ...datasets.ecg.relative.windows import SECONDS_AFTER, cut_windows
from ...datasets.formats.lead import BLOCK_SECONDS, MARGIN_SECONDS
from ...models.relative.verdicts import SILENT_SECONDS, is_relative, judge, silent_row

Row = dict[str, Any]

COLUMNS = tuple(silent_row("", None, 0))
AHEAD_SECONDS = 1.0
# A beat may be found one step late, or a little beside where the step before put it.
_LATE_SECONDS, _SAME_BEAT_SECONDS = 0.2, 0.14
# The detector takes its levels over stretches of this length, counted from the start of the buffer.
_GRID_SECONDS = 2
_MOST_SAMPLES = 150_000


def load_model(run: Path) -> Arrays:
    """The model of a run of the person-relative method."""
    try:
        header, arrays = read_arrays(run / "model.npz", newest=1)
    except InputError:
        from ...server.run_folder import RunFolder  # it loads Flower, but can say what is wrong

        model = RunFolder(run).load_model()
        header, arrays = vars(model), model.arrays
    if not is_relative(arrays):
        what = "AnoFed" if header.get("recipe") == "ecg-anomaly" else header.get("recipe")
        raise InputError(
            f"{run}: holds a model of {what}, which cannot judge a live ECG. Train ecg-anomaly on "
            "recordings, with --set method=relative."
        )
    return arrays


class BeatStream:
    """Gives each beat's row once, when `AHEAD_SECONDS` of signal have followed it."""

    def __init__(self, model: Arrays, rate: float, *, file: str = "", subject: str | None = None) -> None:
        self._model, self._rate, self._file, self._subject = model, rate, file, subject
        self._comparer = Comparer()
        self._block = min(BLOCK_SECONDS, max(round(_MOST_SAMPLES / rate), MARGIN_SECONDS))
        self._buffer, self._first = np.empty(0), 0
        self._beats, self._last_beat, self._done = 0, 0.0, 0.0
        self._said_silent = False

    @property
    def seconds(self) -> float:
        """The length of the signal so far."""
        return (self._first + len(self._buffer)) / self._rate

    def feed(self, samples: np.ndarray, *, more: bool = False) -> list[Row]:
        """Take the next samples, with NaN for missing ones, and give the rows that are due.

        Args:
            more: Further samples are waiting. Only whole blocks are judged then, the same as `predict`'s.
        """
        self._buffer, rows = np.concatenate([self._buffer, samples]), []
        while (stop := (self._done // self._block + 1) * self._block) + MARGIN_SECONDS <= self.seconds:
            rows += self._rows_until(stop)
        return rows if more else rows + self._rows_until(self.seconds - AHEAD_SECONDS)

    def pause(self, seconds: float) -> list[Row]:
        """The rows that are due when no sample has come for this long."""
        now = self.seconds + seconds
        # The rest of the last beat may still come, until the silence is declared.
        waiting = SECONDS_AFTER if now - self._last_beat <= SILENT_SECONDS else 0
        return self._rows_until(self.seconds - waiting) + self._silence(now)

    def finish(self) -> list[Row]:
        """The last rows of a signal that has ended."""
        return self._rows_until(self.seconds)

    def _rows_until(self, until: float) -> list[Row]:
        if until <= self._done:
            return []
        rows = self._judged(until) if np.isfinite(self._buffer).any() else []
        self._done = until
        first = round((until - MARGIN_SECONDS) // _GRID_SECONDS * _GRID_SECONDS * self._rate)
        if first > self._first:
            self._buffer, self._first = self._buffer[first - self._first :], first
        return rows + self._silence(until - _LATE_SECONDS)

    def _judged(self, until: float) -> list[Row]:
        rate, offset = self._rate, self._first / self._rate
        mended = mend(self._buffer[: round((until + MARGIN_SECONDS) * rate) - self._first], rate)
        found = detect_qrs(mended.signal, rate)
        found = found[~mended.gaps[np.minimum(found * rate, len(mended.gaps) - 1).astype(int)]]
        after = max(self._done - _LATE_SECONDS, self._last_beat + _SAME_BEAT_SECONDS if self._beats else 0)
        found = found[(found + offset > after) & (found + offset <= until)]
        if not len(found):
            return []
        measures = self._comparer.measure(
            cut_windows(mended.signal, mended.gaps, rate, found), found + offset
        )
        columns, rows = judge(self._model, measures).columns, []
        for beat, time in enumerate((found + offset).tolist()):
            rows += self._silence(time)
            self._beats, self._last_beat, self._said_silent = self._beats + 1, time, False
            said = {name: values[beat] for name, values in columns.items()}
            rows.append(silent_row(self._file, self._subject, time) | {"row": self._beats} | said)
        return rows

    def _silence(self, now: float) -> list[Row]:
        if self._said_silent or now - self._last_beat <= SILENT_SECONDS:
            return []
        self._said_silent = True
        return [silent_row(self._file, self._subject, self._last_beat)]
