"""Which words mean a normal or an abnormal heart sound, in a table or as a folder's name."""

import re
from collections.abc import Sequence
from pathlib import Path

from ..columns.classes import class_name, healthy_or_ill
from ..columns.names import listed
from ..columns.site_rules import EACH_FOLDER, in_force
from ..records import UNLABELLED
from ..remarks import warn

CLASSES = ("normal", "abnormal")

_FINDINGS = r"(noisy)?murmurs?|extra ?(hls|s(ys)?toles?)|pathologic(al)?|unhealthy"
_ILL = re.compile(rf"1|yes|true|present|{_FINDINGS}")
_NO_LABEL = re.compile(r"|unknown|unsure|[ab]?unlabel(l?ed)?(test)?|arte?i?facts?")
# A folder so named is a class even if no folder has the other class, unlike `patients` or `1`.
_SURE = re.compile(rf"normal|abnormal|healthy|{_FINDINGS}")


def label_of(cell: str) -> int | None:
    """0, 1 or `UNLABELLED`; None if the word is not known."""
    word = class_name(cell)
    return UNLABELLED if _NO_LABEL.fullmatch(word) else healthy_or_ill(word, ill=bool(_ILL.fullmatch(word)))


def folder_labels(files: Sequence[Path], root: Path) -> dict[Path, int]:
    """The label of each file that has a class among its folders below `root`. The nearest counts."""
    rules = in_force()
    last = -2 if rules and rules.each == EACH_FOLDER else -1
    folders = {file: file.relative_to(root).parts[:last] for file in files}
    names = {name for own in folders.values() for name in own}
    numbered = any(name.isdecimal() and name not in ("0", "1") for name in names)
    labels = {name: label_of(name) for name in names if not (numbered and name.isdecimal())}
    if not {0, 1} <= set(labels.values()):
        labels = {name: label for name, label in labels.items() if _SURE.fullmatch(class_name(name))}
    known = {name: label for name, label in labels.items() if label is not None}
    return {file: known[name] for file, own in folders.items() for name in own if name in known}


def doubt_other_folders(files: Sequence[Path], labels: dict[Path, int], root: Path) -> None:
    """Warn of folders that stand beside class folders and name no known class."""
    names = {file.parent.name for file in files if file not in labels and file.parent != root}
    if labels and (others := sorted(name for name in names if label_of(name) != UNLABELLED)):
        warn(
            root,
            f"the folders {listed(others, 5)} name no class, so their recordings have no label. Move them "
            "into a folder named normal or abnormal, or add a labels.csv.",
        )
