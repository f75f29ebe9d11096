"""A site's half of a method under differential privacy.

It shares no handler with the ordinary trainers: whatever it sends has passed through its `Guard`.
"""

import logging
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ....common.errors import PayloadError, RefusalError
from ....common.files import Arrays
from ....common.metrics import Prediction
from ....common.seeds import derive_seed
from ....datasets.records import Records
from ....datasets.splits import fixed_draws, unit_ids
from ....privacy.guard import SENDS_WEIGHTS, Guard, Rows, one_hot
from ....protocol.general import Describe, Description, Train, Update
from ....protocol.private import (
    NOISY_SCORE_BINS,
    SIZES,
    TEST_COUNTS,
    Account,
    Measure,
    NoisySum,
    Spending,
    check_training,
)
from ....protocol.run_settings import TrainingSettings
from ..trainer import Handlers, SiteHalf
from .batches import in_even_blocks

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Statistic:
    """One row for each of `records`, to be summed. A row must depend on its own unit alone.

    Attributes:
        units: (n,) where they are larger than the run's.
    """

    records: Records
    rows: Rows
    bound: float
    units: np.ndarray | None = None


Statistics = dict[str, tuple[float, Callable[[Arrays], Statistic]]]


def _named(records: Records) -> Records:
    """The records that name their person. A refusal over the others would tell that they are there."""
    named = records.subjects != ""
    if named.all():
        return records
    if not named.any():
        raise RefusalError(
            "it cannot protect people, because its records name none. Its policy can say who they are, with "
            "person_column=COLUMN, or person_column=row if each row is another person"
        )
    log.warning(
        "This run protects people, so it leaves out %s records that name no person.", f"{(~named).sum():,}"
    )
    return records.take(named)


class PrivateTrainer(SiteHalf):
    """Splits by a hash of each person or record, so that adding one moves no other.

    Args:
        rounds: How many times the site will be asked to train.
        validation: Whether the method has a use for validation records.

    Attributes:
        only_sums: Whether all that it releases is a `Guard.noisy_sum`, so that it can have shared noise.
    """

    only_sums: ClassVar[bool] = False

    def __init__(
        self,
        site: str,
        records: Records,
        settings: TrainingSettings,
        guard: Guard,
        *,
        rounds: int,
        validation: bool,
    ) -> None:
        check_training(settings)
        if guard.shares_noise and not self.only_sums:
            raise RefusalError(SENDS_WEIGHTS)
        if guard.terms.unit == "person" and not guard.rows_are_people:
            records = _named(records)
        self.site, self.guard = site, guard
        self._by_person = guard.terms.unit == "person" or records.subject_count() > 1
        draws = fixed_draws(
            records, derive_seed(settings.seed, "site split", site), by_person=self._by_person
        )
        test = draws < settings.test_fraction
        held = draws > 1 - validation * settings.validation_fraction * (1 - settings.test_fraction)
        self.training, self.validation, self.test = (records.take(m) for m in (~test & ~held, held, test))

        self._statistics = self.statistics()
        if settings.test_fraction:
            self._statistics[TEST_COUNTS] = 0.05, self._test_counts
        shares = {} if guard.shares_noise else {SIZES: 0.02}
        shares |= {name: share for name, (share, _) in self._statistics.items()}
        guard.plan(shares, sample_rate=settings.dp_sample_rate, steps=settings.dp_steps, rounds=rounds)

    @abstractmethod
    def statistics(self) -> Statistics:
        """The method's own statistics by name, each with its share of the run's budget."""

    @abstractmethod
    def train(self, request: Train) -> Update:
        """One round of DP-SGD."""

    @abstractmethod
    def answer(self, model: Arrays, records: Records) -> Prediction:
        """A finished model's prediction. Each record's must depend on that record alone."""

    def handlers(self) -> Handlers:
        return {Describe: self.describe, Train: self.train, Measure: self.measure, Account: self.account}

    def units(self, records: Records) -> np.ndarray:
        """(n,) the protected unit of each record."""
        return unit_ids(records) if self.guard.terms.unit == "person" else np.arange(len(records))

    def size(self) -> float:
        """The noisy number of training units; never under its noise, so that it is safe to divide by."""
        sizes, deviation = self._sizes()
        return float(max(sizes[0], deviation, 1))

    def describe(self, request: Describe) -> Description:
        """Noisy numbers of units. The other counts are withheld, and with shared noise these too."""
        self.guard.check_round()
        sizes = np.zeros(3) if self.guard.shares_noise else self._sizes()[0]
        train, validation, test = (max(round(size), 0) for size in sizes)
        return Description(
            train=train,
            validation=validation,
            test=test,
            unlabelled=0,
            subjects=0,
            skipped=0,
            split="people" if self._by_person else "records",
            synthetic=self.training.synthetic,
            classes=self.training.classes,
            features=self.training.features,
            width=self.training.x.shape[1],
        )

    def measure(self, request: Measure) -> NoisySum:
        """Release one planned statistic."""
        if request.name not in self._statistics:
            raise PayloadError("that statistic is not in the run's privacy plan")
        with np.errstate(all="ignore"):
            statistic = self._statistics[request.name][1](request.model)
        units = self.units(statistic.records) if statistic.units is None else statistic.units
        total, deviation = self.guard.noisy_sum(request.name, statistic.rows, units, bound=statistic.bound)
        return NoisySum(total=total, deviation=deviation)

    def account(self, request: Account) -> Spending:
        """What the ledger has for this run."""
        (epsilon, steps), terms = self.guard.spent(), self.guard.terms
        sharing = self.guard.sharing()
        return Spending(
            epsilon=epsilon,
            delta=terms.delta,
            unit=terms.unit,
            noise_multiplier=self.guard.round.noise,
            steps=steps,
            noise_sites=sharing.sites if sharing else None,
            colluders=sharing.colluders if sharing else None,
        )

    def _sizes(self) -> tuple[np.ndarray, float]:
        parts = (self.training, self.validation, self.test)
        places = np.repeat(np.arange(3), [len(part) for part in parts])[:, None]
        units = self.units(Records.join([replace(part, x=part.x[:, :0]) for part in parts]))
        return self.guard.noisy_sum(SIZES, one_hot(places, 3), units, bound=1, keep=True)

    def _test_counts(self, model: Arrays) -> Statistic:
        """A confusion matrix, then the histograms, laid out as in a `Tally`."""
        records = self.test.labelled()
        classes = len(records.classes)

        def places(block: Records) -> np.ndarray:
            prediction = self.answer(model, block)
            scores = np.nan_to_num(prediction.scores).clip(0, 1)
            bins = (scores * NOISY_SCORE_BINS).astype(np.int64).clip(max=NOISY_SCORE_BINS - 1)
            pairs = 2 * np.arange(classes) + (block.y[:, None] == np.arange(classes))
            cells = block.y * classes + prediction.labels.clip(0, classes - 1)
            return np.column_stack([cells, classes**2 + pairs * NOISY_SCORE_BINS + bins])

        rows = one_hot(in_even_blocks(records, places), classes**2 + 2 * classes * NOISY_SCORE_BINS)
        return Statistic(records, rows, (1 + classes) ** 0.5)
