"""Lines of text into samples. A line without a number still takes its place in time."""

import logging
import math
import re
import time

import numpy as np

from ...common.errors import InputError
from ...datasets.ecg.text.stated import stated_rate

log = logging.getLogger(__name__)

LONGEST_LINE = 1000
_LARGEST = 1e15
_HEADER_LINES, _PROOF_LINES = 100, 20
_WARN_SECONDS = 60
_LABEL = re.compile(r"([^\W\d][\w -]*?) *[:=] *(.*)")


class LineReader:
    """The samples do not depend on how the bytes are cut into chunks.

    Attributes:
        good, bad: How many lines gave a sample, and how many stand for a missing one.
    """

    def __init__(
        self, name: str, *, column: str | None = None, decimal_comma: bool = False, rate: float | None = None
    ) -> None:
        self._rate = rate
        self.good = self.bad = 0
        self._name, self._comma = name, decimal_comma
        self._wanted: str | None = None
        self._place: int | None = None
        if column is not None and column.isdecimal():
            if (place := int(column)) < 1:
                raise InputError("--column: the first column is 1.")
            self._place = place - 1
        elif column is not None:
            self._wanted = column.casefold()
        self._rest = b""
        self._headers = self._doubts = 0
        self._warned = -math.inf

    def read(self, chunk: bytes) -> np.ndarray:
        """(n,) the samples of the lines that this chunk completes; NaN for a bad line."""
        *lines, rest = (self._rest + chunk).replace(b"\r", b"\n").split(b"\n")
        self._rest = rest[: LONGEST_LINE + 1]
        if self._place in (None, 0) and not self._wanted and max(map(len, lines), default=0) <= LONGEST_LINE:
            try:
                values = np.fromiter(map(float, filter(None, lines)), np.float64)
            except ValueError:
                pass
            else:
                if (np.abs(values) < _LARGEST).all():
                    self.good += len(values)
                    return values
        return np.array([value for line in lines if (value := self._sample(line)) is not None], np.float64)

    def end(self) -> np.ndarray:
        """The sample of a last line that has no line end."""
        return self.read(b"\n")

    def break_off(self) -> None:
        """Forget half a line, which the next writer's first must not complete."""
        self._rest = b""

    def _sample(self, line: bytes) -> float | None:
        """None for a line that takes no time: a blank one, a comment or a header."""
        text = line[:LONGEST_LINE].decode(errors="replace").strip("\ufeff \t")
        if not self.good and self._rate and (own := stated_rate([text])) and abs(own / self._rate - 1) > 0.02:
            log.warning("%s: states %g Hz, but is read at --rate %g.", self._name, own, self._rate)
            self._rate = None
        if text.startswith("#") or (not text and len(line) <= LONGEST_LINE):
            return None
        cells = self._cells(text) if len(line) <= LONGEST_LINE else []
        if abs(value := _number(self._choose(cells))) < _LARGEST:
            self.good += 1
            return value
        if not self.good and self._headers < _HEADER_LINES and self._is_header(cells):
            return None
        self._doubt(text, cells)
        self.bad += 1
        if time.monotonic() - self._warned > _WARN_SECONDS:
            self._warned = time.monotonic()
            message = "%s: the line %a counts as a missing sample (%d so far)."
            log.warning(message, self._name, text[:40], self.bad)
        return math.nan

    def _cells(self, text: str) -> list[str]:
        marks = ";\t" if self._comma else ";\t,"
        mark = next((own for own in marks if own in text), None)
        text = text.rstrip(marks) if mark else re.sub(r"([:=]) +", r"\1", text)
        return [cell.strip(" \"'").replace(",", ".") for cell in text.split(mark)]

    def _choose(self, cells: list[str]) -> str:
        """Arduino's serial plotter takes `name:value` cells."""
        labelled = [_LABEL.fullmatch(cell) for cell in cells]
        if self._place is None and self._wanted:
            return next((own[2] for own in labelled if own and own[1].casefold() == self._wanted), "")
        if (place := self._place or 0) >= len(cells) or (self._place is None and len(cells) > 1):
            return ""
        return own[2] if (own := labelled[place]) else cells[place]

    def _is_header(self, cells: list[str]) -> bool:
        names = [cell.casefold() for cell in cells]
        if not any(re.match(r"(?!(nan|inf)$)[a-z]", name) for name in names) or _numbers_in(cells) > 1:
            return False
        self._headers += 1
        if self._wanted in names:
            self._place = names.index(self._wanted)
        return True

    def _doubt(self, text: str, cells: list[str]) -> None:
        """Lines that are mostly sound but give no sample need another option, not patience."""
        self._doubts += _numbers_in(cells) > 0
        if self._doubts < _PROOF_LINES or self._doubts <= 4 * self.good:
            return
        if self._wanted or self._place is not None:
            mend = "have no number in that --column. Give its name, or its number from 1"
        else:
            mend = "are not one number each. Name the ECG with --column, or give --decimal-comma"
        raise InputError(f"{self._name}: lines such as {text[:40]!a} {mend}.")


def _numbers_in(cells: list[str]) -> int:
    return sum(abs(_number(re.split("[:=]", cell)[-1])) < _LARGEST for cell in cells)


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan
