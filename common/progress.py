"""How a run, or any long piece of work, tells whoever is watching where it is."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from operator import methodcaller

from pydantic import BaseModel

TRAINING = "Training"


class RoundLog(BaseModel):
    """One round: how long it took, how many sites answered, and a point on each learning curve."""

    seconds: float
    sites: int
    figures: dict[str, float]


@dataclass(frozen=True)
class SiteStatus:
    """One site at this moment. What the coordinator has not been told is None.

    Attributes:
        fault: Why it is not taking part, if it is not.
    """

    name: str
    online: bool
    fault: str = ""
    records: int | None = None
    epsilon: float | None = None
    bytes_sent: int | None = None
    bytes_received: int | None = None


@dataclass(frozen=True)
class Status:
    """A run at this moment.

    Attributes:
        stalled: It has fewer sites than its quorum, and waits for them.
    """

    sites: Sequence[SiteStatus] = ()
    rounds: Sequence[RoundLog] = ()
    stalled: bool = False


class Progress:
    """Shows nothing. The terminal display and the live page extend it.

    Attributes:
        shows_epsilon: Whether sites should be asked between rounds what the run has cost so far.
    """

    shows_epsilon = False

    def follow(self, status: Callable[[], Status]) -> None:
        """A run begins. Any thread may call `status` from now on."""

    def part(self, title: str) -> None:
        """The stages that follow belong to one part of a longer job, such as a fold."""

    def stage(self, title: str, *, total: int | None = None, done: int = 0) -> None:
        """A new stage begins, of `total` steps if it has steps. A resumed one has some `done`."""

    def step(self, figures: Mapping[str, float]) -> None:
        """One step of the stage is done."""


class Recording(Progress):
    """Keeps what a worker tells it, for the process that has the display."""

    def __init__(self) -> None:
        self._told: list[Callable[[Progress], None]] = []

    def part(self, title: str) -> None:
        self._told.append(methodcaller("part", title))

    def stage(self, title: str, *, total: int | None = None, done: int = 0) -> None:
        self._told.append(methodcaller("stage", title, total=total, done=done))

    def step(self, figures: Mapping[str, float]) -> None:
        self._told.append(methodcaller("step", dict(figures)))

    def replay(self, progress: Progress) -> None:
        """Tell it all to another."""
        for tell in self._told:
            tell(progress)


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
