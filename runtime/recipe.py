"""What a recipe supplies. Everything else is shared."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from ..clients.agent.gate.names import Declared
from ..clients.agent.gate.text import is_own, texts, written_in
from ..clients.trainers.trainer import SiteHalf
from ..common.charts import Chart
from ..common.errors import InputError, RefusalError
from ..common.files import Arrays
from ..common.metrics import TEST, Prediction
from ..common.progress import Progress
from ..common.registration import Registration
from ..common.settings import (
    Settings,
    first_values,
    names_a_place,
    parse_assignments,
    untouched_later,
    validate,
)
from ..datasets.columns.classes import BANDS, class_name
from ..datasets.columns.options import TableOptions
from ..datasets.dealing import share_out
from ..datasets.records import LEVEL_MARK, RECORDS_SUFFIX, Doubt, Records
from ..datasets.summaries import SummaryKind
from ..privacy.guard import Guard
from ..protocol.payloads import Request
from ..protocol.run_settings import DESCRIBE_ALL, SCORE_ALL, Job, RunSettings, Waiting
from ..strategies.method import Method

S = TypeVar("S", bound=RunSettings)
Row = dict[str, Any]


class Recipe(ABC, Generic[S]):
    """Joins a reader, a model and the two halves of a method.

    A recipe imports torch only inside the methods that need it.

    Attributes:
        title: One line on what it does.
        settings: All of its settings.
        reading: The part of `settings` that says how files are read, which a site may override.
        requests: The requests that its sites answer, beyond those that all methods share.
        local: Settings that are one machine's own, such as a file's name. They never travel with a job.
        fixed_classes: The class names that its reader always gives, if it has such.
        sends_names: Whether its sites tell the names of their classes and features.
        summary_kind: What its records are described by, in a cohort table and between sites.
        parallel: Whether a simulation may read and train its sites and folds in forked processes, where a
            change to a global goes unseen. It holds for vitalfed's own recipes without being set.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    settings: type[S]
    reading: ClassVar[type[Settings]]
    requests: ClassVar[tuple[type[Request[Any]], ...]]
    local: ClassVar[tuple[str, ...]] = ()
    fixed_classes: ClassVar[tuple[str, ...]] = ()
    sends_names: ClassVar[bool] = True
    summary_kind: ClassVar[SummaryKind] = "features"
    parallel: ClassVar[bool] = False

    def may_fork(self) -> bool:
        """Whether it is `parallel`, or one of vitalfed's own."""
        return self.parallel or is_own(type(self))

    @abstractmethod
    def read(self, path: Path, settings: S, features: Sequence[str] | None = None) -> Records:
        """Read a file or a folder as users have it; for a trained model, exactly its `features`."""

    @abstractmethod
    def write(self, records: Records, folder: Path) -> None:
        """Write one site's share in a form that `read` takes."""

    @abstractmethod
    def method(self, settings: S) -> Method:
        """The coordinator's half."""

    @abstractmethod
    def trainer(self, site: str, records: Records, settings: S) -> SiteHalf:
        """The site's half."""

    @abstractmethod
    def predict(self, model: Arrays, records: Records, settings: S) -> dict[str, Prediction]:
        """The model's answer under the name `TEST`, and those that it is compared with."""

    @abstractmethod
    def predictors(self, settings: S, *, simulated: bool) -> dict[str, str]:
        """The title of each way of predicting that the report is to show, in order."""

    def private_trainer(self, site: str, records: Records, settings: S, guard: Guard) -> SiteHalf:
        """The site's half under differential privacy."""
        raise RefusalError("this recipe has no differential privacy")

    def input_features(self, features: tuple[str, ...]) -> tuple[str, ...]:
        """The names of the columns that `prepare` must give for a model with these features."""
        return features

    def prepare(self, records: Records, settings: S, *, cache: Path, progress: Progress) -> Records:
        """Turn what `read` gave into the model's input, where that is slow or needs torch."""
        return records

    def model_rows(self, records: Records, settings: S) -> np.ndarray:
        """(n, features) what the model sees of prepared records, and an exported one takes."""
        return records.x

    def row_note(self, settings: S) -> str:
        """How `model_rows` are made, if they are not the records themselves."""
        return ""

    def as_run(self, settings: S, model: Arrays) -> S:
        """The settings, with any that were left to the sites' data as they turned out for this model."""
        return settings

    def for_older_agents(self, settings: S) -> S | None:
        """What a run is to take instead if an agent does not know these settings, where they leave it open.

        `Method.for_sites` and `as_run` must then follow.
        """
        return None

    def rivals(self, settings: S) -> dict[str, tuple[S, int | None]]:
        """Methods that a simulation trains beside this one, by name: their settings, and most records."""
        return {}

    def notes(self, settings: S, *, simulated: bool) -> list[str]:
        """What the report tells its reader about this recipe."""
        return []

    def assess(self, model: Arrays, held_out: Records, settings: S) -> tuple[Records, dict[str, Prediction]]:
        """In a simulation: which of the held-out records are scored, and the answers for them."""
        return held_out, self.predict(model, held_out, settings)

    def register(self, model: Arrays, records: Records, settings: S, *, use_labels: bool) -> Registration:
        """Choose a model for one client, from its records."""
        raise InputError(
            f"The recipe {self.name} has one model for everyone, so there is nothing to register."
        )

    def predict_registered(
        self, model: Arrays, records: Records, settings: S, clusters: np.ndarray
    ) -> Prediction:
        """The answer for records whose clients are registered in the (n,) `clusters`."""
        return self.predict(model, records, settings)[TEST]

    def model_for(self, model: Arrays, cluster: int) -> Arrays:
        """What a site gets of a model, given the cluster whose model it uses: from 1, or 0 for none."""
        return model

    def default_sites(self, records: Records) -> int:
        """How many sites a simulation deals these training records to, unless told."""
        return 3

    def pictures(self, model: Arrays, held_out: Records, settings: S) -> list[Chart]:
        """Charts that need records, which only a simulation has."""
        return []

    def explain(self, model: Arrays, records: Records, settings: S, *, limit: int) -> list[Chart]:
        """Charts for `predict --plot`."""
        raise InputError(f"--plot: the recipe {self.name} has no pictures of single predictions.")

    def doubts(self, prediction: Prediction) -> list[str]:
        """Warnings for whoever asked for this prediction."""
        return []

    def table(self, model: Arrays, records: Records, rows: Iterator[Row]) -> Iterator[Row]:
        """What `predict` prints, given one row a record."""
        return rows

    def summary(self, records: Records, prediction: Prediction) -> Iterator[Row]:
        """One row a recording, for `predict --summary`."""
        raise InputError(f"--summary: the recipe {self.name} has no summary of a recording. Leave it out.")

    def unlike_training(self, model: Arrays, records: Records, settings: S) -> list[Doubt]:
        """The files among these prepared records that lie outside what the model was trained on."""
        return []

    def shares(self, records: Records, sites: int, seed: int) -> dict[str, Records]:
        """Deal one data set to sites, for `data split`."""
        return share_out(records, sites, seed)

    def job(self, settings: S, *, run: str = "") -> Job:
        """What sites are told of a run."""
        untouched, first = untouched_later(settings), first_values(self.settings)
        as_first = (name for name, value in first.items() if getattr(settings, name) == value)
        kept_back = {*self.own_settings(), *Waiting.model_fields, *untouched, *as_first}
        values = settings.model_dump(mode="json", exclude=kept_back)
        return Job(
            recipe=self.name, settings=values, run=run, new_defaults=tuple(sorted(untouched & first.keys()))
        )

    def job_values(self, job: Job) -> dict[str, Any]:
        """The settings that a job stands for, whichever release sent it."""
        fields, first = self.settings.model_fields, first_values(self.settings)
        given = {name: value for name, value in job.settings.items() if name not in (SCORE_ALL, DESCRIBE_ALL)}
        return first | {name: fields[name].default for name in job.new_defaults if name in first} | given

    def declared(self, settings: S, records: Records) -> Declared:
        """The names that the settings or the recipe's own code state, which a site may therefore give."""
        tables = settings if isinstance(settings, TableOptions) else TableOptions()
        stated, written = list(texts(getattr(settings, "classes", ()))), written_in(type(self))
        classes = {*self.fixed_classes, *tables.known_classes(), *stated, *map(class_name, stated), *written}
        classes.update(*(bands.names for bands in BANDS.values() if bands.names == records.classes))
        named = (name.partition(LEVEL_MARK) for name in (*tables.columns, *written))
        return Declared(
            classes, [*tables.known_levels(), *((c, level) for c, _, level in named if c and level)]
        )

    def own_settings(self) -> set[str]:
        """What a site never takes from a run: `local` settings, and any path, import or URL."""
        fields = self.settings.model_fields
        return {*self.local, *(name for name, field in fields.items() if names_a_place(field.annotation))}

    def load(self, path: Path, settings: S) -> Records:
        """Read what `read` takes, or the records that a simulation prepared for one of its agents."""
        return Records.load(path) if path.name.endswith(RECORDS_SUFFIX) else self.read(path, settings)

    def with_reading(self, values: Mapping[str, Any], assignments: list[str]) -> S:
        """Validate a run's settings with `KEY=VALUE` overrides, which may only concern reading."""
        overrides = parse_assignments(self.reading, assignments)
        if fixed := sorted(
            overrides.keys() & self.settings.model_fields.keys() - set(self.reading.model_fields)
        ):
            raise InputError(
                f"--set {fixed[0]}: the run has fixed this setting. Here you can set only how files are "
                f"read: {', '.join(self.reading.model_fields)}."
            )
        if values and "units" in overrides.keys() - self.own_settings():
            raise InputError(
                "--set units: the run has fixed the units that it wants. Give those of your files to the "
                "site's map: `vitalfed policy --data PATH --set column_units=COLUMN=UNIT`."
            )
        return validate(self.settings, {**values, **overrides}, origins=dict.fromkeys(overrides, "--set"))


# Looks an installed recipe up by its name.
FindRecipe = Callable[[str], Recipe[Any]]
