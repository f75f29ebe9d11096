"""A site's records in noisy sums, for a cohort table."""

from dataclasses import replace

import numpy as np

from ....common.errors import RefusalError
from ....common.files import Arrays
from ....common.metrics import Prediction
from ....datasets.records import UNLABELLED, Records
from ....datasets.summaries import SummaryKind, summaries
from ....privacy.guard import Guard, one_hot
from ....protocol.general import Describe, Train, Update
from ....protocol.private import Account, Measure
from ....protocol.run_settings import TrainingSettings
from ....protocol.study.profile import CLASS_COUNTS, VALUE_MOMENTS, VALUE_RANGES
from ..profile import add_lacking_columns
from ..trainer import Handlers
from .scaling import bounded_sums, range_counts
from .trainer import PrivateTrainer, Statistic, Statistics

_NO_TRAINING = "this run only describes"


class PrivateDescriber(PrivateTrainer):
    """A site in a run that only describes. It holds nothing out, and the run's epsilon goes to its sums."""

    only_sums = True

    def __init__(
        self, site: str, records: Records, settings: TrainingSettings, guard: Guard, *, kind: SummaryKind
    ) -> None:
        self._kind = kind
        whole = settings.model_copy(update={"test_fraction": 0, "dp_steps": 1})
        super().__init__(site, records, whole, guard, rounds=1, validation=False)

    def handlers(self) -> Handlers:
        return {Describe: self.describe, Measure: self.measure, Account: self.account}

    def align(self, classes: tuple[str, ...], features: tuple[str, ...]) -> None:
        super().align(classes, add_lacking_columns(self, features))

    def statistics(self) -> Statistics:
        return {
            CLASS_COUNTS: (0.1, self._classes),
            VALUE_RANGES: (0.3, lambda model: range_counts(self._summaries(), log=False)),
            VALUE_MOMENTS: (0.55, lambda model: bounded_sums(self._summaries(), model, log=False)),
        }

    def train(self, request: Train) -> Update:
        raise RefusalError(_NO_TRAINING)

    def answer(self, model: Arrays, records: Records) -> Prediction:
        raise RefusalError(_NO_TRAINING)

    def _summaries(self) -> Records:
        return replace(self.training, x=summaries(self._kind, self.training, alone=True))

    def _classes(self, model: Arrays) -> Statistic:
        records, classes = self.training, len(self.training.classes)
        label = np.where(records.y == UNLABELLED, classes, records.y)
        return Statistic(records, one_hot(label[:, None], classes + 1), 1)
