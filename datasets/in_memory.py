"""Tables that readers open by a path, as they do files, but that are never on a disk."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Held:
    """Tab-separated lines.

    Attributes:
        named_columns: How many columns the first line names; 0 if it is no header.
    """

    lines: list[str]
    named_columns: int


_HELD: ContextVar[dict[Path, Held]] = ContextVar("held")


@contextmanager
def holding() -> Iterator[None]:
    """A block, or a decorated function, at whose end all that was held in it is let go."""
    token = _HELD.set(dict(_HELD.get({})))
    try:
        yield
    finally:
        _HELD.reset(token)


def hold(path: Path, table: Held) -> None:
    """Make `path` stand for a table, within `holding`."""
    _HELD.get()[path] = table


def held(path: Path) -> Held | None:
    """The table that a path stands for, if any."""
    return _HELD.get({}).get(path)
