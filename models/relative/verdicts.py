"""What a model says of measured beats."""

from typing import Any

import numpy as np

from ...common.beat_measures import KINDS, STATUS, Status
from ...common.files import Arrays
from ...common.metrics import Prediction
from .naming import NAMING_KEY, chances, inputs
from .rule import CUT_KEY, Rule

ABNORMAL, UNREADABLE, WARMING_UP = "abnormal", "unreadable", "warming up"
# A stretch of this many seconds without a beat gets a row of its own.
SILENT_SECONDS = 5.0

_WORDS = {
    Status.JUDGED: "normal",
    Status.IRREGULAR: "irregular rhythm",
    Status.WARMING_UP: WARMING_UP,
    Status.UNREADABLE: UNREADABLE,
}


def is_relative(model: Arrays) -> bool:
    """Whether a model of `ecg-anomaly` is of this method."""
    return CUT_KEY in model


def judge(model: Arrays, measures: np.ndarray) -> Prediction:
    """A beat that cannot be judged counts as not flagged, and its columns say why."""
    rule = Rule.of(model)
    score, status = rule.scores(measures), measures[:, STATUS].astype(int).tolist()
    flagged = np.flatnonzero(score > 0.5)
    columns: dict[str, list[Any]] = {
        "prediction": [_WORDS[Status(own)] for own in status],
        "score": [
            round(own, 6) if code <= Status.IRREGULAR else None
            for own, code in zip(score.tolist(), status, strict=True)
        ],
        "reason": [None] * len(status),
        "kind": [None] * len(status),
    }
    kinds = np.zeros(len(flagged), int)
    if NAMING_KEY in model:
        kinds = chances(model[NAMING_KEY], inputs(rule, measures[flagged])).argmax(axis=1)
    for beat, reason, kind in zip(flagged, rule.reasons(measures[flagged]), kinds, strict=True):
        columns["prediction"][beat], columns["reason"][beat] = ABNORMAL, reason
        columns["kind"][beat] = KINDS[kind] or None
    return Prediction.of_two(score, columns)


def silent_row(file: str, subject: str | None, time: float) -> dict[str, Any]:
    """The row of `predict` for a stretch without a beat, which begins at `time`."""
    known = {"file": file, "row": None, "subject": subject, "time": round(time, 3), "prediction": UNREADABLE}
    return known | {"score": None, "reason": "no beat", "kind": None, "label": None}
