"""What the name of a column says that it measures."""

import re
import unicodedata

from ..columns.names import words
from ..formats.text.headers import name_key

COUNT_NAMES = ("activity", "activity counts", "activity count", "counts", "count", "cpm", "axis1", "pim")
# As Actiware and other programs translate it.
ACTIVITY_NAMES = (
    *("activité", "aktivität", "activiteit", "actividad", "attività", "atividade", "actividade", "aktivitet"),
    *(
        "aktiivisuus",
        "aktywność",
        "aktivita",
        "активность",
        "活动",
        "活動",
        "活動量",
        "アクティビティ",
        "활동",
    ),
)

# What may stand for the counts, best first, and what it is if it is not a device's usual count.
_MEASURES = (
    *((name_key(name), "PIM" if name == "pim" else "") for name in COUNT_NAMES),
    ("|".join(name_key(unicodedata.normalize("NFKD", name)) for name in ACTIVITY_NAMES), ""),
    (r"activity(in)?(mw)?(counts?|cpm)(per(min|minute|epoch)|min)?|counts?(per)?(min|minute|epoch)", ""),
    (r"(axis|axe|achse|eje|asse|eixo)1(counts?)?|vertical(axis|counts?)", ""),
    (r"(vectormagnitude|vm)(counts?)?", "vector magnitude"),
    (r"svm(gs?)?|sumofvectormagnitudes?", "sum of vector magnitudes"),
)
_OTHER = {
    "steps": r"steps?|stepcounts?|schritte|pasos|passos|passi|stappen|cadence",
    "light": r"lux|(white|red|green|blue)?light|illuminance|licht|lumiere|luz|luce|luminosidade|uv[ab]?",
    "temperature": r"(skin)?temp|temperat\w+|celsius|fahrenheit",
    "the heartbeat": r"hr|hrv|heart(rate)?|pulse?|bpm|rr|ibi|rmssd|herzfrequenz",
    "energy": r"k?cals?|calories?|kj|energy|mets?",
    "a state": r"sleep|wake|awake|stage|marker|event|button|status|state|posture|(non)?wear|worn|offwrist"
    r"|inclin\w+|mobility|flag",
    "another quantity": r"battery|volt(age)?|distance|speed|floors|altitude|elevation|spo|oxygen|glucose"
    r"|eda|gsr|humidity|pressure|noise|stress|resp(iration)?|rssi|latitude|longitude|angle[xyz]?",
}


def count_columns(header: tuple[str, ...]) -> list[int]:
    """The columns with the best name for counts."""
    keys = [name_key(_plain(name)) for name in header]
    found = ([c for c, key in enumerate(keys) if re.fullmatch(pattern, key)] for pattern, _ in _MEASURES)
    return next(filter(None, found), [])


def other_quantity(name: str) -> str | None:
    """What a column measures, if its name says that it is not movement."""
    own = words(_plain(name))
    return next((what for what, spelt in _OTHER.items() if any(re.fullmatch(spelt, w) for w in own)), None)


def measure(name: str) -> str:
    """What a column holds, such as `vector magnitude` or `steps`; empty for counts and for unknown names."""
    key = name_key(_plain(name))
    return next(
        (what for pattern, what in _MEASURES if re.fullmatch(pattern, key)), other_quantity(name) or ""
    )


def _plain(name: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
