"""The columns in which a beat is measured against the same person's recent beats."""

from enum import IntEnum

# Each grows as the beat gets odder, wider or earlier.
SIGNS = ("shape", "residual", "qrs_shape", "width", "early")
# `whole_shape` only helps to name an abnormal beat.
MEASURES = (*SIGNS, "whole_shape", "status", "kind")
STATUS, KIND = MEASURES.index("status"), MEASURES.index("kind")
# What an annotator called the beat; 0 is any other beat, or no label. A fusion of two kinds has -1.
KINDS = ("", "supraventricular", "ventricular")


class Status(IntEnum):
    """How far a beat can be judged. In an irregular rhythm, only its shape counts."""

    JUDGED = 0
    IRREGULAR = 1
    WARMING_UP = 2
    UNREADABLE = 3
