"""The pieces of work that are under way in this process, which a command shows if they take long."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field


@dataclass(eq=False)
class Task:
    """A piece of work that is under way, of `total` steps if they can be counted."""

    title: str
    total: int | None = None
    done: int = 0
    began: float = field(default_factory=time.monotonic)

    def advance(self, steps: int = 1) -> None:
        """Some more steps are done."""
        self.done += steps


_UNDER_WAY: list[Task] = []


@contextmanager
def working(title: str, *, total: int | None = None) -> Iterator[Task]:
    """Name what a block or a decorated function does, at any depth. A command shows it if it takes long.

    It costs microseconds and prints nothing itself. The title may name a file: it stays on this machine.
    """
    _UNDER_WAY.append(task := Task(title, total))
    try:
        yield task
    finally:
        _UNDER_WAY.remove(task)


def under_way() -> list[Task]:
    """The work of this process that has a title, from the outermost in. Any thread may ask."""
    return [task for task in _UNDER_WAY.copy() if task.title]
