"""A site with ECG recordings. It answers the person-relative method, and AnoFed if it is asked to."""

from functools import cached_property
from typing import Any

import numpy as np

from ...common.beat_measures import KIND, KINDS, SIGNS, STATUS, Status
from ...common.files import Arrays
from ...common.metrics import TEST, Prediction
from ...datasets.records import Records
from ...models.relative import naming, rule
from ...models.relative.rule import BINS, CUT_KEY, SIGNS_KEY, SUM_KEY, USUAL, Rule
from ...models.relative.verdicts import is_relative, judge
from ...protocol.anofed import CountDistances, FitCentres
from ...protocol.forest import Counts
from ...protocol.general import Describe, Description, Evaluate, Train
from ...protocol.payloads import Reply, Request
from ...protocol.private import expect_arrays
from ...protocol.relative import CountSigns, NamingTerms, SumNaming
from ...protocol.settings.anofed import MIN_BEATS, AnoFedSettings
from .trainer import Handlers, SiteHalf, Trainer


def sign_bins(beats: Records, signs: np.ndarray | None, bins: int) -> np.ndarray:
    """(n, k) each beat's place in the histograms, laid end to end; -1 if it is not judged in full."""
    if signs is None:
        places = rule.to_bins(beats.measured()[:, : len(SIGNS)], USUAL[:, :-1], bins)
    else:
        expect_arrays({SIGNS_KEY: signs}, {SIGNS_KEY: (2, len(SIGNS))})
        sums = rule.scaled_signs(signs, beats.measured()).sum(axis=1, keepdims=True)
        places = rule.to_bins(sums, USUAL[:, -1:], bins)
    judged = beats.measured()[:, STATUS, None] == Status.JUDGED
    return np.where(judged, places + bins * np.arange(places.shape[1]), -1)


def check_model(model: Arrays) -> None:
    """Raise `PayloadError` unless it has a whole rule."""
    shapes = {SIGNS_KEY: (2, len(SIGNS)), SUM_KEY: (2, 1), CUT_KEY: ()}
    expect_arrays(model, shapes | ({naming.NAMING_KEY: naming.SHAPE} if naming.NAMING_KEY in model else {}))


def share_parts(source: SiteHalf, target: SiteHalf) -> None:
    """Give a second trainer the records that the gate has left to the first."""
    target.training, target.validation, target.test = source.training, source.validation, source.test


class RelativeTrainer(Trainer):
    """It loads torch only once AnoFed's requests come."""

    def __init__(self, site: str, records: Records, settings: AnoFedSettings) -> None:
        super().__init__(site, records, settings)
        self._settings = settings

    @cached_property
    def _anofed(self) -> Trainer:
        from .anofed import AnoFedTrainer

        trainer = AnoFedTrainer(self.site, self.training.take(np.arange(0)), self._settings)
        share_parts(self, trainer)
        return trainer

    def handlers(self) -> Handlers:
        own: Handlers = {CountSigns: self.count_signs, SumNaming: self.sum_naming}
        return super().handlers() | own | dict.fromkeys((Train, FitCentres, CountDistances), self._pass_on)

    def _pass_on(self, request: Request[Any]) -> Reply:
        return self._anofed.handlers()[type(request)](request)

    def describe(self, request: Describe) -> Description:
        return super().describe(request).model_copy(update={"recordings": True})

    @np.errstate(all="ignore")
    def count_signs(self, request: CountSigns) -> Counts:
        """Labels play no part. A site with hardly a beat counts none."""
        places = sign_bins(self.training, request.signs, BINS)
        counts = np.bincount(places[places >= 0], minlength=BINS * places.shape[1]).reshape(-1, BINS)
        return Counts(counts=counts * (counts[0].sum() >= MIN_BEATS))

    @np.errstate(all="ignore")
    def sum_naming(self, request: SumNaming) -> NamingTerms:
        """Too few beats give zeros, so that no rule can pick out one."""
        check_model(request.model | {naming.NAMING_KEY: request.weights})
        own, measures = Rule.of(request.model), self.training.labelled().measured()
        measures = measures[(own.excess(measures) > 0) & (measures[:, KIND] >= 0)]
        measures = measures[: len(measures) * (len(measures) >= MIN_BEATS)]
        kinds = measures[:, KIND].astype(np.int64)
        gradient, hessian = naming.newton_terms(request.weights, naming.inputs(own, measures), kinds)
        return NamingTerms(kinds=np.bincount(kinds, minlength=len(KINDS)), gradient=gradient, hessian=hessian)

    def predict(self, request: Evaluate, records: Records) -> dict[str, Prediction]:
        if not is_relative(request.model):
            return dict(self._anofed.predict(request, records))
        check_model(request.model)
        return {TEST: judge(request.model, records.measured())}
