"""The sample rate that the lines above a log's rows state."""

import re

from ...formats.text.numerals import decimal_mark, to_number

_RATE_KEY = r"sampl(?:e|ing)[ _-]?(?:rate|freq(?:uency)?)|\b(?:fs|srate|sfreq|abtastrate)"
STATED_RATE = re.compile(
    rf"(?:(?:{_RATE_KEY})(?:[ _(\[]*(k?)hz)?|^\W*(?:rate|frequency))[\W_]{{1,6}}(\d+(?:[.,]\d+)?) ?(k?)", re.I
)
_STATED_STEP = re.compile(r"sampl(?:e|ing)[ _-]?(?:interval|period)[\W_]{1,6}(\d+(?:[.,]\d+)?) ?(m?s)", re.I)
_HERTZ = re.compile(r"(?<![\d.,-])(\d{3,5}(?:\.\d+)?) ?(?:hz|hertz|sps|samples/s)", re.I)
_FILTER = re.compile(r"filter|pass|notch|band|cut", re.I)


def stated_rate(above: list[str]) -> float | None:
    """The samples a second that the lines above the rows give, if they agree."""
    found = set()
    for line in above:
        if stated := STATED_RATE.search(line):
            found.add(to_number(stated[2]) * (1000 if stated[1] or stated[3] else 1))
        elif (step := _STATED_STEP.search(line)) and (
            seconds := to_number(step[1], decimal_mark([step[1]]) or ".")
        ):
            found.add(round((1000 if step[2].lower() == "ms" else 1) / seconds, 2))
    if not found:
        found = {float(m[1]) for line in above if not _FILTER.search(line) and (m := _HERTZ.search(line))}
    return found.pop() if len(found) == 1 else None
