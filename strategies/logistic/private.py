"""Logistic regression under differential privacy: clipped steps on all units, from sums of noisy sums."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...common.errors import RunError
from ...common.files import Arrays
from ...datasets.columns.names import listed
from ...models.logistic.model import PREFIX, Logistic
from ...protocol.general import Description
from ...protocol.private import TRAINING
from ...protocol.settings.classifier import LABELS, MEAN
from ...protocol.settings.logistic import INTERCEPT_INPUT, LENGTH, LogisticSettings
from ..cohort.cohort import Cohort
from ..cohort.noisy_sums import noisy_total
from ..method import Findings, Method
from ..scaling import bounded_moments
from . import coefficients
from .coefficients import check_width, feature_names, reference_levels, round_steps, to_own_units

# Each feature's public range, by its name.
Scales = Mapping[str, tuple[float, float]]

_LABELS, _LENGTH, _LATEST, _STEPS, _SPENT = "fit.labels", "fit.length", "fit.latest", "fit.steps", "fit.spent"
_REFERENCES = "fit.references"


class ClippedSteps(Method):
    """Rows are centred and scaled to length 1. The model is the mean of the later half of the steps."""

    def __init__(self, settings: LogisticSettings, scales: Scales) -> None:
        self.rounds = settings.rounds
        self._settings, self._scales = settings, scales

    def start(self, cohort: Cohort, sites: dict[str, Description]) -> Arrays:
        job = cohort.job
        check_width(job)
        labels, deviation = noisy_total(cohort, LABELS, len(job.classes))
        labels = np.maximum(labels, max(deviation, 1))
        blank = np.zeros((1 + job.width, len(labels) - 1))
        model = Logistic(np.zeros(job.width), np.ones(job.width), blank, self._settings.intake().log)
        references = np.array(reference_levels(job.features, np.ones(job.width), slack=np.inf), np.int64)
        model.factor[references] = 0
        if self._scales:
            model, length = self._on_fixed_scales(cohort, model, float(labels.sum()))
        else:
            mean, variance = bounded_moments(cohort)
            model = replace(model, centre=mean, factor=model.factor / np.sqrt(variance))
            length = float(np.count_nonzero(model.factor)) ** 0.5
        fit = {_LABELS: labels, _LENGTH: length, _LATEST: blank, _STEPS: 0, _REFERENCES: references}
        return replace(model, unit_length=True).arrays() | {name: np.array(own) for name, own in fit.items()}

    def _on_fixed_scales(self, cohort: Cohort, model: Logistic, count: float) -> tuple[Logistic, float]:
        """The model with its scaling, and the mean length of a scaled row."""
        names = feature_names(cohort.job)
        if absent := [name for name in names if name not in self._scales]:
            raise RunError(f"The recipe has no public range for the features {listed(absent)}.")
        low, high = limits = np.array([self._scales[name] for name in names], np.float64).T
        half = (high - low) / 2
        model = replace(model, centre=low + half, factor=model.factor / half, limits=limits)
        sums, _ = noisy_total(cohort, MEAN, len(names), model.arrays())
        model = replace(model, centre=model.centre + half * (sums / count).clip(-1, 1))
        (lengths,), deviation = noisy_total(cohort, LENGTH, 1, model.arrays())
        return model, float(max(lengths, deviation) / count)

    def advance(self, cohort: Cohort, number: int, state: Arrays) -> tuple[Arrays, dict[str, float]]:
        model, labels, latest = Logistic.of(state), state[_LABELS], state[_LATEST]
        say = labels.min() / labels if self._settings.balance_classes else np.ones(len(labels))
        asked = replace(model, weights=latest).arrays() | {"class_weights": say}
        try:
            gradient, _ = noisy_total(cohort, TRAINING, latest.size, asked)
        except RunError:
            if not state[_STEPS] or set(cohort.members.values()) - cohort.attendance.spent.keys():
                raise
            return state | {_SPENT: np.array(1)}, {}
        step = self._settings.dp_learning_rate / (say * labels).mean() * gradient.reshape(latest.shape)
        step[0] *= INTERCEPT_INPUT
        latest = latest - step
        weights = model.weights + (latest - model.weights) / max(number - self.rounds // 2, 1)
        changed = replace(model, weights=weights).arrays() | {_LATEST: latest, _STEPS: np.array(number)}
        return state | changed, {}

    def is_done(self, state: Arrays) -> bool:
        return _SPENT in state

    def model(self, state: Arrays) -> Arrays:
        return {name: value for name, value in state.items() if name.startswith(PREFIX)}

    def findings(self, cohort: Cohort, state: Arrays) -> Findings:
        job, model, references = cohort.job, Logistic.of(state), state[_REFERENCES]
        usual = replace(model, factor=model.factor / state[_LENGTH])
        values = to_own_units(usual) @ model.weights
        # A public range spans some six deviations.
        deviation = 1 / np.where(model.factor > 0, model.factor, np.inf) / (3 if self._scales else 1)
        found = coefficients.estimates(
            model,
            feature_names(job),
            values,
            np.full_like(values, np.nan),
            steps=round_steps(model.centre, deviation),
            references=references,
        )
        facts = {
            "Model": f"Logistic regression, {int(state[_STEPS])} clipped steps",
            "Scales": "fixed by the recipe" if self._scales else "from noisy sums",
        }
        if len(references):
            facts["Reference levels"] = ", ".join(job.features[place] for place in references)
        note = (
            "Under differential privacy this is not the pooled fit. Each row is scaled to length 1, so the "
            "coefficients hold at the usual distance from the mean. They are noisy and pulled towards 0, and "
            "standard errors, separation and collinearity are unknown. Missing values count as the mean."
            + " The few steps take the place of the ridge penalty."
            * bool(self._settings.ridge)
        )
        return Findings(
            facts=facts,
            charts=coefficients.charts(found, job.classes),
            notes=[note],
            tables={coefficients.FILE: coefficients.table(found, job.classes)},
        )
