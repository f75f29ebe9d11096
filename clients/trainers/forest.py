"""Trees at a site: it counts its records on each side of each candidate split. It never loads torch."""

from collections.abc import Callable

import numpy as np

from ...common.errors import PayloadError
from ...common.metrics import TEST, Prediction
from ...datasets.records import Records
from ...models.candidates import Plan
from ...models.cuts import count_values
from ...models.forest import Counter, class_scores
from ...protocol.forest import Counts, CountSplits, CountValues
from ...protocol.general import Describe, Description, Evaluate
from ...protocol.settings.forest import TreeSettings
from .trainer import Handlers, Trainer


class ForestTrainer(Trainer):
    """Trees choose nothing by validation, so all records but the test's are for training.

    Args:
        examples: Makes what the trees see from one side of the split.
    """

    describes_individuals = True

    def __init__(
        self,
        site: str,
        records: Records,
        settings: TreeSettings,
        *,
        id3: bool,
        examples: Callable[[Records], Records] = lambda records: records,
    ) -> None:
        super().__init__(site, records, settings, validation=False)
        self._settings, self._id3 = settings, id3
        self.recorded = self.training
        self.training, self.validation, self.test = map(examples, (self.training, self.validation, self.test))
        self._counter: Counter | None = None

    def handlers(self) -> Handlers:
        return super().handlers() | {CountValues: self.count_values, CountSplits: self.count_splits}

    def describe(self, request: Describe) -> Description:
        self.require_labels()
        return super().describe(request)

    def count_values(self, request: CountValues) -> Counts:
        """Histograms, from whose sum the thresholds are taken."""
        return Counts(counts=count_values(self.training.labelled().x, request.edges).astype(np.int32))

    def count_splits(self, request: CountSplits) -> Counts:
        """The counter only saves starting from the roots, so a restarted site gives the same answer."""
        forest = request.forest
        if ((forest["left"] <= np.arange(len(forest["left"]))) & (forest["feature"] >= 0)).any():
            raise PayloadError("the trees have a loop")
        if self._counter is None or self._counter.level > request.level:
            records = self.training.labelled()
            plan = Plan.of(self._settings, features=records.x.shape[1], id3=self._id3)
            self._counter = Counter(records.x, records.y, forest["cuts"], plan, classes=len(records.classes))
        return Counts(counts=self._counter.count(forest, request.level))

    def predict(self, request: Evaluate, records: Records) -> dict[str, Prediction]:
        return {TEST: Prediction.of(class_scores(request.model, records.x))}
