"""Which column holds the label."""

import re

from ..formats.text.headers import name_key
from ..formats.text.table import Table

PLAIN_LABEL_NAMES = ("label", "labels", "class", "target", "class label", "class val")
LABEL_NAMES = (*PLAIN_LABEL_NAMES, "diagnosis", "outcome")
# Labels in a table that only lists people or files. Beside measurements, they may be features.
GROUP_NAMES = ("group", "condition", "depressed")

TOTAL = r"(total|score|sum)*"
_SCORES = {
    "hamd": re.compile(rf"{TOTAL}(hamd|hdrs|hrsd)(17|21|24)?{TOTAL}"),
    "phq9": re.compile(rf"{TOTAL}phq9?{TOTAL}"),
}


def find_label(table: Table, *, listing: bool = False) -> int | None:
    """The column of labels. `listing` says that the table lists people or files, and measures nothing."""
    return table.find(*LABEL_NAMES, *(GROUP_NAMES if listing else ()))


def scale_of(name: str) -> str | None:
    """`hamd` or `phq9`, if the name is that of such a total score."""
    return next((scale for scale, pattern in _SCORES.items() if pattern.fullmatch(name_key(name))), None)
