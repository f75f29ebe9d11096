"""The unit that a column's name states, as in `rr (ms)` or `timestampNanos`."""

import re

from ..formats.text.headers import name_key
from .names import words

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}

_SPELLINGS = {
    "s": r"s|secs?|seconds?",
    "ms": r"ms|msecs?|millis|millisecs?|milliseconds?",
    "us": r"[u\u03bc]s|usec|micros|microseconds?",
    "ns": r"ns|nsec|nanos|nanoseconds?",
}


def unit_of(name: str) -> str | None:
    """The unit that a word of the name spells, alone or joined to `time`."""
    own = [re.sub(r"^time(stamp)?+(?!s$)", "", word) for word in words(name)]
    return next(
        (unit for unit, spelt in _SPELLINGS.items() if any(re.fullmatch(spelt, w) for w in own)), None
    )


def states(name: str, quantity: str) -> bool:
    """Whether a name is a quantity, given as a pattern for its `name_key`, with or without a unit."""
    return bool(re.fullmatch(f"({quantity})(in)?({'|'.join(_SPELLINGS.values())})?", name_key(name)))
