"""How wide a table may be, checked before the work that a wider one would cost."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

from ...common.errors import InputError

MAX_LINES = 20_000_000
MAX_LINE_BYTES = 2**24
MAX_COLUMNS = 50_000
# For a file with one wide line, which is a whole recording.
MAX_VALUES_ON_A_LINE = 1_000_000

_BLOCK = 2**20


class _Stream(Protocol):
    def read(self, size: int, /) -> bytes: ...


def checked_blocks(path: Path, stream: _Stream, ends: Sequence[bytes] = (b"\n", b"\r")) -> Iterator[bytes]:
    """The stream's bytes, up to the first line that is too long. Any of `ends` ends a line."""
    length = 0
    while block := stream.read(_BLOCK):
        places = [place for end in ends if (place := block.find(end)) >= 0]
        length += min(places, default=len(block))
        if length > MAX_LINE_BYTES:
            raise InputError(
                f"{path}: has a line or a cell of more than {MAX_LINE_BYTES / 2**20:,.0f} MB. Give each "
                f"record or sample a line of its own, of at most {MAX_COLUMNS:,} columns."
            )
        if places:
            length = len(block) - 1 - max(map(block.rfind, ends))
        yield block


def check_lines(path: Path, count: int) -> None:
    """Refuse a table of so many lines, if they are too many."""
    if count > MAX_LINES:
        raise InputError(f"{path}: has more than {MAX_LINES:,} lines. Split it into several files.")


def check_columns(path: Path, count: int, *, rows: int) -> None:
    """Refuse a table of which so many `rows` have `count` cells, if those are too many."""
    if rows > 1 and count > MAX_COLUMNS:
        raise InputError(f"{path}: has more than {MAX_COLUMNS:,} columns. Keep only those that are needed.")
    if count > MAX_VALUES_ON_A_LINE:
        raise InputError(
            f"{path}: has more than {MAX_VALUES_ON_A_LINE:,} columns on one line. A table may have "
            f"{MAX_COLUMNS:,}; write a long recording with one value a line."
        )
