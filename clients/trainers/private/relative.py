"""A site with ECG recordings, under differential privacy."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ....common.beat_measures import SIGNS
from ....common.files import Arrays
from ....common.metrics import Prediction
from ....datasets.records import Records
from ....datasets.splits import unit_ids
from ....models.relative.rule import NOISY_BINS, SIGNS_KEY, Rule
from ....models.relative.verdicts import is_relative
from ....privacy.guard import Guard, one_hot
from ....protocol.general import Describe, Description, Train, Update
from ....protocol.private import Measure, NoisySum
from ....protocol.relative import SIGN_COUNTS, SUM_COUNTS
from ....protocol.settings.anofed import AnoFedSettings
from ..relative import check_model, share_parts, sign_bins
from .trainer import PrivateTrainer, Statistic, Statistics


class PrivateRelativeTrainer(PrivateTrainer):
    """A beat changes the measures of the beats after it, so every statistic is averaged by person.

    Where the unit is a record, one beat can swap its person's row for another. No entry is negative, so
    that moves the sum by no more than the root of 2 times a row's length.
    """

    only_sums = True

    def __init__(self, site: str, records: Records, settings: AnoFedSettings, guard: Guard) -> None:
        super().__init__(site, records, settings, guard, rounds=settings.rounds, validation=False)
        self._settings = settings

    @cached_property
    def _anofed(self) -> PrivateTrainer:
        """It puts its own plan in the guard, which holds the run to its epsilon under any plans."""
        from .anofed import PrivateAnoFedTrainer

        trainer = PrivateAnoFedTrainer(
            self.site, self.training.take(np.arange(0)), self._settings, self.guard
        )
        share_parts(self, trainer)
        return trainer

    def statistics(self) -> Statistics:
        return {SIGN_COUNTS: (0.62, self._counts), SUM_COUNTS: (0.3, self._counts)}

    def describe(self, request: Describe) -> Description:
        return super().describe(request).model_copy(update={"recordings": True})

    def train(self, request: Train) -> Update:
        return self._anofed.train(request)

    def measure(self, request: Measure) -> NoisySum:
        own = request.name in (SIGN_COUNTS, SUM_COUNTS) or is_relative(request.model)
        return super().measure(request) if own else self._anofed.measure(request)

    def answer(self, model: Arrays, records: Records) -> Prediction:
        check_model(model)
        return Prediction.of_two(Rule.of(model).scores(records.measured()))

    def _counts(self, model: Arrays) -> Statistic:
        places = sign_bins(self.training, model.get(SIGNS_KEY), NOISY_BINS)
        width = 1 if SIGNS_KEY in model else len(SIGNS)
        return self._by_people(Statistic(self.training, one_hot(places, width * NOISY_BINS), width**0.5))

    def _test_counts(self, model: Arrays) -> Statistic:
        return self._by_people(super()._test_counts(model))

    def _by_people(self, statistic: Statistic) -> Statistic:
        swap = 1 if self.guard.terms.unit == "person" else np.sqrt(2)
        return replace(statistic, units=unit_ids(statistic.records), bound=float(swap * statistic.bound))
