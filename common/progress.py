"""How a run tells whoever is watching where it is."""

from collections.abc import Mapping

TRAINING = "Training"


class Progress:
    """Shows nothing. The terminal display extends it."""

    def part(self, title: str) -> None:
        """The stages that follow belong to one part of a longer job, such as a fold."""

    def stage(self, title: str, *, total: int | None = None, done: int = 0) -> None:
        """A new stage begins, of `total` steps if it has steps. A resumed one has some `done`."""

    def step(self, figures: Mapping[str, float]) -> None:
        """One step of the stage is done."""
