"""Which files are WFDB records, and which only belong to one. The case of their names does not matter."""

import functools
import os
import time
from collections.abc import Sequence
from pathlib import Path

from ...remarks import chose
from .header import header_lines

_HEADER = ".hea"
_TABLES = (".csv", ".tsv", ".txt", ".arff", ".ts", ".gz")
_NOT_ANNOTATIONS = (*_TABLES, _HEADER, ".dat", ".mat", ".edf", ".wav", ".xlsx")
_SETTLED_SECONDS = 3  # the coarsest file system keeps a folder's time to 2 s


def is_header(path: Path) -> bool:
    """Whether a file is named as a WFDB header."""
    return path.suffix.lower() == _HEADER


def beside(path: Path, name: str) -> Path:
    """The file of this name in the folder of `path`, in another case if it exists only so."""
    if os.path.lexists(exact := path.parent / name):
        return exact
    alike = [own for own in _named(path.parent, exact.stem) if own.name.lower() == name.lower()]
    return alike[0] if len(alike) == 1 else exact


def header_of(path: Path) -> Path | None:
    """The header of the record that is meant by a header, a signal or annotation file, or a bare name."""
    try:
        if path.is_dir() or (path.is_file() and path.suffix.lower() in _TABLES):
            return None
        if is_header(path):
            return path if path.exists() else None
        if (header := beside(path, f"{path.name}{_HEADER}")).is_file():
            return header
        if not path.is_file():
            return None
        if (header := beside(path, f"{path.stem}{_HEADER}")).is_file():
            return header
        headers = sorted(filter(is_header, path.parent.iterdir()))
        return next((other for other in headers if path in _parts(other)), None)
    except OSError:
        return None


def annotation_files(recording: Path) -> dict[str, Path]:
    """The files that are named as a recording's annotations, by their annotator in lower case."""
    # WFDB's programs name those of `night.edf` as `night.edf.atr`.
    files = [*_named(recording.parent, recording.stem), *_named(recording.parent, recording.name)]
    files = [file for file in files if file.suffix and file.suffix.lower() not in _NOT_ANNOTATIONS]
    parts = _parts(recording) if files and is_header(recording) else set()
    twins = sum(file.suffix == recording.suffix for file in _named(recording.parent, recording.stem)) > 1
    return {
        file.suffix[1:].lower(): file
        for file in files
        if file not in (*parts, recording) and (not twins or file.stem in (recording.stem, recording.name))
    }


def without_parts(files: Sequence[Path]) -> list[Path]:
    """Drop signal files, annotation files and segments, so that a record is left as its header alone."""
    headers = {file for file in files if is_header(file)}
    parts = {part for header in headers for part in _parts(header) if part != header}
    for part in sorted(parts.intersection(files)):
        chose(part, format="part of a WFDB record")
    stems = {(header.parent, header.stem.lower()) for header in headers}
    return [
        file
        for file in files
        if file not in parts
        and (
            file in headers or file.suffix.lower() in _TABLES or (file.parent, file.stem.lower()) not in stems
        )
    ]


def _parts(header: Path) -> set[Path]:
    """The signal files or segment headers that a header names. It need not be valid otherwise."""
    try:
        names = [words[0] for line in header_lines(header) if (words := line.split())]
    except OSError:
        return set()
    suffix = _HEADER if names and "/" in names[0] else ""
    return {beside(header, f"{name}{suffix}") for name in set(names[1:])}


def _named(folder: Path, stem: str) -> list[Path]:
    """A folder of thousands of records is listed once, unless it is changing."""
    try:
        changed = folder.stat().st_ctime, folder.stat().st_mtime
        listing = _listing if abs(time.time() - max(changed)) > _SETTLED_SECONDS else _listing.__wrapped__
        return [folder / name for name in listing(folder.absolute(), changed).get(stem.lower(), ())]
    except OSError:
        return []


@functools.lru_cache(maxsize=4)
def _listing(folder: Path, _changed: tuple[float, float]) -> dict[str, list[str]]:
    by_stem: dict[str, list[str]] = {}
    for name in sorted(entry.name for entry in os.scandir(folder) if not entry.is_dir()):
        by_stem.setdefault((name.rpartition(".")[0] or name).lower(), []).append(name)
    return by_stem
