"""A classifier at a site, under differential privacy."""

import numpy as np

from ....common.files import Arrays
from ....common.metrics import Prediction
from ....datasets.records import Records
from ....models.classifiers import new_classifier
from ....models.scaling import transform
from ....privacy.guard import Guard
from ....protocol.classifier import Probe
from ....protocol.general import Train, Update
from ....protocol.private import expect_arrays
from ....protocol.settings.classifier import GAINS, LABELS, MEAN, MOMENTS, RANGES, LearnerSettings
from ..personal_model import Personal
from ..trainer import Handlers
from .batches import in_even_blocks
from .dp_sgd import PrivateLearner
from .scaling import bounded_sums, label_counts, range_counts
from .trainer import PrivateTrainer, Statistic, Statistics


class PrivateClassifierTrainer(PrivateTrainer):
    """With clusters, a site never chooses its own model: its choice would depend on its data."""

    def __init__(self, site: str, records: Records, settings: LearnerSettings, guard: Guard) -> None:
        self._settings, self._design = settings, settings.design()
        self._clustered = settings.strategy == "clusters"
        rounds = settings.rounds + self._clustered * (1 + 2 * settings.cluster_rounds)
        super().__init__(site, records, settings, guard, rounds=rounds, validation=self._clustered)
        self._learner: PrivateLearner | None = None
        self._cached: tuple[bytes, Personal] | None = None

    def align(self, classes: tuple[str, ...], features: tuple[str, ...]) -> None:
        if (classes, features) != (self.training.classes, self.training.features):
            # A network with too few classes would fail only if a record of a further one is there.
            self._learner = self._cached = None
        super().align(classes, features)

    def handlers(self) -> Handlers:
        return super().handlers() | {Probe: self.train}

    def statistics(self) -> Statistics:
        planned: Statistics = {LABELS: (0.03, lambda model: label_counts(self.training))}
        if self._design.unit_rows:
            planned[MEAN] = 0.2, self._mean
        else:
            planned[RANGES] = 0.15, lambda model: range_counts(self.training, log=self._design.log)
            planned[MOMENTS] = 0.15, lambda model: bounded_sums(self.training, model, log=self._design.log)
        if self._clustered:
            planned[GAINS] = 0.05, self._gains
        return planned

    def train(self, request: Train) -> Update:
        records, personal = self.training.labelled(), self._personal(request.constants)
        if self._learner is None:
            network = new_classifier(
                self._settings, features=records.x.shape[1], classes=len(records.classes)
            )
            self._learner = PrivateLearner(network, self.guard, self._settings)
        weights = personal.scaling.class_weights.astype(np.float64)
        with np.errstate(all="ignore"):
            importance = np.nan_to_num(weights / weights.max(), nan=1).clip(1e-6, 1)[records.y]
            x, units = personal.inputs(records), self.units(records)
        return self._learner.train(x, records.y, units, request, size=self.size(), importance=importance)

    def answer(self, model: Arrays, records: Records) -> Prediction:
        return self._personal(model).predict(model.get("cluster", model["weights"]), records)

    def _personal(self, model: Arrays) -> Personal:
        features = self.training.x.shape[1]
        expect_arrays(model, {"scaling": (2 * features + len(self.training.classes),)})
        key = model["scaling"].tobytes()
        if self._cached is None or self._cached[0] != key:
            self._cached = key, Personal(self._settings, model, features=features)
        return self._cached[1]

    def _values(self) -> np.ndarray:
        return transform(self.training.x, log=self._design.log)

    def _mean(self, model: Arrays) -> Statistic:
        """The sum of rows of length 1, and half their number."""
        return Statistic(
            self.training, np.column_stack([self._values(), np.full(len(self.training), 0.5)]), 1.25**0.5
        )

    def _gains(self, model: Arrays) -> Statistic:
        """The number of validation records, and the sums of their gain (-1 to 1) and its square."""
        records, personal = self.validation.labelled(), self._personal(model)
        gains = in_even_blocks(records, lambda own: personal.gains(model["weights"], model["cluster"], own))
        return Statistic(records, gains.clip(-1, 1)[:, None] ** np.arange(3), 3**0.5)
