"""Which files are WFDB records, and which only belong to one."""

import re
from collections.abc import Sequence
from pathlib import Path

from ...remarks import chose

_HEADER = ".hea"
_LONGEST_HEADER = 2**22
_TABLES = (".csv", ".tsv", ".txt", ".arff", ".ts", ".gz")


def is_header(path: Path) -> bool:
    """Whether a file is named as a WFDB header."""
    return path.suffix == _HEADER


def header_of(path: Path) -> Path | None:
    """The header of the record that is meant by a header, a signal or annotation file, or a bare name."""
    try:
        if path.is_dir() or (path.is_file() and path.suffix.lower() in _TABLES):
            return None
        if is_header(path):
            return path if path.exists() else None
        if (beside := Path(f"{path}{_HEADER}")).is_file():
            return beside
        if not path.is_file():
            return None
        if (beside := path.with_suffix(_HEADER)).is_file():
            return beside
        return next(
            (other for other in sorted(path.parent.glob(f"*{_HEADER}")) if path in _parts(other)), None
        )
    except OSError:
        return None


def without_parts(files: Sequence[Path]) -> list[Path]:
    """Drop signal files, annotation files and segments, so that a record is left as its header alone."""
    headers = {file for file in files if is_header(file)}
    parts = {part for header in headers for part in _parts(header) if part != header}
    for part in parts.intersection(files):
        chose(part, format="part of a WFDB record")
    return [
        file
        for file in files
        if file not in parts
        and (file in headers or file.suffix.lower() in _TABLES or file.with_suffix(_HEADER) not in headers)
    ]


def _parts(header: Path) -> set[Path]:
    """The signal files or segment headers that a header names. It need not be valid otherwise."""
    try:
        with header.open(encoding="ascii", errors="ignore") as stream:
            text = stream.read(_LONGEST_HEADER)
    except OSError:
        return set()
    names = re.findall(r"^[ \t]*([^#\s]\S*)", text, re.MULTILINE)
    suffix = _HEADER if names and "/" in names[0] else ""
    return {header.parent / f"{name}{suffix}" for name in names[1:]}
