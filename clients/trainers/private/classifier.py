"""A classifier at a site, under differential privacy."""

import numpy as np

from ....common.files import Arrays
from ....common.metrics import Prediction
from ....datasets.records import Records
from ....models.classifiers import new_classifier
from ....models.scaling import RANGE_EDGES, transform
from ....privacy.guard import Guard, one_hot
from ....protocol.classifier import Probe
from ....protocol.general import Train, Update
from ....protocol.private import expect_arrays
from ....protocol.settings.classifier import GAINS, LABELS, MEAN, MOMENTS, RANGES, LearnerSettings
from ..personal_model import Personal
from ..trainer import Handlers
from .batches import in_even_blocks
from .dp_sgd import PrivateLearner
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
        planned: Statistics = {LABELS: (0.03, self._labels)}
        if self._design.unit_rows:
            planned[MEAN] = 0.2, self._mean
        else:
            planned |= {RANGES: (0.15, self._ranges), MOMENTS: (0.15, self._moments)}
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

    def _labels(self, model: Arrays) -> Statistic:
        return Statistic(self.training, one_hot(self.training.y[:, None], len(self.training.classes)), 1)

    def _mean(self, model: Arrays) -> Statistic:
        """The sum of rows of length 1, and half their number."""
        return Statistic(
            self.training, np.column_stack([self._values(), np.full(len(self.training), 0.5)]), 1.25**0.5
        )

    def _ranges(self, model: Arrays) -> Statistic:
        """A histogram of each feature on bins that double in width, as nothing is known of its size."""
        values, bins = self._values(), len(RANGE_EDGES) - 1
        width = values.shape[1]
        places = (np.searchsorted(RANGE_EDGES, values, "right") - 1).clip(0, bins - 1) + bins * np.arange(
            width
        )
        return Statistic(
            self.training, one_hot(np.where(np.isnan(values), -1, places), bins * width), width**0.5
        )

    def _moments(self, model: Arrays) -> Statistic:
        """Each feature's count, sum and sum of squares, after `low` to `high` has been mapped to -1 to 1."""
        expect_arrays(model, dict.fromkeys(("low", "high"), self.training.x.shape[1:]))
        values = (2 * (self._values() - model["low"]) / (model["high"] - model["low"]) - 1).clip(-1, 1)
        rows = np.hstack([~np.isnan(values), values, values**2])
        return Statistic(self.training, rows, rows.shape[1] ** 0.5)

    def _gains(self, model: Arrays) -> Statistic:
        """The number of validation records, and the sums of their gain (-1 to 1) and its square."""
        records, personal = self.validation.labelled(), self._personal(model)
        gains = in_even_blocks(records, lambda own: personal.gains(model["weights"], model["cluster"], own))
        return Statistic(records, gains.clip(-1, 1)[:, None] ** np.arange(3), 3**0.5)
