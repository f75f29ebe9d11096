"""Exports with a row for each event of a person, as REDCap writes them."""

from collections.abc import Sequence

import numpy as np

from ..columns.sheets import Sheet
from ..formats.text.headers import name_key

# As raw exports and exports with labels name them.
_EVENT_NAMES = ("redcapeventname", "redcaprepeatinstrument", "eventname", "repeatinstrument")
_OWN_NAMES = ("repeatinstance", "dataaccessgroup", "surveyidentifier", "surveytimestamp")


def has_events(sheet: Sheet) -> bool:
    """Whether REDCap has spread each person over the rows of several events or forms."""
    keys = set(map(name_key, sheet.names))
    return bool(keys & {*_EVENT_NAMES[:2]} or (keys & {*_EVENT_NAMES} and "Complete?" in sheet.names))


def redcap_columns(sheet: Sheet) -> list[int]:
    """The columns that REDCap adds by itself, such as each form's status: 0, 1 or 2."""
    keys = list(map(name_key, sheet.names))
    forms = [c for c, name in enumerate(sheet.names) if name.endswith("_complete") or name == "Complete?"]
    own = [c for c, key in enumerate(keys) if key.startswith("redcap")]
    if not forms:
        return own
    values = sheet.table.numbers(forms)
    status = (np.isin(values, (0, 1, 2)) | np.isnan(values)).all(axis=0)
    # Elsewhere, `treatment_complete` is a yes or a no.
    if not (own or has_events(sheet) or keys[0] == "recordid" or (values[:, status] == 2).any()):
        return []
    named = [c for c, key in enumerate(keys) if key in (*_EVENT_NAMES, *_OWN_NAMES)]
    return [*own, *named, *np.array(forms)[status].tolist()]


def join_events(
    x: np.ndarray, labels: np.ndarray, people: Sequence[str], *, whole: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (n, features) values and (n,) labels after joining each person's rows, and which rows remain.

    A row that shares no filled column with the person's others, such as enrolment or the final outcome,
    completes them. Rows that repeat a measurement stay apart. No person's rows depend on another's.

    Args:
        labels: Empty where there is none.
        whole: Make one row of each person: the first value of each feature, and the last label.
    """
    x, labels, keep = x.copy(), labels.copy(), np.zeros(len(x), bool)
    filled = np.column_stack([~np.isnan(x), labels != ""])
    rows_of: dict[object, list[int]] = {}
    for row, person in enumerate(people):
        rows_of.setdefault(person or row, []).append(row)
    for own in rows_of.values():
        rows = np.array(own)
        repeats = filled[rows][:, filled[rows].sum(axis=0) > 1].any(axis=1) & (not whole)
        kept = rows[repeats] if repeats.any() else rows[:1]
        keep[kept] = True
        for row in rows[~repeats]:
            x[kept] = np.where(np.isnan(x[kept]), x[row], x[kept])
            if labels[row]:
                labels[kept] = labels[row]
    return x, labels, keep
