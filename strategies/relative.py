"""The person-relative ECG method at the coordinator: two summed histograms, then a few Newton steps."""

from collections.abc import Callable

import numpy as np

from ..common.beat_measures import KINDS, SIGNS
from ..common.charts import Chart, Series
from ..common.errors import RunError
from ..common.files import Arrays
from ..common.metrics import Tally
from ..models.relative import naming, rule
from ..models.relative.naming import NAMING_KEY
from ..models.relative.rule import BINS, CUT_KEY, NOISY_BINS, SIGNS_KEY, SUM_KEY, USUAL
from ..protocol.general import Description, Part
from ..protocol.relative import SIGN_COUNTS, SUM_COUNTS, CountSigns, SumNaming
from ..protocol.settings.anofed import MIN_BEATS
from ..protocol.settings.relative import BeatMethodSettings
from .cohort.cohort import Cohort
from .cohort.noisy_sums import noisy_total
from .cohort.quorum import listed
from .cohort.sums import total
from .method import Findings, Method

_NEWTON_STEPS = 8
_SETTLED = 1e-3
_SAY, _COUNTS, _KINDS, _DONE = "fit.say", "fit.counts", "fit.kinds", "fit.done"


class Relative(Method):
    """The state is the model, and `fit.*` on how it came about.

    Args:
        anofed: Makes the method that takes its place where `method` is auto and a site has no recordings.
    """

    def __init__(self, settings: BeatMethodSettings, anofed: Callable[[], Method]) -> None:
        self.rounds = 1 + _NEWTON_STEPS * (settings.epsilon is None)
        self._settings, self._anofed = settings, anofed

    def for_sites(self, sites: dict[str, Description]) -> Method:
        tables = [site for site, data in sites.items() if not data.recordings]
        if tables and self._settings.method == "relative":
            raise RunError(
                f"method = relative needs recordings, and there are tables of beats, or an agent of an "
                f"earlier release, at {listed(tables)}. Give them recordings, or set method=anofed."
            )
        return self._anofed() if tables else self

    def start(self, cohort: Cohort, sites: dict[str, Description]) -> Arrays:
        return {}

    def advance(self, cohort: Cohort, number: int, state: Arrays) -> tuple[Arrays, dict[str, float]]:
        return (self._fit_rule(cohort) if number == 1 else self._name(cohort, state)), {}

    def _fit_rule(self, cohort: Cohort) -> Arrays:
        counts, deviation = _histograms(cohort, None)
        if not deviation and counts[0].sum() < MIN_BEATS:
            raise RunError(
                f"No site has {MIN_BEATS} readable beats in a regular rhythm after a recording's first 8. "
                "Give longer or cleaner recordings, or set method=anofed."
            )
        signs, say = rule.fit(counts, USUAL[:, :-1], deviation=deviation)
        counts, deviation = _histograms(cohort, signs)
        return {
            SIGNS_KEY: signs,
            SUM_KEY: rule.fit(counts, USUAL[:, -1:], deviation=deviation)[0],
            CUT_KEY: np.array(self._settings.cut),
            _SAY: np.array(say),
            _COUNTS: counts[0],
        }

    def _name(self, cohort: Cohort, state: Arrays) -> Arrays:
        before = state.get(NAMING_KEY, np.zeros(naming.SHAPE))
        sums = total(cohort, SumNaming(model=self.model(state), weights=before))
        kinds = sums["kinds"].round()
        if kinds[1:].min() < MIN_BEATS:
            return state | {_DONE: np.array(1)}
        weights = naming.newton_step(before, sums["gradient"], sums["hessian"], beats=kinds.sum())
        settled = np.abs(weights - before).max() < _SETTLED
        return state | {NAMING_KEY: weights, _KINDS: kinds, _DONE: np.array(int(settled))}

    def is_done(self, state: Arrays) -> bool:
        return bool(state.get(_DONE, False))

    def model(self, state: Arrays) -> Arrays:
        return {name: value for name, value in state.items() if not name.startswith("fit.")}

    def evaluate(self, cohort: Cohort, state: Arrays, part: Part) -> dict[str, dict[str, Tally]]:
        return super().evaluate(cohort, state, part) if part == "test" else {}

    def findings(self, cohort: Cohort, state: Arrays) -> Findings:
        spreads = (
            f"{name.replace('_', ' ')} {own:.2g}"
            for name, own in zip(SIGNS, state[SIGNS_KEY][1], strict=True)
        )
        facts = {"Method": "Each beat against the same person's recent beats", "Spreads": ", ".join(spreads)}
        if NAMING_KEY in state:
            counts = (f"{n:,.0f} {kind or 'other'}" for kind, n in zip(KINDS, state[_KINDS], strict=True))
            facts["Names"] = f"learnt from flagged beats with labels: {', '.join(counts)}"
        elif cohort.job.private:
            facts["Names"] = "none under differential privacy"
        else:
            facts["Names"] = f"none: that needs {MIN_BEATS} flagged beats labelled as each kind"
        notes = [
            f"Under differential privacy the sites' noisy histograms had {float(state[_SAY]):.0%} of the say "
            "in the scales. The rest went to built-in values from MIT-BIH's DS1; more people, or a larger "
            "epsilon, raise the sites' share. Each person weighs the same, in the sites' test counts too."
        ]
        return Findings(facts=facts, charts=[_chart(state)], notes=notes * cohort.job.private)


def _histograms(cohort: Cohort, signs: np.ndarray | None) -> tuple[np.ndarray, float]:
    """The summed histograms of the signs or, given their scales, of their sum; and the noise in a count."""
    rows = len(SIGNS) if signs is None else 1
    if not cohort.job.private:
        return total(cohort, CountSigns(signs=signs, shape=(rows, BINS)))["counts"], 0.0
    name, model = (SIGN_COUNTS, {}) if signs is None else (SUM_COUNTS, {SIGNS_KEY: signs})
    counts, deviation = noisy_total(cohort, name, rows * NOISY_BINS, model)
    return counts.reshape(rows, -1), deviation


def _chart(state: Arrays) -> Chart:
    counts = state[_COUNTS].reshape(min(len(state[_COUNTS]), 50), -1).sum(axis=1).clip(0)
    (centre,), (spread,) = state[SUM_KEY]
    places = (rule.bin_centres(USUAL[:, -1], len(counts)) - centre) / spread
    return Chart(
        kind="histogram",
        title="How far training beats stand out",
        caption="All readable beats in a regular rhythm, abnormal ones too. The end bins are open.",
        x_label="sum of the signs, in spreads above the median",
        y_label="share of beats",
        series=[Series.of("", places, counts / max(counts.sum(), 1e-9))],
        marks={"cut": float(state[CUT_KEY])},
    )
