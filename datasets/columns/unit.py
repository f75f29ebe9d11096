"""The unit that a column's name states, as in `rr (ms)`, `timestampNanos` or `gyro_x [deg/s]`."""

import math
import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from ..formats.text.headers import name_key
from .names import words

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}

_SPELLINGS = {
    "s": r"s|secs?|seconds?",
    "ms": r"ms|msecs?|millis|millisecs?|milliseconds?",
    "us": r"[u\u03bc]s|usec|micros|microseconds?",
    "ns": r"ns|nsec|nanos|nanoseconds?",
}

# For each quantity, each unit's size and its spellings, in lower case and without spaces.
_QUANTITIES: dict[str, dict[str, tuple[float, str]]] = {
    "time": {
        **{unit: (SECONDS[unit], spelt) for unit, spelt in _SPELLINGS.items()},
        "min": (60, r"mins?|minutes?"),
        "h": (3600, r"h|hrs?|hours?"),
        "d": (86_400, r"days?"),
    },
    "squared time": {"s^2": (1, r"s(ec)?\^?2"), "ms^2": (1e-6, r"ms(ec)?\^?2")},
    "frequency": {"Hz": (1, r"hz"), "1/min": (1 / 60, r"bpm|(1|beats)?/min")},
    "mass": {"kg": (1, r"kgs?"), "g": (1e-3, r"g|grams?"), "mg": (1e-6, r"mg"), "lb": (0.45359237, r"lbs?")},
    "length": {"m": (1, r"m"), "cm": (0.01, r"cm"), "mm": (1e-3, r"mm"), "in": (0.0254, r"in|inch(es)?")},
    "pressure": {"mmHg": (1, r"mmhg"), "kPa": (7.50062, r"kpa")},
    "mass concentration": {
        "g/L": (1, r"g[/_]l|mg[/_]ml"),
        "g/dL": (10, r"g[/_]?dl"),
        "mg/dL": (0.01, r"mg[/_]?dl"),
        "mg/L": (1e-3, r"mg[/_]l|ug[/_]ml"),
        "ug/L": (1e-6, r"ug[/_]l|ng[/_]?ml"),
        "ng/L": (1e-9, r"ng[/_]l|pg[/_]?ml"),
    },
    "molar concentration": {
        "mmol/L": (1, r"mmol[/_]?l"),
        "umol/L": (1e-3, r"umol[/_]?l"),
        "nmol/L": (1e-6, r"nmol[/_]?l"),
    },
    "voltage": {"V": (1, r"v|volts?"), "mV": (1e-3, r"mv|millivolts?"), "uV": (1e-6, r"uv|microvolts?")},
    "acceleration": {
        "m/s^2": (1, r"m[/_]s(ec)?(\^?2|/s)|m[.*\u00b7]?s\^?-2|mps2|mss"),
        "g": (9.80665, r"g|gs|g's"),
        "mg": (9.80665e-3, r"mg|millig"),
    },
    "rotation": {
        "rad/s": (1, r"rad(ians?)?(/|_|_?per_?)?s(ec(ond)?)?|rad[.*\u00b7]?s\^?-1"),
        "deg/s": (math.pi / 180, r"(deg(rees?)?|\u00b0)(/|_|_?per_?)?s(ec(ond)?)?|dps"),
        "mdps": (math.pi / 180_000, r"mdps|mdeg/s"),
        "rpm": (math.pi / 30, r"rpm"),
    },
}
_YEAR = 365.25 * 86_400
# In a column's name these are likelier a date's part, so they count only where a unit is expected.
_LONG_TIMES = {
    "weeks": (7 * 86_400, r"wks?|weeks?"),
    "months": (_YEAR / 12, r"mos?|months?"),
    "years": (_YEAR, r"y|yrs?|years?"),
    "d": (86_400, r"d"),
}
_SCALES = {"C": r"(\u00b0|deg(rees?)?)?c(elsius)?", "F": r"(\u00b0|deg(rees?)?)?f(ahrenheit)?"}
_BRACKETED = re.compile(r"(.*?)[\s_]*[(\[]\s*(?:in )?([^()\[\]]+)[)\]]\s*")
# Outside brackets these are likelier a word or an index: `hr_min`, `resting_hr`, `lead_v`, `sex_m`.
_ONLY_IN_BRACKETS = re.compile(r"[a-z]|in|min|hrs?|us|gs|ns")


@dataclass(frozen=True)
class Unit:
    """A unit. `size` is in the first unit of its quantity."""

    name: str
    quantity: str
    size: float

    def factor_to(self, other: "Unit") -> float | None:
        """What turns values in this unit into `other`; None if the two measure different things."""
        return self.size / other.size if self.quantity == other.quantity else None


@lru_cache(maxsize=256)
def parse_unit(text: str, *quantities: str) -> Unit | None:
    """The unit that `text` spells, among `quantities` if any are given. `g` is then a mass or gravity."""
    key = _spelling(text)
    for quantity in quantities or _QUANTITIES:
        for name, (size, spelt) in _QUANTITIES[quantity].items():
            if re.fullmatch(spelt, key):
                return Unit(name, quantity, size)
    return None


def stated_units(text: str) -> list[Unit]:
    """Each unit that `text` may spell, where it is known to be a unit. Temperatures differ by name alone."""
    key = _spelling(text)
    return [
        *filter(None, (parse_unit(text, quantity) for quantity in _QUANTITIES)),
        *(
            Unit(name, "time", size)
            for name, (size, spelt) in _LONG_TIMES.items()
            if re.fullmatch(spelt, key)
        ),
        *(Unit(name, "temperature", 1) for name, spelt in _SCALES.items() if re.fullmatch(spelt, key)),
    ]


def spelled_alike(a: str, b: str) -> bool:
    """Whether two units differ at most in case and spacing."""
    return _spelling(a) == _spelling(b)


def split_unit(name: str, *quantities: str) -> tuple[str, Unit | None]:
    """A column's name without its unit, and the unit: `RMSSD (ms)` and `rmssd_ms` give milliseconds."""
    if match := _BRACKETED.fullmatch(name):
        unit = parse_unit(match[2], *quantities)
        return (match[1], unit) if unit else (name, None)
    for gap in re.finditer(r"[\s_/,.]+", name):
        tail = name[gap.end() :]
        if gap.start() and (unit := parse_unit(tail, *quantities)):
            sure = quantities or not _ONLY_IN_BRACKETS.fullmatch(_spelling(tail))
            return (name[: gap.start()], unit) if sure else (name, None)
    return name, None


def _spelling(text: str) -> str:
    plain = unicodedata.normalize("NFKC", text).casefold()
    return re.sub(r"\s", "", plain).replace("\u03bc", "u").replace("\u2212", "-")


def unit_of(name: str) -> str | None:
    """The unit of time that a word of the name spells, alone or joined to `time`."""
    own = [re.sub(r"^time(stamp)?+(?!s$)", "", word) for word in words(name)]
    return next(
        (unit for unit, spelt in _SPELLINGS.items() if any(re.fullmatch(spelt, w) for w in own)), None
    )


def states(name: str, quantity: str) -> bool:
    """Whether a name is a quantity, given as a pattern for its `name_key`, with or without a unit."""
    return bool(re.fullmatch(f"({quantity})(in)?({'|'.join(_SPELLINGS.values())})?", name_key(name)))
