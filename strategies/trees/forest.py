"""Distributed trees at the coordinator: one sum of counts for each level of all the trees."""

import numpy as np

from ...common.charts import Chart, Series
from ...common.errors import RunError
from ...common.files import Arrays
from ...common.metrics import Tally
from ...models import forest
from ...models.candidates import STRUCTURE, Plan
from ...models.cuts import quantile_cuts, refine
from ...models.scaling import RANGE_EDGES, class_weights
from ...protocol.forest import CountSplits, CountValues
from ...protocol.general import Description, Part
from ...protocol.settings.forest import TreeSettings
from ..cohort.cohort import Cohort
from ..cohort.sums import total
from ..method import Findings, Method

_REFINEMENTS = 2
_SHOWN_FEATURES = 12


class Forest(Method):
    """The state is a forest (see `models.forest`). The run ends when no node is open.

    Args:
        balance: Let each class weigh the same over all training records.
    """

    def __init__(self, settings: TreeSettings, *, id3: bool, balance: bool = False) -> None:
        self.rounds = settings.max_depth
        self._settings, self._id3, self._balance = settings, id3, balance

    def start(self, cohort: Cohort, sites: dict[str, Description]) -> Arrays:
        """Home in on each feature's quantiles with summed histograms. No site's own range is asked for."""
        edges = np.tile(RANGE_EDGES, (cohort.job.width, 1))
        for refinement in range(_REFINEMENTS + 1):
            counts = total(cohort, CountValues(edges=edges, shape=edges.shape))["counts"]
            if refinement < _REFINEMENTS:
                edges = refine(edges, counts)
        return forest.plant(
            quantile_cuts(edges, counts),
            trees=self._plan(edges).trees,
            classes=len(cohort.job.classes),
            records=counts.sum(axis=1).max(),
        )

    def advance(self, cohort: Cohort, number: int, state: Arrays) -> tuple[Arrays, dict[str, float]]:
        plan = self._plan(state["cuts"])
        shape = len(state["open"]), len(cohort.job.classes), plan.candidates + 1
        structure = {name: state[name] for name in STRUCTURE}
        counts = total(cohort, CountSplits(forest=structure, level=number, shape=shape))["counts"]
        labels = counts[0, :, -1] if number == 1 else state["counts"][0]
        if np.count_nonzero(labels) < 2:
            raise RunError("All training records have the same class, so there is nothing to learn.")
        weights = class_weights(labels, balance=self._balance)
        state = forest.grow(state, counts, plan, number, weights=weights)
        leaves = state["counts"][state["feature"] < 0]
        return state, {"training_error": float(1 - leaves.max(axis=1).sum() / leaves.sum())}

    def is_done(self, state: Arrays) -> bool:
        return not len(state["open"])

    def model(self, state: Arrays) -> Arrays:
        return forest.finish(state, trees=self._plan(state["cuts"]).trees, weights=self._weights(state))

    def evaluate(self, cohort: Cohort, state: Arrays, part: Part) -> dict[str, dict[str, Tally]]:
        return super().evaluate(cohort, state, part) if part == "test" else {}

    def findings(self, cohort: Cohort, state: Arrays) -> Findings:
        plan = self._plan(state["cuts"])
        facts = {
            "Trees": f"{plan.trees} {'by ID3' if self._id3 else 'extremely randomised'}",
            "Nodes": f"{len(state['feature']):,}, each split the best of {plan.candidates:,} candidates",
        }
        names, shares = cohort.job.features, self.importances(state)
        if not names:
            return Findings(facts=facts)
        top = np.argsort(-shares, kind="stable")[:_SHOWN_FEATURES]
        chart = Chart(
            kind="bars",
            title="Which features matter",
            caption="Each feature's share of the decrease in impurity, over all splits.",
            x_label="",
            y_label="importance",
            series=[Series.of("", range(len(top)), shares[top])],
            ticks=[names[index] for index in top],
        )
        return Findings(facts=facts, charts=[chart])

    def importances(self, state: Arrays) -> np.ndarray:
        """(features,) shares that add up to 1."""
        return forest.importances(state, self._weights(state))

    def _plan(self, cuts: np.ndarray) -> Plan:
        return Plan.of(self._settings, features=len(cuts), id3=self._id3)

    def _weights(self, state: Arrays) -> np.ndarray:
        return class_weights(state["counts"][0], balance=self._balance)
