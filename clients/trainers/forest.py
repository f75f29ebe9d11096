"""Trees at a site: it counts its records on each side of each candidate split. It never loads torch."""

from collections.abc import Callable

import numpy as np

from ...common.errors import PayloadError
from ...common.files import Arrays
from ...common.metrics import TEST, Prediction
from ...datasets.records import Records
from ...models.candidates import Plan
from ...models.cuts import count_values
from ...models.forest import Counter, class_scores, split
from ...protocol.forest import Counts, CountSplits, CountValues
from ...protocol.general import Describe, Description, Evaluate
from ...protocol.payloads import expect_shape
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
        self._forest: Arrays = {}
        self._digest = b""

    def handlers(self) -> Handlers:
        return super().handlers() | {CountValues: self.count_values, CountSplits: self.count_splits}

    def describe(self, request: Describe) -> Description:
        self.require_labels()
        return super().describe(request).model_copy(update={"brief_trees": True})

    def count_values(self, request: CountValues) -> Counts:
        """Histograms, from whose sum the thresholds are taken."""
        return Counts(counts=count_values(self.training.labelled().x, request.edges).astype(np.int32))

    def count_splits(self, request: CountSplits) -> Counts:
        """The counter only saves starting from the roots, so a restarted site gives the same answer."""
        if (forest := self._trees(request)) is None:
            return Counts(counts=np.zeros(0, np.int16))
        if self._counter is None or self._counter.level > request.level:
            records = self.training.labelled()
            plan = Plan.of(self._settings, features=records.x.shape[1], id3=self._id3)
            self._counter = Counter(records.x, records.y, forest["cuts"], plan, classes=len(records.classes))
        return Counts(counts=self._counter.count(forest, request.level))

    def _trees(self, request: CountSplits) -> Arrays | None:
        """The trees that a request stands for; None if it builds on one that this site has not seen last."""
        forest, digest = request.forest, request.digest()
        if request.after is None:
            if ((forest["left"] <= np.arange(len(forest["left"]))) & (forest["feature"] >= 0)).any():
                raise PayloadError("the trees have a loop")
        elif digest == self._digest:
            return self._forest
        elif self._forest and request.after == self._digest:
            for name in ("feature", "cut"):
                expect_shape(f"the last level's {name}", forest[name], self._forest["open"].shape)
            grown = split(self._forest, forest["feature"], forest["cut"])
            forest = self._forest | grown | {name: forest[name] for name in ("open", "sizes")}
        else:
            return None
        self._forest, self._digest = forest, digest
        return forest

    def predict(self, request: Evaluate, records: Records) -> dict[str, Prediction]:
        return {TEST: Prediction.of(class_scores(request.model, records.x))}
