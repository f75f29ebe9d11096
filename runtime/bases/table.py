"""What the recipes for tables share: a network or, by the setting `model`, a regression or trees."""

from pathlib import Path
from typing import TypeVar

from ...clients.trainers.forest import ForestTrainer
from ...clients.trainers.trainer import SiteHalf
from ...common.files import Arrays
from ...common.metrics import TEST, Prediction
from ...datasets.records import Doubt, Records
from ...datasets.tables.reader import write_visits
from ...models.forest import class_scores
from ...models.ranges import Ranges
from ...protocol.forest import CountSplits, CountValues
from ...protocol.logistic import SumTerms
from ...protocol.settings.classifier import ClassifierSettings
from ...strategies.method import Method
from ...strategies.trees.forest import Forest
from .classifier import ClassifierRecipe
from .input_warnings import outside_ranges
from .logistic import LogisticRecipe

T = TypeVar("T", bound=ClassifierSettings)


class TableRecipe(LogisticRecipe[T], ClassifierRecipe[T]):
    """All of a recipe for tables but its reader."""

    requests = (*ClassifierRecipe.requests, CountValues, CountSplits, SumTerms)

    def write(self, records: Records, folder: Path) -> None:
        write_visits(records, folder)

    def method(self, settings: T) -> Method:
        if settings.grows_trees:
            return Forest(settings, id3=settings.model == "id3", balance=settings.balance_classes)
        return super().method(settings)

    def trainer(self, site: str, records: Records, settings: T) -> SiteHalf:
        if settings.grows_trees:
            return ForestTrainer(site, records, settings, id3=settings.model == "id3")
        return super().trainer(site, records, settings)

    def predictors(self, settings: T, *, simulated: bool) -> dict[str, str]:
        if settings.grows_trees:
            return {TEST: "ID3" if settings.model == "id3" else "Extra trees"}
        return super().predictors(settings, simulated=simulated)

    def predict(self, model: Arrays, records: Records, settings: T) -> dict[str, Prediction]:
        if settings.grows_trees:
            return {TEST: Prediction.of(class_scores(model, records.x))}
        return super().predict(model, records, settings)

    def unlike_training(self, model: Arrays, records: Records, settings: T) -> list[Doubt]:
        if settings.grows_trees:
            return outside_ranges(records, Ranges.of_cuts(model["cuts"]))
        return super().unlike_training(model, records, settings)
