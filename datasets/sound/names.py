"""What the names of recordings and their folders say: an id, a person, and which one a cell means."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from unicodedata import normalize

from ..columns.person import person_in
from ..formats.audio import AUDIO_SUFFIXES, CONVERT_SUFFIXES

SOUND_SUFFIXES = (*AUDIO_SUFFIXES, *CONVERT_SUFFIXES)

_SITE = r"(?:[amtp]v|phc|aortic|mitral|tricuspid|pulmon(?:ary|ic)|erb|apex|[lr][lu]sb)(?:[ _-]?\d)?"
_PERSON_AND_SITE = re.compile(rf"(.+?)[ _-]+{_SITE}", re.IGNORECASE)
# PASCAL's set B: the class, the person, the time in milliseconds, the site.
_PASCAL_PERSON = re.compile(r"\D+_(\d+)_\d{13}_[A-F].{0,3}")
_PASCAL_EXTRAS = re.compile(r"btraining_|^[ab]unlabelledtest(?=_)")
_NO_PERSON = re.compile(
    r"(site|cent(er|re)|clinic|hospital|ward|train(ing)?|test|set|batch|fold|part|day|week|visit|session"
    r"|device|class).*|(19|20)\d\d([-_.]?\d\d){0,2}|\D*",
    re.IGNORECASE,
)


def ids_of(files: Sequence[Path]) -> dict[Path, str]:
    """Each file's name without its suffix, after as few of its folders as tell all the files apart."""
    ids: dict[Path, str] = {}
    for depth in range(1, max(len(file.parts) for file in files) + 1):
        ids = {file: "/".join(file.with_suffix("").parts[-depth:]) for file in files}
        if len(set(ids.values())) == len(files):
            break
    return ids


def guess_people(files: Sequence[Path], root: Path) -> tuple[dict[Path, str], str]:
    """Whose the files are, where their folders or names give someone several; and which of the two did."""
    stems = Counter(file.stem for file in files)

    def by_folder(file: Path) -> str:
        name = file.parent.name
        numbered = not _NO_PERSON.fullmatch(name) and len(name) > 1
        sure = person_in(name) or re.fullmatch(_SITE, file.stem, re.IGNORECASE)
        own = sure or (numbered and (stems[file.stem] > 1 or file.stem.startswith(name)))
        return (person_in(name) or name) if own and root not in (file, file.parent) else ""

    def by_name(file: Path) -> str:
        match = _PERSON_AND_SITE.fullmatch(file.stem) or _PASCAL_PERSON.fullmatch(file.stem)
        return person_in(file.stem) or (match[1] if match else "")

    for whose, source in ((by_folder, "the folder's name"), (by_name, "the file's name")):
        people = {file: person for file in files if (person := whose(file))}
        if 2 * len(people) > len(files) and len(set(people.values())) < len(people):
            return people, source
    return {}, ""


class Index:
    """Finds recordings by what a table calls them. A cell only ever chooses among the files given."""

    def __init__(self, files: Sequence[Path], root: Path) -> None:
        self._named: dict[tuple[str, ...], list[Path]] = {}
        self._loose: dict[str, list[Path]] = {}
        self._people: dict[str, list[Path]] = {}
        self._shared = len({file.stem for file in files}) < len(files)
        for file in files:
            parts = _parts(file.absolute().as_posix())
            for start in range(len(parts)):
                self._named.setdefault(parts[start:], []).append(file)
            self._loose.setdefault(_loosely(parts[-1]), []).append(file)
            starts = [parts[-1][: gap.start()] for gap in re.finditer(r"[ _.-]|$", parts[-1])]
            folders = parts[len(parts) - len(file.relative_to(root).parts) : -1]
            for key in {*starts, *folders} - {""}:
                self._people.setdefault(key, []).append(file)

    def named(self, cell: str) -> list[Path]:
        """The files that a name or a path may mean, whatever its case and suffix."""
        parts = _parts(cell)
        # Where names repeat, `7/AV.wav` must not fall back on another person's `AV.wav`.
        for start in range(len(parts) - (self._shared and len(parts) > 1)):
            if found := self._named.get(parts[start:]):
                return found
        return self._loose.get(_loosely(parts[-1]), []) if parts and not self._shared else []

    def of_person(self, cell: str) -> list[Path]:
        """The files in a folder of this name, or whose names start with it."""
        return self._people.get(normalize("NFC", cell).casefold(), [])


def without_suffix(name: str) -> str:
    """A name without its suffix, if that is a sound's."""
    stem, dot, suffix = name.rpartition(".")
    return stem if dot + suffix.lower() in SOUND_SUFFIXES else name


def _parts(name: str) -> tuple[str, ...]:
    parts = without_suffix(normalize("NFC", name).casefold()).replace("\\", "/").split("/")
    return tuple(part for part in parts if part not in ("", ".", ".."))


def _loosely(stem: str) -> str:
    """PASCAL's tables spell their files' names with other prefixes and underscores."""
    return re.sub(r"_+", "_", _PASCAL_EXTRAS.sub("", stem))
