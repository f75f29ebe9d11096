"""Finding the files under a path, and reading each so that a broken one does not stop the rest."""

import os
import re
import stat
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import TypeVar

from ..common.cores import in_order
from ..common.errors import InputError
from ..common.tasks import working
from . import remarks
from .in_memory import held
from .records import Skipped

T = TypeVar("T")

_STRAY = re.compile(
    r"\..*|~\$.*|.*~|thumbs\.db|desktop\.ini|__macosx|__pycache__|icon\r|\$recycle\.bin", re.I
)
_DOCUMENT = re.compile(
    r"(readme|licen[cs]e|copying|changelog|annotators|(sha\d*|md5|check)sums?)(\.txt)?"
    r"|records|.*\.(md|rst|html?|pdf|md5|sha\d+)",
    re.I,
)
_SHOWN = 5
_SHOWN_LINES = 20


class AmbiguousError(InputError):
    """A file is sound, but only a setting can say what it means.

    It stops the reading of a whole folder, whose other files may otherwise be misread in silence.
    """


def find_files(path: Path) -> list[Path]:
    """The file itself, or all files under a folder in sorted order, less hidden files and documentation.

    Links are followed, each folder once. A folder that cannot be listed is returned like a file, so that
    reading it reports why.
    """
    if held(path):
        return [path]
    if not os.path.isdir(path):  # noqa: PTH112 (unlike `Path.is_dir`, it never raises)
        try:
            path.stat()
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from error
        return [path]
    found: list[Path] = []
    seen = {path.resolve()}
    walk = os.walk(path, onerror=lambda error: found.append(Path(error.filename)), followlinks=True)
    for top, folders, names in walk:
        listed, folders[:] = sorted(folders), []
        for name in listed:
            if not _STRAY.fullmatch(name) and (target := Path(top, name).resolve()) not in seen:
                seen.add(target)
                folders.append(name)
        for file in (Path(top, name) for name in sorted(names) if not _STRAY.fullmatch(name)):
            if _DOCUMENT.fullmatch(file.name):
                remarks.chose(file, format=remarks.DOCUMENTATION)
            elif _would_block(file):
                remarks.found([file])
            else:
                found.append(file)
    found.sort(key=lambda file: file.parts)
    remarks.found(found)
    return found


def _would_block(file: Path) -> bool:
    try:
        return not stat.S_ISREG(file.stat().st_mode)
    except OSError:
        return False


def read_each(
    path: Path, files: Sequence[Path], read: Callable[[Path], T], *, expected: str, parallel: bool = False
) -> tuple[list[T], list[Skipped]]:
    """Read the files found under `path`, and list those that raised `InputError` with the reason.

    Args:
        expected: What `path` should hold, for the message when nothing is read: `beat tables`.
        parallel: Whether other processes may read some of the files. `read` must then change nothing
            outside itself, remarks aside.

    Raises:
        InputError: `path` is one file and is broken, or no file could be read.
    """
    results: list[T] = []
    skipped: list[Skipped] = []

    def attempt(file: Path) -> tuple[list[T], list[Skipped]]:
        try:
            with working(file.name):
                return [read(file)], []
        except InputError as error:
            if isinstance(error, AmbiguousError) or file == path or not path.is_dir():
                raise
            remarks.forget(file)
            return [], [Skipped(str(file), str(error).removeprefix(f"{file}: "))]

    def apart(file: Path) -> tuple[list[T], list[Skipped], list[remarks.Call]]:
        if os.getpid() == here:
            return *attempt(file), []
        with remarks.put_off() as remarked:
            return *attempt(file), remarked

    here = os.getpid()
    with closing(in_order(apart, files, title="Reading", parallel=parallel)) as outcomes:
        for result, skip, remarked in outcomes:
            for remark in remarked:
                remark()
            results += result
            skipped += skip
    if not results:
        reasons = [f"  {item.path}: {item.reason}" for item in skipped[:_SHOWN]]
        if len(skipped) > _SHOWN:
            reasons.append(f"  and {len(skipped) - _SHOWN} more files")
        raise InputError(
            "\n".join([f"{path}: holds no {expected} that can be read. Check the path.", *reasons])
        )
    return results, skipped


def skipped_lines(path: Path, problems: Iterable[tuple[int, str]]) -> list[Skipped]:
    """One entry a reason, from pairs of a line number and what is wrong with that row."""
    by_reason: dict[str, list[int]] = {}
    for line, reason in sorted(problems):
        by_reason.setdefault(reason, []).append(line)
    entries = []
    for reason, lines in by_reason.items():
        shown = ", ".join(map(str, lines[:_SHOWN_LINES]))
        more = f" and {len(lines) - _SHOWN_LINES} more" if len(lines) > _SHOWN_LINES else ""
        where = f"line {shown}: the row" if len(lines) == 1 else f"lines {shown}{more}: each row"
        entries.append(Skipped(str(path), f"{where} {reason}."))
    return entries
