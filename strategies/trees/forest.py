"""Distributed trees at the coordinator: one sum of counts for each level of all the trees."""

from typing import NamedTuple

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
from ...protocol.payloads import ForgottenError
from ...protocol.settings.forest import TreeSettings
from ..cohort.cohort import Cohort
from ..cohort.sums import ring_for, total
from ..method import Findings, Method

_REFINEMENTS = 2
_SHOWN_FEATURES = 12
# Sites that forget the trees this often in a row keep nothing in memory, and get them whole from then on.
_MOST_MISSES = 2


class _Asked(NamedTuple):
    """The last request, and the state that came of it."""

    request: CountSplits
    state: Arrays


class Forest(Method):
    """The state is a forest (see `models.forest`). The run ends when no node is open.

    Args:
        balance: Let each class weigh the same over all training records.
    """

    def __init__(self, settings: TreeSettings, *, id3: bool, balance: bool = False) -> None:
        self.rounds = settings.max_depth
        self._settings, self._id3, self._balance = settings, id3, balance
        # These only save bytes. A resumed run, which lacks `_asked`, sends the whole trees once.
        self._brief, self._misses = False, 0
        self._asked: _Asked | None = None

    def for_sites(self, sites: dict[str, Description]) -> Method:
        self._brief, self._misses = all(data.brief_trees for data in sites.values()), 0
        return self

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
        request, counts = self._count(cohort, number, state, shape)
        labels = counts[0, :, -1] if number == 1 else state["counts"][0]
        if np.count_nonzero(labels) < 2:
            raise RunError("All training records have the same class, so there is nothing to learn.")
        weights = class_weights(labels, balance=self._balance)
        state = forest.grow(state, counts, plan, number, weights=weights)
        self._asked = _Asked(request, state)
        leaves = state["counts"][state["feature"] < 0]
        return state, {"training_error": float(1 - leaves.max(axis=1).sum() / leaves.sum())}

    def _count(
        self, cohort: Cohort, level: int, state: Arrays, shape: tuple[int, ...]
    ) -> tuple[CountSplits, np.ndarray]:
        """The summed counts of a level, by the shortest request that works."""
        whole = CountSplits(forest={name: state[name] for name in STRUCTURE}, level=level, shape=shape)
        request, last = whole, self._asked
        # A site that comes back would make the nodes larger than their `sizes`.
        if self._brief and cohort.job.masked and not cohort.attendance.dropped:
            request = whole.model_copy(update={"bits": ring_for(cohort, whole).bits})
        requests = [request, whole]
        if self._brief and last and last.state is state and self._misses < _MOST_MISSES:
            news = {name: state[name][last.request.forest["open"]] for name in ("feature", "cut")}
            news |= {name: state[name] for name in ("open", "sizes")}
            requests.insert(0, request.model_copy(update={"forest": news, "after": last.request.digest()}))
        while True:
            request = requests.pop(0)
            try:
                counts = request.counts(total(cohort, request))
            except ForgottenError:
                self._misses += 1
                continue
            if request.builds_on_last():
                self._misses = 0
            if counts is not None:
                return request, counts
            requests = [whole]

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
