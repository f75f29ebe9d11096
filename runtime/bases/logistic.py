"""The path for a few numbers a record or a person: logistic regression, explained by its coefficients."""

from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from ...clients.trainers.logistic import LogisticTrainer
from ...clients.trainers.trainer import SiteHalf
from ...common.files import Arrays
from ...common.metrics import TEST, Prediction
from ...datasets.pooling import person_means, pooled
from ...datasets.records import Doubt, Records
from ...models.logistic.model import Logistic
from ...models.ranges import Ranges
from ...models.scaling import Scaling
from ...privacy.guard import Guard
from ...protocol.classifier import Summarise
from ...protocol.logistic import SumTerms
from ...protocol.payloads import Request
from ...protocol.settings.logistic import LogisticSettings
from ...strategies.logistic.newton import Newton
from ...strategies.logistic.private import ClippedSteps, Scales
from ...strategies.method import Method
from ..recipe import Recipe
from .input_warnings import outside_ranges

L = TypeVar("L", bound=LogisticSettings)


class LogisticRecipe(Recipe[L]):
    """All of a recipe but `read` and `write`, and perhaps `scales`.

    With any other `model` it defers to the next base class, so a recipe names this one first.
    """

    requests: ClassVar[tuple[type[Request[Any]], ...]] = (Summarise, SumTerms)

    def scales(self, settings: L) -> Scales:
        """Every feature's range, known without the sites' data; or none.

        Under differential privacy values are cut to it, and no budget goes on finding it.
        """
        return {}

    def method(self, settings: L) -> Method:
        if not settings.fits_logistic:
            return super().method(settings)  # type: ignore[safe-super]
        return Newton(settings) if settings.epsilon is None else ClippedSteps(settings, self.scales(settings))

    def trainer(self, site: str, records: Records, settings: L) -> SiteHalf:
        if not settings.fits_logistic:
            return super().trainer(site, records, settings)  # type: ignore[safe-super]
        return LogisticTrainer(site, records, settings)

    def private_trainer(self, site: str, records: Records, settings: L, guard: Guard) -> SiteHalf:
        if not settings.fits_logistic:
            return super().private_trainer(site, records, settings, guard)
        from ...clients.trainers.private.logistic import PrivateLogisticTrainer

        return PrivateLogisticTrainer(
            site, records, settings, guard, fixed_scales=bool(self.scales(settings))
        )

    def predictors(self, settings: L, *, simulated: bool) -> dict[str, str]:
        if not settings.fits_logistic:
            return super().predictors(settings, simulated=simulated)  # type: ignore[safe-super]
        return {TEST: "Logistic regression"}

    def notes(self, settings: L, *, simulated: bool) -> list[str]:
        if not _pools(settings):
            return super().notes(settings, simulated=simulated)
        return [
            "Each person's records are averaged into one, for training and the test (or into one for each "
            "label, if theirs differ)."
        ]

    def predict(self, model: Arrays, records: Records, settings: L) -> dict[str, Prediction]:
        if not settings.fits_logistic:
            return super().predict(model, records, settings)  # type: ignore[safe-super]
        return {TEST: Prediction.of(Logistic.of(model).scores(records.x))}

    def predict_registered(
        self, model: Arrays, records: Records, settings: L, clusters: np.ndarray
    ) -> Prediction:
        prediction = super().predict_registered(model, records, settings, clusters)
        if not _pools(settings):
            return prediction
        return replace(prediction, person_scores=Logistic.of(model).scores(person_means(records)))

    def assess(self, model: Arrays, held_out: Records, settings: L) -> tuple[Records, dict[str, Prediction]]:
        return super().assess(model, pooled(held_out) if _pools(settings) else held_out, settings)

    def unlike_training(self, model: Arrays, records: Records, settings: L) -> list[Doubt]:
        if not settings.fits_logistic:
            return super().unlike_training(model, records, settings)
        own = Logistic.of(model)
        if own.limits is None:
            ranges = Ranges.of_scaling(Scaling(own.centre, own.factor, np.ones(0)), log=own.log)
        else:
            ranges = Ranges(own.limits[0], own.limits[1], np.zeros(len(own.centre)), own.log)
        if self.scales(settings):
            # A recipe's own features have no unit to mistake, and a log may well be near 0.
            ranges = replace(ranges, size=np.zeros(len(own.centre)))
        return outside_ranges(
            replace(records, x=person_means(records)) if _pools(settings) else records, ranges
        )


def _pools(settings: LogisticSettings) -> bool:
    return settings.fits_logistic and settings.pool_by_person
