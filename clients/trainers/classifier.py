"""A classifier at a site."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ...common.files import Arrays
from ...common.metrics import TEST, Prediction
from ...datasets.records import Records
from ...models.scaling import moments, transform
from ...protocol.classifier import Compare, Gain, Probe, Summarise, Sums
from ...protocol.general import Describe, Description, Evaluate, Train, Update
from ...protocol.payloads import Reply, Request
from ...protocol.settings.classifier import LearnerSettings
from .batched_training import Lesson, train_together
from .personal_model import Personal
from .trainer import Handlers, Trainer

# Training together pads every site to the largest, and gains nothing once sites are large.
_MOST_RECORDS_TOGETHER = 64


class ClassifierTrainer(Trainer):
    """Trains on the labelled records; unlabelled ones count only for scaling."""

    def __init__(self, site: str, records: Records, settings: LearnerSettings) -> None:
        super().__init__(site, records, settings)
        self._settings = settings
        self._cached: tuple[bytes, Personal] | None = None

    def handlers(self) -> Handlers:
        own: Handlers = {
            Summarise: self.summarise,
            Train: self.train,
            Probe: self.train,
            Compare: self.compare,
        }
        return super().handlers() | own

    def describe(self, request: Describe) -> Description:
        self.require_labels()
        return super().describe(request)

    def summarise(self, request: Summarise) -> Sums:
        """Sums for scaling, of features with at least `min_count` values, and label counts."""
        design = self._settings.design()
        values = transform(np.vstack([self.training.x, self.validation.x]), log=design.log)
        return Sums(moments=moments(values, min_count=design.min_count), labels=self.training.label_counts())

    def train(self, request: Train) -> Update:
        """One round of local training, or a probe."""
        personal = self._personal(request.constants)
        return personal.train(
            self.training.labelled(), request, client=self.site, epochs=self._epochs(request)
        )

    @classmethod
    def answer_together(cls, trainers: Sequence[Self], request: Request[Any]) -> Sequence[Reply | None]:
        if not isinstance(request, Train):
            return super().answer_together(trainers, request)
        lessons = {
            place: lesson for place, trainer in enumerate(trainers) if (lesson := trainer._lesson(request))
        }
        updates = dict(zip(lessons, train_together(list(lessons.values())), strict=True)) if lessons else {}
        return [updates.get(place) for place in range(len(trainers))]

    @property
    def answers_together(self) -> bool:
        return self._fits_one_batch(self.training.labelled())

    def _fits_one_batch(self, records: Records) -> bool:
        return 0 < len(records) <= min(self._settings.batch_size, _MOST_RECORDS_TOGETHER)

    def _lesson(self, request: Train) -> Lesson | None:
        if not self._fits_one_batch(records := self.training.labelled()):
            return None
        personal = self._personal(request.constants)
        return Lesson(
            personal.network,
            personal.inputs(records),
            records.y,
            request,
            self._settings,
            self._epochs(request),
        )

    def _epochs(self, request: Train) -> int:
        return self._settings.probe_epochs if isinstance(request, Probe) else self._settings.epochs

    def compare(self, request: Compare) -> Gain:
        """Whether the validation records prefer a cluster's weights."""
        gains = self._personal(request.constants).gains(
            request.weights, request.cluster, self.validation.labelled()
        )
        return Gain(count=len(gains), total=float(gains.sum()), squares=float(gains @ gains))

    def predict(self, request: Evaluate, records: Records) -> dict[str, Prediction]:
        """With the entry `cluster`, a site uses those weights unless its validation records object."""
        model = request.model
        personal, weights = self._personal(model), model["weights"]
        if (
            "cluster" in model
            and personal.gains(weights, model["cluster"], self.validation.labelled()).sum() >= 0
        ):
            weights = model["cluster"]
        predictions = {TEST: personal.predict(weights, records)}
        if self._settings.strategy == "clusters" and request.part == "test":
            predictions |= personal.baselines(model, Records.join([self.training, self.validation]), records)
        return predictions

    def _personal(self, constants: Arrays) -> Personal:
        key = constants["scaling"].tobytes()
        if self._cached is None or self._cached[0] != key:
            self._cached = key, Personal(self._settings, constants, features=self.training.x.shape[1])
        return self._cached[1]
