"""The commands collect garbage seldom, so a round must leave no message in a reference cycle."""

import gc
from contextlib import nullcontext

import numpy as np
import pytest
from flwr.app import RecordDict

from vitalfed.clients.agent.audit import SiteAudit
from vitalfed.common.progress import Progress
from vitalfed.datasets import Records
from vitalfed.protocol import flower
from vitalfed.recipes import get_recipe
from vitalfed.runtime.apps import Responder
from vitalfed.runtime.run import Run
from vitalfed.runtime.site import Site
from vitalfed.runtime.study.conduct import deploy
from vitalfed.server.transport.local_grid import LocalGrid

RECIPE = get_recipe("tabular")


class Sweeper(Progress):
    """Counts the messages that only the collector could free, after each round."""

    def __init__(self):
        self.found = []

    def step(self, figures):
        gc.set_debug(gc.DEBUG_SAVEALL)
        gc.collect(0)
        gc.set_debug(0)
        self.found.append(sum(isinstance(own, RecordDict) for own in gc.garbage))
        gc.garbage.clear()


def audited_site(name, state):
    x = np.random.default_rng(len(name)).normal(size=(120, 3))
    records = Records.of(x, x[:, 0] > 0, classes=("a", "b"), features=list("uvw"))
    state.mkdir()
    answer = Responder(Site(name, records, state=state), {RECIPE.name: RECIPE})
    audit = SiteAudit(state, name, lambda: None)
    return lambda request: flower.decode(audit.release(request, 0, answer(request)))


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"strategy": "fedadam"},
        {"strategy": "median"},
        {"compress": True},
        {"secure_aggregation": True},
        {"epsilon": 8, "classes": ("a", "b")},
        {"model": "extra_trees", "trees": 3},
    ],
    ids=str,
)
def test_a_round_leaves_no_message_for_the_collector(tmp_path, values):
    grid = LocalGrid({name: audited_site(name, tmp_path / name) for name in ("a", "bb", "ccc")})
    settings, sweeper = RECIPE.settings(rounds=4, epochs=1, **values), Sweeper()
    run = Run(RECIPE, settings, tmp_path / "run", runtime="grpc", progress=sweeper)
    gc.disable()
    try:
        deploy(run, lambda: nullcontext(grid), 3, (), None)
    finally:
        gc.enable()
    assert len(sweeper.found) > 2 and not any(sweeper.found[1:])
