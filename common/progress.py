"""How a run tells whoever is watching where it is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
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
