"""Which of a table's labels mean a normal beat."""

import difflib
import logging
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..columns.person import person_in
from ..columns.site_rules import in_force
from ..discovery import AmbiguousError
from ..formats.text.numerals import is_missing, is_numeral, to_number
from ..records import UNLABELLED
from .shape import ABNORMAL, CLASSES, NORMAL

log = logging.getLogger(__name__)

_NORMAL = {"1", "n", "normal"}
# ECG5000's classes by number and by name, the AAMI classes, and plain words.
_ABNORMAL = {"2", "3", "4", "5", "r-on-t", "pvc", "sp", "ub", "s", "v", "f", "a", "sveb", "veb", "pac", "apc"}
_ABNORMAL |= {"abnormal", "anomaly", "anomalous"}
_UNKNOWN = {"unlabelled", "unlabeled", "unknown"}
# Beside these, 1 and N may as well mean "yes, abnormal" and "no, not normal".
_TWO_WAY = {"0", "-1", "y", "yes"}


def label_key(cell: str) -> str:
    """One spelling a label: `1.0e+00` gives `1`, `Normal` gives `normal`, and no label gives ``."""
    if cell.startswith("b'") and cell.endswith("'"):  # what pandas writes of SciPy's ARFF classes
        cell = cell[1:]
    cell = unicodedata.normalize("NFKC", cell).strip("' ").casefold()
    if is_missing(cell) or cell in _UNKNOWN:
        return ""
    return f"{to_number(cell) + 0.0:.15g}" if is_numeral(cell) else cell.removesuffix(".")


def classify(path: Path, cells: Sequence[str], normal_label: str | None) -> np.ndarray:
    """(n,) `NORMAL`, `ABNORMAL` or `UNLABELLED` for each label cell."""
    ruled = in_force() is not None
    keys = {cell: "" if ruled and person_in(cell) else label_key(cell) for cell in set(cells)}
    normal = _normal_keys(path, set(keys.values()) - {""}, normal_label)
    codes = {
        cell: (NORMAL if key in normal else ABNORMAL) if key else UNLABELLED for cell, key in keys.items()
    }
    return np.array([codes[cell] for cell in cells], np.int64)


def _normal_keys(path: Path, found: set[str], normal_label: str | None) -> set[str]:
    if found <= set(CLASSES):
        return {CLASSES[NORMAL]}
    listed = ", ".join(f"'{key[:20]}'" for key in sorted(found)[:8]) + (", ..." if len(found) > 8 else "")
    if normal_label:
        named = {label_key(label) for label in normal_label.split(",")}
        other_class = len(found) == 1 and all(map(is_numeral, found | named))
        if named & found or found <= _ABNORMAL or other_class:
            return named
        reason = (
            f"{path}: no beat has the label '{normal_label}' that the setting normal_label names. "
            f"Its labels are {listed}: set normal_label to the one that means normal."
        )
        if in_force() is None:
            raise AmbiguousError(reason)
        log.warning("%s", reason)  # an error would tell the coordinator whether anyone holds that label
        return named
    # Numbers mixed with words are two vocabularies, or a slip that would be counted as abnormal.
    one_kind = len({is_numeral(key) for key in found}) == 1
    doubtful = found & _TWO_WAY or any(map(_may_mean_normal, found - _ABNORMAL - _NORMAL))
    if found <= _ABNORMAL | _NORMAL or (found & _NORMAL and one_kind and not doubtful):
        return _NORMAL
    raise AmbiguousError(
        f"{path}: cannot tell which of the labels {listed} means a normal beat. "
        "Name it in the setting normal_label, for example --set normal_label=0."
    )


def _may_mean_normal(key: str) -> bool:
    """Whether a label is a decorated or mistyped `normal`, or another word for it."""
    return bool(
        re.search(r"(?<!ab)norm|nsr|healthy", key) or difflib.get_close_matches(key, ["normal"], cutoff=0.8)
    )
