"""Logistic regression at a site."""

from dataclasses import replace

import numpy as np

from ...common.errors import PayloadError, RefusalError
from ...common.files import Arrays
from ...common.metrics import TEST, Prediction
from ...datasets.pooling import pooled
from ...datasets.records import Records, categories
from ...datasets.splits import unit_count, unit_ids
from ...models.logistic.model import PREFIX, Logistic
from ...models.logistic.terms import Sample
from ...models.scaling import moments, transform
from ...protocol.classifier import Summarise, Sums
from ...protocol.general import Describe, Description, Evaluate
from ...protocol.logistic import SumTerms, Terms
from ...protocol.payloads import Shapes
from ...protocol.private import expect_arrays
from ...protocol.settings.logistic import MOST_COEFFICIENTS, LogisticSettings
from .trainer import Handlers, Trainer


def checked(model: Arrays, records: Records) -> Logistic:
    """The coordinator's model. Raises `PayloadError` unless it is whole and fits such records."""
    width = records.x.shape[1]
    shapes: Shapes = {"centre": (width,), "factor": (width,), "log": (), "unit_length": ()}
    shapes["weights"] = 1 + width, len(records.classes) - 1
    if PREFIX + "limits" in model:
        shapes["limits"] = 2, width
    expect_arrays(model, {PREFIX + name: shape for name, shape in shapes.items()})
    return Logistic.of(model)


def complete(records: Records) -> Records:
    """The records that have no missing value."""
    return records.take(np.isfinite(records.x).all(axis=1))


class LogisticTrainer(Trainer):
    """It keeps no validation records: all labelled records that are not test are in the fit."""

    def __init__(self, site: str, records: Records, settings: LogisticSettings) -> None:
        super().__init__(
            site, pooled(records) if settings.pool_by_person else records, settings, validation=False
        )
        self._has_labels = bool(len(self.training.labelled()))
        if settings.complete_cases:
            self.training = complete(self.training)
        self._settings, self._intake = settings, settings.intake()

    def handlers(self) -> Handlers:
        own: Handlers = {Summarise: self.summarise, SumTerms: self.sum_terms}
        return super().handlers() | own

    def describe(self, request: Describe) -> Description:
        if not self._has_labels:
            self.require_labels()
        self._records()
        return super().describe(request)

    def summarise(self, request: Summarise) -> Sums:
        """Sums for the features' means and spreads, and label counts."""
        records, intake = self._records(), self._intake
        summed = moments(transform(records.x, log=intake.log), min_count=intake.min_count)
        return Sums(moments=summed, labels=records.label_counts())

    def sum_terms(self, request: SumTerms) -> Terms:
        """The terms of one Newton step."""
        records, within = self._records(), self._settings.site_intercepts
        model, classes = checked(request.model, records), len(records.classes)
        expect_arrays({"class_weights": request.class_weights}, {"class_weights": (classes,)})
        if model.weights.size > MOST_COEFFICIENTS:
            raise PayloadError(f"a regression has at most {MOST_COEFFICIENTS} coefficients")
        sample = Sample(
            model.inputs(records.x), records.y, request.class_weights[records.y], unit_ids(records)
        )
        has_all = bool(records.label_counts().all())
        intercept = np.zeros((classes - 1) * request.tell_intercept)
        if within and request.tell_intercept and has_all:
            weights = sample.with_own_intercept(model.weights)
            terms, intercept = sample.terms(weights, robust=request.robust), weights[0]
        else:
            terms = (sample.within_terms if within else sample.terms)(model.weights, robust=request.robust)
        had, used = (np.isfinite(own.x).any(axis=0) for own in (self._all_values(), records))
        return Terms(
            counts=np.array([len(records), unit_count(records), has_all]),
            withheld=(had & ~used).astype(np.int64),
            intercept=intercept,
            **terms,
        )

    def predict(self, request: Evaluate, records: Records) -> dict[str, Prediction]:
        return {TEST: Prediction.of(checked(request.model, records).scores(records.x))}

    def _records(self) -> Records:
        """Those of the fit. A feature with so few values that its sums would show them counts as missing."""
        records = self._all_values()
        enough = np.isfinite(records.x).sum(axis=0) >= self._intake.min_count
        return replace(records, x=np.where(enough, records.x, np.nan))

    def _all_values(self) -> Records:
        records, least = self.training.labelled(), self._intake.min_count
        if len(records) < least:
            kind = "complete labelled" if self._settings.complete_cases else "labelled"
            raise RefusalError(f"it has fewer than {least} {kind} records to train on")
        x = np.where(np.isfinite(records.x), records.x, np.nan)
        # A level that only other sites have is 0 here, even in a record whose category is missing.
        for levels in categories(records.features).values():
            columns = np.array(list(levels.values()))
            x[np.ix_(np.isnan(x[:, columns]).any(axis=1), columns)] = np.nan
        return replace(records, x=x)
