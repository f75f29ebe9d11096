"""Logistic regression at a site, under differential privacy. All that it releases is a `Guard.noisy_sum`."""

import numpy as np

from ....common.errors import RefusalError
from ....common.files import Arrays
from ....common.metrics import Prediction
from ....datasets.pooling import pooled
from ....datasets.records import Records
from ....models.logistic.model import softmax
from ....models.logistic.terms import gradients
from ....privacy.guard import Guard
from ....protocol.general import Train, Update
from ....protocol.private import TRAINING, Measure, NoisySum, expect_arrays
from ....protocol.settings.classifier import LABELS, MEAN, MOMENTS, RANGES
from ....protocol.settings.logistic import INTERCEPT_INPUT, LENGTH, LogisticSettings
from ..logistic import checked, complete
from ..trainer import Handlers
from .batches import in_even_blocks
from .scaling import bounded_sums, label_counts, range_counts
from .trainer import PrivateTrainer, Statistic, Statistics


class PrivateLogisticTrainer(PrivateTrainer):
    """A round is one step, on all units.

    Args:
        fixed_scales: Whether the features have public ranges, so that none need be paid for.
    """

    only_sums = True

    def __init__(
        self, site: str, records: Records, settings: LogisticSettings, guard: Guard, *, fixed_scales: bool
    ) -> None:
        self._settings, self._fixed_scales = settings, fixed_scales
        super().__init__(
            site,
            pooled(records) if settings.pool_by_person else records,
            settings.model_copy(update={"dp_sample_rate": 1.0, "dp_steps": 1}),
            guard,
            rounds=settings.rounds,
            validation=False,
        )
        if settings.complete_cases:
            self.training = complete(self.training)

    def handlers(self) -> Handlers:
        return {kind: handler for kind, handler in super().handlers().items() if kind is not Train}

    def statistics(self) -> Statistics:
        planned: Statistics = {LABELS: (0.03, lambda model: label_counts(self.training.labelled()))}
        if self._fixed_scales:
            return planned | {MEAN: (0.12, self._mean), LENGTH: (0.01, self._length)}
        log = self._settings.intake().log
        return planned | {
            RANGES: (0.15, lambda model: range_counts(self.training, log=log)),
            MOMENTS: (0.15, lambda model: bounded_sums(self.training, model, log=log)),
        }

    def train(self, request: Train) -> Update:
        raise RefusalError("a regression takes its steps at the coordinator")

    def measure(self, request: Measure) -> NoisySum:
        if request.name != TRAINING:
            return super().measure(request)
        records = self.training.labelled()
        with np.errstate(all="ignore"):
            rows = self._gradients(request.model, records)
        total, deviation = self.guard.noisy_sum(
            TRAINING, rows, self.units(records), bound=self._settings.dp_clip
        )
        return NoisySum(total=total, deviation=deviation)

    def answer(self, model: Arrays, records: Records) -> Prediction:
        return Prediction.of(checked(model, records).scores(records.x))

    def _gradients(self, arrays: Arrays, records: Records) -> np.ndarray:
        model = checked(arrays, records)
        expect_arrays(arrays, {"class_weights": (len(records.classes),)})

        def rows(block: Records) -> np.ndarray:
            inputs = model.inputs(block.x)
            chances = softmax(inputs @ model.weights)
            inputs[:, 0] = INTERCEPT_INPUT
            return np.asarray(gradients(inputs, block.y, chances) * arrays["class_weights"][block.y, None])

        return in_even_blocks(records, rows)

    def _mean(self, model: Arrays) -> Statistic:
        """The sum of rows whose entries run from -1 to 1. Few are longer than half of what they could be."""
        records = self.training.labelled()
        return Statistic(records, checked(model, records).scaled(records.x), records.x.shape[1] ** 0.5 / 2)

    def _length(self, model: Arrays) -> Statistic:
        """The sum of the centred rows' lengths, which gives the coefficients their unit."""
        records = self.training.labelled()
        rows = checked(model, records).scaled(records.x)
        return Statistic(records, np.linalg.norm(rows, axis=1, keepdims=True), records.x.shape[1] ** 0.5 / 2)
