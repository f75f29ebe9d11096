"""What a column's name says about it."""

import re
from collections.abc import Sequence

from ..ecg.columns import LABEL_NAMES as _BEAT_LABELS
from ..ecg.columns import SUBJECT_NAMES as _BEAT_SUBJECTS
from ..formats.text.headers import name_key

SUBJECT_NAMES = (
    *_BEAT_SUBJECTS,
    *("person", "person id", "subj", "subj id", "subject no", "subject number", "patient no"),
    *("patient number", "user", "user id", "pid", "mrn", "record id", "id", "record", "file", "file name"),
)
LABEL_NAMES = (*_BEAT_LABELS, "diagnosis", "outcome")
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
# The first columns of a table that `write_visits` wrote; the number is its format version.
PREPARED_NAMES = ("row (vitalfed 1)", "subject", "label", "seconds", "synthetic")

_TOTAL = r"(total|score|sum)*"
_SCORES = {
    "hamd": re.compile(rf"{_TOTAL}(hamd|hdrs|hrsd)(17|21|24)?{_TOTAL}"),
    "phq9": re.compile(rf"{_TOTAL}phq9?{_TOTAL}"),
}
_QUESTIONNAIRE = re.compile(
    r"(phq|hamd|hama|hdrs|hrsd|gad|isi|meq|bdi|bai|madrs|pdss|asi|ssi|qids|cesd|psqi|stai|dass|hads|epds|ymrs"
    rf"|gds|pss)(ii|sr|q|item)?{_TOTAL}"
)
_BOOKKEEPING_WORDS = frozenset({"id", "uid", "uuid", "mrn", "date", "datetime", "timestamp", "dob"})
_BOOKKEEPING = re.compile(
    r"|unnamed\d+|index|idx|level0|n[or]|number|year|month|(start|end|visit)time|time(s|ms|sec|seconds)"
    r"|(subj|subject|patient|participant|person|user|device|record|row|visit|session|sample|case|site|study)"
    r"(id|no|nr|num|number|code|index)?|(first|last|full|sur)?name|notes?|comments?|remarks?|phone(number)?"
    r"|(zip|post|postal)code|plantedgroup|synthetic"
)
_ROLES = frozenset(map(name_key, (*SUBJECT_NAMES, *LABEL_NAMES, *DATE_NAMES, *VISIT_NAMES)))


def words(name: str) -> list[str]:
    """The words of a name in lower case: `deviceId_2` gives `device` and `id`."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def find_name(names: Sequence[str], wanted: str) -> int | None:
    """The position of a name in any case, or else of the only one that differs just in punctuation."""
    for spell in (str, str.casefold, name_key):
        key = spell(wanted.strip())
        found = [index for index, name in enumerate(names) if spell(name) == key]
        if key and len(found) == 1:
            return found[0]
    return None


def scale_of(name: str) -> str | None:
    """`hamd` or `phq9`, if the name is that of such a total score."""
    return next((scale for scale, pattern in _SCORES.items() if pattern.fullmatch(name_key(name))), None)


def is_measurement(name: str) -> bool:
    """False for the names of ids, dates, labels, notes and questionnaire scores."""
    key, parts = name_key(name), words(name)
    pairs = map(str.__add__, parts, parts[1:])  # HAM-D is two words
    return not (
        key in _ROLES
        or _BOOKKEEPING.fullmatch(key)
        or _BOOKKEEPING_WORDS.intersection(parts)
        or any(map(_QUESTIONNAIRE.fullmatch, (*parts, *pairs)))
    )


def listed(names: Sequence[str], most: int = 8) -> str:
    """Some names in quotes, for a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(f"'{name[:40]}'" for name in names[:most]) + more
