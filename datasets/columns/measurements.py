"""Which columns hold measurements, rather than ids, dates, labels, notes or questionnaire scores."""

import re

from ..formats.text.headers import name_key
from .label import LABEL_NAMES, TOTAL
from .names import words
from .person import SUBJECT_NAMES
from .time import CLOCK_NAMES, DATE_NAMES, VISIT_NAMES
from .unit import split_unit

_QUESTIONNAIRE = re.compile(
    r"(phq|hamd|hama|hdrs|hrsd|gad|isi|meq|bdi|bai|madrs|pdss|asi|ssi|qids|cesd|psqi|stai|dass|hads|epds|ymrs"
    rf"|gds|pss)(ii|sr|q|item)?{TOTAL}"
)
_BOOKKEEPING_WORDS = frozenset({"id", "uid", "uuid", "mrn", "date", "datetime", "timestamp", "dob"})
_BOOKKEEPING = re.compile(
    r"|unnamed\d+|index|idx|level0|n[or]|number|year|month|(start|end|visit)time|time(s|ms|sec|seconds)"
    r"|(subj|subject|patient|participant|person|user|device|record|row|visit|session|sample|case|site|study)"
    r"(id|no|nr|num|number|code|index)?|(first|last|full|sur)?name|notes?|comments?|remarks?|phone(number)?"
    r"|(zip|post|postal)code|plantedgroup|synthetic"
)
_NEVER_ZERO = re.compile(
    r"chol(esterol)?|hdl|ldl|glucose|bmi|weight|height|bp|sbp|dbp|trestbps|(blood)?pressure|systolic|diastolic"
    r"|hr|heartrate|pulse|creatinine|sodium|potassium|albumin|ha?emoglobin|hba|spo|lvef|sdnn|rmssd"
)
_MEASURE = re.compile(r"age|alter|edad|steps|dose|duration|days|years|minutes|temp(erature)?|rate|level|rank")
_NOT_ITSELF = frozenset({"change", "diff", "delta", "loss", "gain", "sd", "std", "count", "days", "missing"})
_ROLES = frozenset(map(name_key, (*SUBJECT_NAMES, *LABEL_NAMES, *CLOCK_NAMES, *DATE_NAMES, *VISIT_NAMES)))


def is_never_zero(name: str) -> bool:
    """Whether a column is named for something that is above 0 in the living."""
    parts = words(name)
    return any(map(_NEVER_ZERO.fullmatch, (*parts, "".join(parts)))) and not _NOT_ITSELF.intersection(parts)


def is_known_measure(name: str) -> bool:
    """Whether a name says that its column is measured, whatever its values look like."""
    return is_never_zero(name) or any(map(_MEASURE.fullmatch, words(name))) or split_unit(name)[1] is not None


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
