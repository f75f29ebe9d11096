"""Which column holds the time: that of a sample or a beat, or the date or number of a visit."""

import re
from collections.abc import Collection, Sequence

from ..formats.text.headers import name_key
from ..formats.text.table import Table
from .names import words
from .unit import states

# Each in order of preference: for the steps between rows, for the time of day, and for visits.
TIME_NAMES = ("time", "timestamp", "t", "seconds", "seconds elapsed", "date time")
CLOCK_NAMES = ("timestamp", "date time", "local time", "time", "date", "unix time")
DATE_NAMES = ("date", "visit date", "date of visit", "date time", "timestamp")
VISIT_NAMES = (
    "visit",
    "visit number",
    "visit no",
    "visit id",
    "session",
    "time point",
    "week",
    "day",
    "time",
)

_ANY = "|".join(name_key(name) for name in (*TIME_NAMES, *CLOCK_NAMES) if name != "date")
_WORD = re.compile(r"time(stamp)?s?|datetime|elapsed|epoch|t|ts|sec(ond)?s?|ms|millis(econds)?|micros")


def find_time(table: Table, *, besides: Collection[int | None] = (), loosely: bool = False) -> int | None:
    """The column named as a time, with or without a unit; `loosely`, one word of its name is enough."""
    header = table.header or ()
    if (exact := table.find(*TIME_NAMES)) is not None and exact not in besides:
        return exact
    alike = (
        column
        for column, name in enumerate(header)
        if states(name, _ANY) or (loosely and any(map(_WORD.fullmatch, words(name))))
    )
    return next((column for column in alike if column not in besides), None)


def find_date_and_visit(table: Table, names: Sequence[str]) -> tuple[int | None, int | None]:
    """The columns of a visit's date and of its number. Among measurements, `t` or `seconds` is no time."""
    dated = [n for n in names if "date" in words(n) and not {"birth", "death"}.intersection(words(n))]
    date, visit = table.find(*DATE_NAMES, *(dated if len(dated) == 1 else ())), table.find(*VISIT_NAMES)
    return table.find(*CLOCK_NAMES) if date is None and visit is None else date, visit
