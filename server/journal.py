"""What a coordinator writes down as it goes, so that a run can be resumed after any crash."""

import secrets
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, ValidationError

from ..common.errors import InputError
from ..common.files import Arrays, make_folder, read_arrays, read_json, write_arrays, write_json
from ..common.progress import RoundLog
from ..protocol.general import Description
from ..protocol.run_settings import Job
from .results import SiteWarning

_FORMAT = 1
START_FILE = "run.json"


class Roster(BaseModel):
    """The sites of a run, and what was agreed with them before round 1."""

    job: Job
    sites: dict[str, Description]
    left_out: dict[str, str] = {}
    notes: list[str] = []
    warnings: list[SiteWarning] = []


class Scope(BaseModel):
    """What was asked of a run beyond its settings. A resumed run keeps it.

    Attributes:
        sites: The only sites that may take part; empty for all.
        origin: The run whose model this one starts from, or validates.
        earlier_sites: Those that trained that model, as far as is known.
        compare: Each site also trains alone.
        site_folds: Each site is also left out in turn.
    """

    sites: tuple[str, ...] = ()
    origin: Path | None = None
    earlier_sites: tuple[str, ...] = ()
    validates: bool = False
    compare: bool = False
    site_folds: bool = False


class Start(BaseModel):
    """Names a run. Sites know it by `run`, so their ledgers go on where they were."""

    recipe: str
    settings: dict[str, Any]
    run: str = Field(default_factory=lambda: secrets.token_hex(8))
    roster: Roster | None = None
    scope: Scope = Field(default_factory=Scope)


class Checkpoint(BaseModel):
    """What is stored beside the state after a round.

    Attributes:
        spent: With `dropped`, as `Attendance` had them.
        traffic: The bytes to and from each site so far.
    """

    round: int
    log: RoundLog
    spent: dict[str, str] = {}
    dropped: dict[str, str] = {}
    traffic: dict[str, tuple[int, int]] = {}


class Journal:
    """The files `run.json` and `checkpoints/` of a run folder."""

    def __init__(self, folder: Path, start: Start) -> None:
        self._folder, self.start = folder, start

    @classmethod
    def open(cls, folder: Path) -> "Journal":
        """The journal of a run that has begun."""
        path = folder / START_FILE
        try:
            return cls(folder, Start.model_validate(read_json(path, newest=_FORMAT)))
        except ValidationError as error:
            raise InputError(f"{path}: damaged, so the run cannot be resumed.") from error

    def save(self, **changes: Any) -> None:
        """Store the start, with some of its fields changed."""
        start = self.start.model_copy(update=changes)
        write_json(self._folder / START_FILE, {"format": _FORMAT, **start.model_dump(mode="json")})
        self.start = start

    def add(self, checkpoint: Checkpoint, state: Arrays) -> None:
        """Store the state after a round."""
        path = self._path(checkpoint.round)
        make_folder(path.parent, private=False)
        write_arrays(path, {"format": _FORMAT, **checkpoint.model_dump()}, state)

    def part(self, run: str, roster: Roster) -> "Journal":
        """The journal of a further training within this run, which sites know as the run `run`."""
        start = Start(recipe=self.start.recipe, settings=self.start.settings, run=run, roster=roster)
        return Journal(self._folder / "checkpoints" / run, start)

    def keep(self, name: str, header: dict[str, Any], arrays: Arrays) -> None:
        """Store something that a resumed run must not ask the sites for again."""
        make_folder(self._folder / "checkpoints", private=False)
        write_arrays(self._folder / "checkpoints" / f"{name}.npz", {"format": _FORMAT, **header}, arrays)

    def kept(self, name: str) -> tuple[dict[str, Any], Arrays] | None:
        """What `keep` stored, if it has."""
        path = self._folder / "checkpoints" / f"{name}.npz"
        return read_arrays(path, newest=_FORMAT) if path.exists() else None

    def rounds(self) -> int:
        """How many rounds are stored."""
        count = 0
        while self._path(count + 1).exists():
            count += 1
        return count

    def load(self, number: int) -> tuple[Checkpoint, Arrays]:
        """What `add` stored for a round."""
        try:
            header, state = read_arrays(self._path(number), newest=_FORMAT)
            return Checkpoint.model_validate(header), state
        except (InputError, ValidationError) as error:
            raise InputError(
                f"{self._path(number)}: damaged. Delete it and the later ones to resume from before it."
            ) from error

    def _path(self, number: int) -> Path:
        return self._folder / "checkpoints" / f"round-{number:04d}.npz"
