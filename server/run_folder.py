"""The run folder: settings, a checkpoint a round, the final model and the results."""

import csv
import io
import logging
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock
from pydantic import TypeAdapter, ValidationError

from ..common import audit
from ..common.cells import text_cell
from ..common.errors import InputError, VitalfedError
from ..common.figures.calibration import Calibrator
from ..common.files import (
    Arrays,
    make_folder,
    read_arrays,
    read_json,
    require_empty_folder,
    take_lock,
    write_arrays,
    write_atomic,
    write_json,
)
from ..common.metrics import BY_SUBJECT, TEST
from ..common.registration import Registration
from ..common.settings import write_settings
from ..protocol.run_settings import RunSettings, Waiting
from .journal import START_FILE, Journal, Scope, Start
from .results import Results

log = logging.getLogger(__name__)

_FORMAT = 1
_LOCK = ".lock"
_CALIBRATOR: TypeAdapter[Calibrator | None] = TypeAdapter(Calibrator | None)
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
    calibrator: Calibrator | None = None


class RunFolder:
    """Reads and writes the files of one run."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.report = path / "report.html"
        self._settings = path / "settings.toml"
        self._registrations = path / "registrations.json"
        self._lock: FileLock | None = None

    def begin(self, recipe: str, settings: RunSettings, *, resume: bool = False) -> Journal:
        """Take the folder for a run. It must be empty, unless the run in it is to be resumed."""
        begun = self._require_free(resume=resume)
        make_folder(self.path, private=False)
        self._lock = take_lock(self.path / _LOCK, busy=f"{self.path}: another coordinator is using this run.")
        for path in self._leftovers():
            if path.name != _LOCK:
                path.unlink()
        values = settings.model_dump(mode="json")
        journal = (
            Journal.open(self.path) if begun else Journal(self.path, Start(recipe=recipe, settings=values))
        )
        self._require_same(journal.start, recipe, values)
        journal.save(settings=values)
        write_settings(self._settings, settings)
        return journal

    def check(self, recipe: str, settings: RunSettings, *, resume: bool = False) -> None:
        """Raise what `begin` would find wrong with the folder's content, and change nothing."""
        if self._require_free(resume=resume):
            self._require_same(Journal.open(self.path).start, recipe, settings.model_dump(mode="json"))

    def _require_free(self, *, resume: bool) -> bool:
        """Returns whether a run was begun here."""
        begun = (self.path / START_FILE).exists()
        if begun and not resume:
            hint = "" if self.is_finished else ", or continue a server's run with --resume"
            raise InputError(f"{self.path}: already exists and holds a run. Choose another name{hint}.")
        if not (resume and (begun or set(self.path.glob("*")) <= set(self._leftovers()))):
            require_empty_folder(self.path)
        return begun

    def _require_same(self, start: Start, recipe: str, values: dict[str, Any]) -> None:
        if start.recipe != recipe:
            raise InputError(f"{self.path}: holds a run of {start.recipe}, not of {recipe}.")
        for name, old in start.settings.items():
            if values.get(name) != old and name not in Waiting.model_fields:
                raise InputError(
                    f"{self.path}: this run began with {name} = {old!r}, not {values.get(name)!r}. A resumed "
                    f"run can change only {', '.join(Waiting.model_fields)}."
                )

    def _leftovers(self) -> list[Path]:
        """What a killed coordinator leaves behind."""
        return [*self.path.glob(_LOCK), *self.path.glob(".*.tmp"), *self.path.glob("checkpoints/.*.tmp")]

    def stored_settings(self, recipe: str) -> dict[str, Any]:
        """The settings of the run of this recipe that was begun here, if one was."""
        start = self.stored_start()
        return start.settings if start and start.recipe == recipe else {}

    def stored_start(self) -> Start | None:
        """What names the run that was begun here, if one was."""
        return Journal.open(self.path).start if (self.path / START_FILE).exists() else None

    def stored_scope(self) -> Scope:
        """What was asked of that run beyond its settings."""
        return start.scope if (start := self.stored_start()) else Scope()

    @property
    def is_finished(self) -> bool:
        """Whether the model and the results are stored."""
        return (self.path / "metrics.json").exists()

    def release(self, *, abandon: bool = False, federation: Path | None = None) -> None:
        """Let go of the folder. An abandoned one, whose run never got to start, is removed.

        Args:
            federation: The folder whose audit log takes over that of an abandoned run. If it cannot, the
                run's folder stays.
        """
        if not self._lock:
            return
        if abandon and federation:
            try:
                audit.move(self.path, federation)
            except (VitalfedError, OSError) as error:
                log.warning("%s stays, since its audit log could not be moved: %s", self.path, error)
                abandon = False
        self._lock.release()
        self._lock = None
        with suppress(OSError):
            (self.path / _LOCK).unlink(missing_ok=True)
            if abandon:
                for path in (self.path / START_FILE, self._settings, *self.path.glob("audit.*")):
                    path.unlink(missing_ok=True)
                self.path.rmdir()

    def save_model(self, model: StoredModel) -> None:
        """Store the final model."""
        header = {name: value for name, value in vars(model).items() if name != "arrays"}
        header["calibrator"] = asdict(model.calibrator) if model.calibrator else None
        write_arrays(self.path / "model.npz", {"format": _FORMAT, **header}, model.arrays)

    def save_table(self, name: str, rows: Iterable[Iterable[str | float | None]]) -> None:
        """Store a CSV file that a method has made."""
        text = io.StringIO()
        csv.writer(text).writerows([text_cell(c) if isinstance(c, str) else c for c in row] for row in rows)
        # Excel reads other letters than ASCII only after a byte order mark.
        encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"
        write_atomic(self.path / name, text.getvalue().encode(encoding, errors="replace"))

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
                calibrator=_CALIBRATOR.validate_python(header.get("calibrator")),
            )
        except ValidationError as error:
            raise InputError(f"{path}: damaged: its calibrator is not a slope and an intercept.") from error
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
        if name == "model.npz" and self.is_finished and (scope := self.stored_scope()).validates:
            raise InputError(
                f"{self.path}: holds only the figures of a model. The model is in {scope.origin}."
            )
        if (self.path / "cohort.csv").is_file():
            raise InputError(
                f"{self.path}: describes a cohort, and has no model. Give a training run's folder."
            )
        if self._settings.is_file():
            raise InputError(f"{self.path}: this run has not finished, so it has no {name}.")
        cause = "not a run folder" + ", since nothing has that name" * (not self.path.exists())
        raise InputError(f"{self.path}: {cause}. Give the folder that was named with --out.")


def _metrics(results: Results) -> dict[str, Any]:
    figures = {name: score.figures for name, score in results.scores.items()}
    for name in figures.keys() & {TEST, TEST + BY_SUBJECT}:
        figures[name] = figures[name] | {"calibration": results.scores[name].calibration}
    return {
        "format": _FORMAT,
        "recipe": results.recipe,
        "sites": len(results.sites),
        "synthetic": results.synthetic,
        TEST: figures.pop(TEST) | {"interval_note": results.interval_note()},
        TEST + BY_SUBJECT: figures.pop(TEST + BY_SUBJECT, None),
        "baselines": {"majority_class": results.scores[TEST].baseline, **figures},
        "rounds": [{"seconds": log.seconds, "sites": log.sites, **log.figures} for log in results.rounds],
        "privacy": results.privacy(),
        "warnings": [warning.model_dump() for warning in results.warnings],
    }
