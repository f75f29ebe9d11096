"""What a recording states above its first row: its rate and its units."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ..columns.unit import Unit, parse_unit
from ..formats.text.table import Table
from .options import MOTIONS

_MOST_LINES, _LONGEST_LINE = 200, 300
_NUMBER = r"(?P<number>\d+(?:[.,]\d+)?)\s*(?P<kilo>khz)?"
_RATES = (
    re.compile(
        r"(?:(?:update|output|sampl(?:e|ing)|data|measurement|recording)[ _-]?(?:rate|freq[a-z]*)"
        rf"|^\W*(?:rate|frequency)|\b(?:fs|odr))(?:[\W_]|hz)*{_NUMBER}(?![\d.]|\s*(?:[mu]?s|sec\w*)\b)"
    ),
    re.compile(rf"(?:sampled|recorded|logged|date format \S+) at {_NUMBER}(?(kilo)|hz)"),
)
_UNIT = re.compile(r"\W*units?\s*[:=,;\t][\s,;]*([^,;\t]+)[\s,;]*")


@dataclass(frozen=True)
class Preamble:
    """The statements.

    Attributes:
        rate: Samples a second, if just one rate is stated.
        unit: The unit of the axes, if just one is stated.
    """

    rate: float | None = None
    unit: Unit | None = None


def read_preamble(lines: Sequence[str], table: Table) -> Preamble:
    """Search the lines above the table's rows."""
    above = [line[:_LONGEST_LINE].lower().replace('"', "") for line in lines[: table.lines[0] - 1]]
    above = above[:_MOST_LINES]
    rates = {
        float(match["number"].replace(",", ".")) * (1000 if match["kilo"] else 1)
        for line in above
        for pattern in _RATES
        if (match := pattern.search(line))
    } - {0.0}
    units = {parse_unit(match[1], *MOTIONS) for line in above if (match := _UNIT.fullmatch(line))}
    return Preamble(rates.pop() if len(rates) == 1 else None, units.pop() if len(units) == 1 else None)
