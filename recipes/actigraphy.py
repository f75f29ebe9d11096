"""Recipe `actigraphy`: distributed trees on days of wrist activity, each person's device a site."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np

from ..clients.trainers.actigraphy import ActigraphyTrainer
from ..clients.trainers.trainer import Trainer
from ..common.files import Arrays
from ..common.metrics import TEST, Prediction
from ..common.settings import with_defaults
from ..datasets.activity.examples import DayOptions, examples, filled
from ..datasets.activity.options import CLASSES
from ..datasets.activity.reader import ActivityOptions, read_activity, write_activity
from ..datasets.discovery import AmbiguousError
from ..datasets.records import Doubt, Records
from ..datasets.splits import unit_count
from ..models.forest import class_scores
from ..models.ranges import Ranges
from ..protocol.forest import CountSplits, CountValues, SumHours
from ..protocol.settings.forest import TreeSettings
from ..runtime.bases.unlike import outside_ranges
from ..runtime.recipe import Recipe
from ..strategies.method import Method
from ..strategies.trees.actigraphy import ActivityForest


@with_defaults(secure_aggregation=True)
class ActigraphySettings(ActivityOptions, DayOptions, TreeSettings):
    """Settings of `actigraphy`."""

    one_label_a_person: ClassVar[bool] = True

    model: Literal["extra_trees", "id3"] = "extra_trees"
    """Extremely randomised trees, or one tree by information gain."""


class Actigraphy(Recipe[ActigraphySettings]):
    """Tells patients from controls by how they move through the day."""

    name = "actigraphy"
    title = "Depression from wrist activity (distributed extra trees, Aminifar et al. 2021)"
    settings = ActigraphySettings
    reading = ActivityOptions
    fixed_classes = CLASSES
    summary_kind = "days"
    local = ("label",)
    requests = (CountValues, CountSplits, SumHours)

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
        make = filled if settings.day_features == "augmented" else examples
        return make(records, settings, seed=settings.seed).x

    def row_note(self, settings: ActigraphySettings) -> str:
        row = (
            "A row is one day: the counts of its 1,440 minutes from midnight. vitalfed first fills each gap "
            "from the same person's nearby minutes"
            if settings.day_features == "augmented"
            else "A row describes one day. vitalfed computes it from the person's counts a minute"
        )
        return f"{row}; the file does not. It scores a day, not a person."

    def default_sites(self, records: Records) -> int:
        return unit_count(records)

    def method(self, settings: ActigraphySettings) -> Method:
        return ActivityForest(settings, id3=settings.model == "id3")

    def trainer(self, site: str, records: Records, settings: ActigraphySettings) -> Trainer:
        make = partial(examples, options=settings, seed=settings.seed)
        return ActigraphyTrainer(site, records, settings, id3=settings.model == "id3", examples=make)

    def predictors(self, settings: ActigraphySettings, *, simulated: bool) -> dict[str, str]:
        return {TEST: "ID3" if settings.model == "id3" else "Extra trees"}

    def notes(self, settings: ActigraphySettings, *, simulated: bool) -> list[str]:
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
        seen = examples(held_out, settings, seed=settings.seed)
        return seen, {TEST: Prediction.of(class_scores(model, seen.x))}

    def unlike_training(self, model: Arrays, records: Records, settings: ActigraphySettings) -> list[Doubt]:
        return outside_ranges(examples(records, settings, seed=settings.seed), Ranges.of_cuts(model["cuts"]))

    def predict(self, model: Arrays, records: Records, settings: ActigraphySettings) -> dict[str, Prediction]:
        """An answer for each recorded day, and beside it one for the person, from all their days."""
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
