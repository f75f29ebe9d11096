"""Recipe `actigraphy`: a regression or trees on days of wrist activity, each person's device a site."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from ..clients.trainers.actigraphy import ActigraphyTrainer, DayToDayTrainer
from ..clients.trainers.trainer import SiteHalf, Trainer
from ..common.files import Arrays
from ..common.metrics import TEST, Prediction
from ..common.settings import asked_for, later, not_at_default, with_defaults
from ..datasets.activity.day_to_day import SCALES, WHOLE_DAY_HOURS, day_rows, is_whole, person_rows
from ..datasets.activity.examples import DayOptions, each_person, examples, filled
from ..datasets.activity.options import CLASSES
from ..datasets.activity.reader import ActivityOptions, read_activity, write_activity
from ..datasets.discovery import AmbiguousError
from ..datasets.pooling import person_means
from ..datasets.records import Doubt, Records
from ..datasets.splits import unit_count
from ..models.forest import class_scores
from ..models.logistic.model import Logistic, is_logistic
from ..models.ranges import Ranges
from ..privacy.guard import Guard
from ..protocol.forest import CountSplits, CountValues, SumHours
from ..protocol.run_settings import Job, RunSettings
from ..protocol.settings.forest import TreeSettings
from ..protocol.settings.logistic import Intake, LogisticSettings
from ..runtime.bases.input_warnings import outside_ranges
from ..runtime.bases.logistic import LogisticRecipe
from ..strategies.logistic.private import Scales
from ..strategies.method import Method
from ..strategies.trees.actigraphy import ActivityForest, ActivityRegression

_ONLY_TREES = {*TreeSettings.model_fields, *DayOptions.model_fields} - {*RunSettings.model_fields}
_ONLY_LOGISTIC = {*LogisticSettings.model_fields} - {*RunSettings.model_fields, "model"}
_FEW_DAYS = 5


@with_defaults(
    secure_aggregation=True,
    rounds=30,
    ridge=10.0,
    balance_classes=True,
    pool_by_person=True,
    privacy_unit="person",
    dp_sample_rate=1.0,
    dp_steps=1,
    dp_learning_rate=4.0,
)
class ActigraphySettings(ActivityOptions, DayOptions, TreeSettings, LogisticSettings):
    """Settings of `actigraphy`."""

    one_label_a_person: ClassVar[bool] = True

    model: Literal["auto", "logistic", "extra_trees", "id3"] = later("auto", before="extra_trees")
    """auto is logistic, on day-to-day features; or extra_trees, if any setting of the trees is given."""

    preset: Literal["none", "paper"] = later("none")
    """paper takes the extra trees on augmented days."""

    @model_validator(mode="before")
    @classmethod
    def _logistic_defaults(cls, values: Any) -> Any:
        """The defaults are the regression's already."""
        return values

    @model_validator(mode="after")
    def _check_logistic(self) -> Self:
        changed, given = not_at_default(self), asked_for(self, "model")
        if self.model == "auto" and (given & _ONLY_TREES or self.preset == "paper"):
            self.__dict__["model"] = "extra_trees"
        if not self.fits_logistic:
            if self.epsilon is not None:
                raise ValueError(
                    "A forest has no differential privacy. Leave out epsilon, or the preset and the settings "
                    "that choose trees"
                )
            if unused := changed & {"ridge", "site_intercepts", "complete_cases", "pool_by_person"}:
                raise ValueError(f"{min(unused)} is a setting of model = 'logistic', not of trees")
        elif unused := changed & {*_ONLY_TREES, "preset"}:
            raise ValueError(f"{min(unused)} is a setting of trees, not of model = 'logistic'")
        elif not self.pool_by_person or self.privacy_unit != "person":
            raise ValueError("the features describe people, so pool_by_person and privacy_unit are fixed")
        elif self.epsilon is not None and self.site_intercepts:
            raise ValueError("site_intercepts has no differential privacy. Leave out one of the two")
        return self

    @property
    def fits_logistic(self) -> bool:
        return self.model in ("auto", "logistic")

    def intake(self) -> Intake:
        """A site may be one person, whose row only a secure sum can hide."""
        return Intake(min_count=1)


class Actigraphy(LogisticRecipe[ActigraphySettings]):
    """Tells patients from controls by how they move through the day."""

    name = "actigraphy"
    title = "Depression from wrist activity (day-to-day features, or the trees of Aminifar et al. 2021)"
    settings = ActigraphySettings
    reading = ActivityOptions
    fixed_classes = CLASSES
    summary_kind = "days"
    local = ("label",)
    requests = (*LogisticRecipe.requests, CountValues, CountSplits, SumHours)

    def read(
        self, path: Path, settings: ActigraphySettings, features: Sequence[str] | None = None
    ) -> Records:
        try:
            return read_activity(path, settings)
        except AmbiguousError:
            if features is None:
                raise
        # A prediction needs no labels, so a folder's name need not be one.
        return read_activity(path, settings.changed(label="none"))

    def write(self, records: Records, folder: Path) -> None:
        write_activity(records, folder)

    def input_features(self, features: tuple[str, ...]) -> tuple[str, ...]:
        return ()

    def model_rows(self, records: Records, settings: ActigraphySettings) -> np.ndarray:
        if settings.fits_logistic:
            return day_rows(records).x
        make = filled if settings.day_features == "augmented" else examples
        return make(records, settings, seed=settings.seed).x

    def row_note(self, settings: ActigraphySettings) -> str:
        if settings.fits_logistic:
            return (
                "A row describes one day, and how its person's days differ. vitalfed computes it from the "
                "person's counts a minute; the file does not. To score a person, give the mean of their rows."
            )
        row = (
            "A row is one day: the counts of its 1,440 minutes from midnight. vitalfed first fills each gap "
            "from the same person's nearby minutes"
            if settings.day_features == "augmented"
            else "A row describes one day. vitalfed computes it from the person's counts a minute"
        )
        return f"{row}; the file does not. It scores a day, not a person."

    def default_sites(self, records: Records) -> int:
        return unit_count(records)

    def job(self, settings: ActigraphySettings, *, run: str = "") -> Job:
        """For trees it names nothing that an agent of the first release would refuse."""
        job = super().job(settings, run=run)
        other = _ONLY_TREES if settings.fits_logistic else _ONLY_LOGISTIC
        values = {name: value for name, value in job.settings.items() if name not in {*other, "preset"}}
        model = {"model": "logistic"} if settings.fits_logistic else {}
        return job.model_copy(update={"settings": values | model})

    def for_older_agents(self, settings: ActigraphySettings) -> ActigraphySettings | None:
        is_open = settings.model == "auto" and not not_at_default(settings) & _ONLY_LOGISTIC
        return settings.changed(preset="paper") if is_open else None

    def as_run(self, settings: ActigraphySettings, model: Arrays) -> ActigraphySettings:
        if settings.model != "auto":
            return settings
        return settings.model_copy(update={"model": "logistic" if is_logistic(model) else "extra_trees"})

    def scales(self, settings: ActigraphySettings) -> Scales:
        return SCALES

    def method(self, settings: ActigraphySettings) -> Method:
        if settings.epsilon is not None:
            return super().method(settings)
        forest = ActivityForest(settings, id3=settings.model == "id3")
        return ActivityRegression(settings, forest) if settings.fits_logistic else forest

    def trainer(self, site: str, records: Records, settings: ActigraphySettings) -> Trainer:
        if settings.fits_logistic:
            return DayToDayTrainer(site, records, settings)
        make = partial(examples, options=settings, seed=settings.seed)
        return ActigraphyTrainer(site, records, settings, id3=settings.model == "id3", examples=make)

    def private_trainer(
        self, site: str, records: Records, settings: ActigraphySettings, guard: Guard
    ) -> SiteHalf:
        return super().private_trainer(site, day_rows(records), settings, guard)

    def predictors(self, settings: ActigraphySettings, *, simulated: bool) -> dict[str, str]:
        if settings.fits_logistic:
            return super().predictors(settings, simulated=simulated)
        return {TEST: "ID3" if settings.model == "id3" else "Extra trees"}

    def notes(self, settings: ActigraphySettings, *, simulated: bool) -> list[str]:
        if settings.fits_logistic:
            return _regression_notes(settings)
        if settings.day_features != "augmented":
            return []
        return [
            f"As in the paper, a record is one of {settings.augmented_days} augmented days of a person, "
            "drawn from that person's days on the same side of the split. They are far from independent, so "
            "the number of test people, not of records, says how sure the figures are."
        ]

    def assess(
        self, model: Arrays, held_out: Records, settings: ActigraphySettings
    ) -> tuple[Records, dict[str, Prediction]]:
        if settings.fits_logistic:
            people = person_rows(held_out)
            return people, super().predict(model, people, settings)
        seen = examples(held_out, settings, seed=settings.seed)
        return seen, {TEST: Prediction.of(class_scores(model, seen.x))}

    def unlike_training(self, model: Arrays, records: Records, settings: ActigraphySettings) -> list[Doubt]:
        if settings.fits_logistic:
            return [*super().unlike_training(model, day_rows(records), settings), *_few_days(records)]
        return outside_ranges(examples(records, settings, seed=settings.seed), Ranges.of_cuts(model["cuts"]))

    def predict_registered(
        self, model: Arrays, records: Records, settings: ActigraphySettings, clusters: np.ndarray
    ) -> Prediction:
        return self.predict(model, records, settings)[TEST]

    def predict(self, model: Arrays, records: Records, settings: ActigraphySettings) -> dict[str, Prediction]:
        """An answer for each recorded day, and beside it one for the person, from all their days."""
        if settings.fits_logistic:
            rows = day_rows(records)
            by_person = Logistic.of(model).scores(person_means(rows))
            return {TEST: replace(super().predict(model, rows, settings)[TEST], person_scores=by_person)}
        seen, answers = self.assess(model, records, settings)
        scores = answers[TEST].scores
        people = {name: scores[seen.subjects == name, 1].mean() for name in np.unique(seen.subjects)}
        if settings.day_features == "augmented":
            scores = class_scores(model, self.model_rows(records, settings))
        own = [round(float(people[name]), 6) for name in records.subjects]
        columns: dict[str, list[Any]] = {
            "person_prediction": [records.classes[score > 0.5] for score in own],
            "person_score": own,
        }
        return {TEST: Prediction(scores.argmax(axis=1), scores, columns)}


def _regression_notes(settings: ActigraphySettings) -> list[str]:
    notes = [
        "A record is a person: the mean of 24 daily measures, the spread of each from day to day, and the "
        "stability of the daily rhythm. Many of them rise and fall together, so read the odds ratios as a "
        "pattern, not one by one."
    ]
    if settings.epsilon is not None:
        notes.append("The features' fixed scales are from the public Depresjon set, and its device's counts.")
    elif not settings.secure_aggregation:
        notes.append("Without secure_aggregation, the coordinator sees the row of a site that is one person.")
    return notes


def _few_days(days: Records) -> list[Doubt]:
    whole = is_whole(days)
    reason = (
        f"has a person with fewer than {_FEW_DAYS} days of {WHOLE_DAY_HOURS} measured hours. The model goes "
        "by how days differ, so their score is less sure. Record a week or more."
    )
    short = (str(days.sources[own[0]]) for own in each_person(days) if whole[own].sum() < _FEW_DAYS)
    return [Doubt(source, reason) for source in dict.fromkeys(short)]
