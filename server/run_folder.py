"""The run folder: settings, a checkpoint a round, the final model and the results."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from ..common.errors import InputError
from ..common.files import (
    Arrays,
    make_empty_folder,
    read_arrays,
    read_json,
    write_arrays,
    write_json,
)
from ..common.metrics import BY_SUBJECT, TEST
from ..common.registration import Registration
from ..common.results import Results, RoundLog
from ..common.settings import Settings, write_settings

_FORMAT = 1
_REGISTRATIONS = TypeAdapter(dict[str, Registration])


@dataclass(frozen=True)
class StoredModel:
    """All that `predict` needs."""

    recipe: str
    settings: dict[str, Any]
    classes: tuple[str, ...]
    features: tuple[str, ...]
    synthetic: bool
    arrays: Arrays


class RunFolder:
    """Reads and writes the files of one run."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.report = path / "report.html"
        self._settings = path / "settings.toml"
        self._registrations = path / "registrations.json"
        self._checkpoints = path / "checkpoints"

    def begin(self, settings: Settings) -> None:
        """Create the folder, which must not hold anything yet, and store the settings."""
        make_empty_folder(self.path)
        write_settings(self._settings, settings)

    def abandon(self) -> None:
        """Remove the folder of a run that ended before its first round, so that its name is free."""
        with suppress(OSError):
            if list(self.path.iterdir()) == [self._settings]:
                self._settings.unlink()
                self.path.rmdir()

    def save_checkpoint(self, state: Arrays, rounds: list[RoundLog]) -> None:
        """Store the state after the last of `rounds`, with that round's log."""
        if not self._checkpoints.is_dir():
            make_empty_folder(self._checkpoints)
        header = {"format": _FORMAT, "round": len(rounds), "log": rounds[-1].model_dump()}
        write_arrays(self._checkpoints / f"round-{len(rounds):04d}.npz", header, state)

    def save_model(self, model: StoredModel) -> None:
        """Store the final model."""
        header = {name: value for name, value in vars(model).items() if name != "arrays"}
        write_arrays(self.path / "model.npz", {"format": _FORMAT, **header}, model.arrays)

    def load_model(self) -> StoredModel:
        """Open the final model."""
        path = self._existing("model.npz")
        header, arrays = read_arrays(path, newest=_FORMAT)
        try:
            return StoredModel(
                recipe=header["recipe"],
                settings=header["settings"],
                classes=tuple(header["classes"]),
                features=tuple(header["features"]),
                synthetic=header["synthetic"],
                arrays=arrays,
            )
        except KeyError as error:
            raise InputError(f"{path}: not a final model: it has no {error}.") from error

    def save_results(self, results: Results) -> None:
        """Store `results.json`, from which the report is drawn, and its summary `metrics.json`."""
        write_json(self.path / "results.json", {"format": _FORMAT, **results.model_dump(mode="json")})
        write_json(self.path / "metrics.json", _metrics(results))

    def load_results(self) -> Results:
        """Open `results.json`."""
        path = self._existing("results.json")
        try:
            return Results.model_validate(read_json(path, newest=_FORMAT))
        except ValidationError as error:
            place = ".".join(map(str, error.errors()[0]["loc"]))
            raise InputError(f"{path}: damaged: '{place}' is missing or wrong.") from error

    def load_registrations(self) -> dict[str, Registration]:
        """Each registered client's model, by the client's name."""
        if not self._registrations.exists():
            return {}
        try:
            return _REGISTRATIONS.validate_python(
                read_json(self._registrations, newest=_FORMAT).get("clients")
            )
        except ValidationError as error:
            raise InputError(f"{self._registrations}: damaged. Delete it and register again.") from error

    def add_registrations(self, added: Mapping[str, Registration]) -> None:
        """Add to the registrations. A cluster can imply a diagnosis, so the file is private."""
        clients = _REGISTRATIONS.dump_python(self.load_registrations() | dict(added))
        write_json(self._registrations, {"format": _FORMAT, "clients": clients}, private=True)

    def _existing(self, name: str) -> Path:
        if (self.path / name).is_file():
            return self.path / name
        if self._settings.is_file():
            raise InputError(f"{self.path}: this run has not finished, so it has no {name}.")
        raise InputError(f"{self.path}: not a run folder. Give the folder that was named with --out.")


def _metrics(results: Results) -> dict[str, Any]:
    figures = {name: score.figures for name, score in results.scores.items()}
    return {
        "format": _FORMAT,
        "recipe": results.recipe,
        "sites": len(results.sites),
        "synthetic": results.synthetic,
        TEST: figures.pop(TEST),
        TEST + BY_SUBJECT: figures.pop(TEST + BY_SUBJECT, None),
        "baselines": {"majority_class": results.scores[TEST].baseline, **figures},
        "rounds": [{"seconds": log.seconds, "sites": log.sites, **log.figures} for log in results.rounds],
        "privacy": results.privacy(),
    }
