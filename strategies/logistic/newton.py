"""Newton steps on summed gradients and Hessians, which end at the fit to the pooled records."""

from dataclasses import replace

import numpy as np

from ...common.errors import RunError
from ...common.files import Arrays
from ...common.metrics import Tally
from ...datasets.columns.names import listed
from ...models.logistic.collinearity import inflation, repeats
from ...models.logistic.model import PREFIX, Logistic
from ...models.logistic.terms import LONGEST_INTERCEPT_STEP
from ...models.scaling import Scaling
from ...protocol.general import Description, Part
from ...protocol.logistic import Terms
from ...protocol.settings.logistic import LogisticSettings
from ..cohort.averaging import loss_figures
from ..cohort.cohort import Cohort
from ..cohort.sums import total
from ..method import Findings, Method
from ..scaling import summarise
from .coefficients import check_width, feature_names, reference_levels
from .fit import Ending, Fit
from .inference import findings

# In log odds for a standard deviation.
_SETTLED = 1e-7
_STILL_MOVING = 1e-3
# Twice the loss that a step expects to gain.
_NO_GAIN = 1e-10


class Newton(Method):
    """The state is the model and a `Fit`. `rounds` is the most steps."""

    def __init__(self, settings: LogisticSettings) -> None:
        self.rounds = settings.rounds
        self._settings = settings

    def start(self, cohort: Cohort, sites: dict[str, Description]) -> Arrays:
        job, settings, intake = cohort.job, self._settings, self._settings.intake()
        check_width(job)
        if settings.site_intercepts and len(job.classes) > 2:
            raise RunError(
                f"site_intercepts needs two classes, not {listed(job.classes)}. "
                "Leave it out, or merge classes."
            )
        sums = total(cohort, summarise(cohort))
        labels = sums["labels"].round()
        if absent := [name for name, count in zip(job.classes, labels, strict=True) if not count]:
            raise RunError(
                f"No training record has the class {listed(absent)}, so its odds cannot be fitted. Add sites "
                "or records that have it, or leave it out of the classes."
            )
        scaling = Scaling.fit(sums["moments"], labels, balance=settings.balance_classes)
        if not scaling.factor.any():
            raise RunError(
                f"No feature can be used: none varies, or no site has {intake.min_count} values of one."
            )
        shares = scaling.mean / np.log(2) if intake.log else scaling.mean
        references = np.array(reference_levels(job.features, shares, slack=1e-6), np.int64)
        free = scaling.factor > 0
        free[references] = False
        repeated = any(0 < data.subjects < data.records for data in sites.values())
        weights = np.zeros((1 + job.width, len(labels) - 1))
        fit = Fit.first(
            weights,
            labels=labels,
            known=sums["moments"][0].round(),
            class_weights=scaling.class_weights,
            references=references,
            free=free,
            robust=repeated or settings.balance_classes,
        )
        return Logistic(scaling.mean, scaling.factor, weights, log=intake.log).arrays() | fit.arrays()

    def advance(self, cohort: Cohort, number: int, state: Arrays) -> tuple[Arrays, dict[str, float]]:
        model, fit = Logistic.of(state), Fit.of(state)
        sums = total(cohort, fit.request(model))
        if self._settings.site_intercepts and not sums["counts"][2].round():
            raise RunError(
                "No site has records of every class, so the sites' intercepts leave nothing to explain. "
                "Set site_intercepts=false."
            )
        if number == 1 and not self._settings.ridge:
            fit = _without_repeats(fit, sums["hessian"], within=self._settings.site_intercepts)
            if not fit.free.any():
                names = listed(feature_names(cohort.job))
                raise RunError(f"None of {names} varies within a site. Set site_intercepts=false.")
        weights, fit = self._step(model.weights, fit, sums)
        figures = loss_figures(float(sums["loss"][0] / sums["counts"][0]))
        return replace(model, weights=weights).arrays() | fit.arrays(), figures

    def _step(self, weights: np.ndarray, fit: Fit, sums: Arrays) -> tuple[np.ndarray, Fit]:
        ridge, within, later = self._settings.ridge, self._settings.site_intercepts, weights.shape[1]
        loss = float(sums["loss"][0] + ridge / 2 * (weights[1:] ** 2).sum())
        counts = sums["counts"].round()
        # Losses can be compared only if the same sites have answered.
        if np.array_equal(counts, fit.counts) and loss > fit.loss + 1e-9 * (1 + fit.loss):
            return weights - fit.step / 2, replace(fit, step=fit.step / 2)

        free, penalty = fit.places(), np.repeat(np.append(0, np.full(len(fit.free), ridge)), later)
        hessian = sums["hessian"] + np.diag(penalty)
        gradient = sums["gradient"] + penalty * weights.ravel()
        flat = np.zeros(weights.size)
        flat[free] = -np.linalg.lstsq(hessian[np.ix_(free, free)], gradient[free], rcond=1e-14)[0]
        judged = slice(later * within, None)
        gain, longest = -gradient[judged] @ flat[judged], np.abs(flat[judged]).max()
        step = flat.reshape(weights.shape)
        if within:
            step[0] = step[0].clip(-LONGEST_INTERCEPT_STEP, LONGEST_INTERCEPT_STEP)

        ending = Ending.NONE
        if np.abs(step).max() < _SETTLED or (abs(gain) < _NO_GAIN**2 and np.abs(step).max() < _STILL_MOVING):
            ending = Ending.SETTLED
        elif not ridge and loss < np.log(2) * fit.class_weights.min() / 2:
            # Every record is then on its own class's side.
            ending = Ending.SEPARATED
        elif not ridge and gain < _NO_GAIN and longest > max(_STILL_MOVING, np.abs(fit.step[1:]).max() / 2):
            ending = Ending.PARTLY_SEPARATED
        return weights + step, replace(
            fit,
            step=step,
            loss=np.array(loss),
            counts=counts,
            withheld=sums["withheld"].round(),
            hessian=hessian,
            spread=sums["spread"],
            ending=np.array(ending),
        )

    def is_done(self, state: Arrays) -> bool:
        return bool(Fit.of(state).ending != Ending.NONE)

    def model(self, state: Arrays) -> Arrays:
        return {name: value for name, value in state.items() if name.startswith(PREFIX)}

    def evaluate(self, cohort: Cohort, state: Arrays, part: Part) -> dict[str, dict[str, Tally]]:
        return super().evaluate(cohort, state, part) if part == "test" else {}

    def findings(self, cohort: Cohort, state: Arrays) -> Findings:
        model, fit = Logistic.of(state), Fit.of(state)
        own: dict[str, Terms] = {}
        finite = fit.ending in (Ending.NONE, Ending.SETTLED)
        if self._settings.site_intercepts and not cohort.job.masked and finite:
            own = cohort.try_ask(fit.request(model, tell_intercept=True))[0]
        return findings(cohort.job, self._settings, model, fit, own)


def _without_repeats(fit: Fit, hessian: np.ndarray, *, within: bool) -> Fit:
    """Hold at 0 each feature that the earlier ones determine."""
    width, later = fit.step.shape
    products = np.einsum("ikjk->ij", hessian.reshape(width, later, width, later))
    scale = float(products[0, 0])
    centred = products[1:, 1:] - (0 if within else np.outer(products[0, 1:], products[0, 1:]) / scale)
    places, free = np.flatnonzero(fit.free), fit.free.copy()
    repeated = np.zeros_like(fit.repeated)
    for place, others in repeats(centred[np.ix_(places, places)], scale=scale).items():
        free[places[place]] = False
        repeated[places[place], places[[place, *others]]] = True
    inflated = np.zeros(len(free))
    inflated[free] = inflation(centred[np.ix_(free, free)])
    return replace(fit, free=free, repeated=repeated, inflated=inflated)
