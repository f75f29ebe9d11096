import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, Error, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg, Strategy

from harness import plain_grid
from vitalfed.protocol import flower
from vitalfed.strategies import ClusteredFedAvg

APP = ClientApp()


def data(context):
    own = context.node_config
    rng = np.random.default_rng(own["seed"])
    x = rng.normal(size=(own.get("size", 80), len(own["slopes"])))
    return x, x @ own["slopes"] + rng.normal(0, 0.1, len(x))


@APP.train()
def train(message, context):
    (x, y), slopes = data(context), message.content["arrays"]["slopes"].numpy()
    if context.node_config.get("broken"):
        return Message(Error(0, "broken"), reply_to=message)
    for start in range(0, len(x), 20):
        own = slice(start, start + 20)
        slopes = slopes - 0.15 * x[own].T @ (x[own] @ slopes - y[own]) / 20
    arrays = ArrayRecord({"slopes": Array(slopes)})
    return Message(
        RecordDict({"model": arrays, "m": MetricRecord({"num-examples": len(x)})}), reply_to=message
    )


@APP.evaluate()
def evaluate(message, context):
    (x, y), slopes = data(context), message.content["arrays"]["slopes"].numpy()
    metrics = MetricRecord({"num-examples": len(x), "loss": float(np.mean((x @ slopes - y) ** 2))})
    return Message(RecordDict({"m": metrics}), reply_to=message)


def run(strategy, slopes, *, seed=0, rounds=10, **others):
    configs = [
        {"slopes": own, "seed": [seed, place]} | {key: values[place] for key, values in others.items()}
        for place, own in enumerate(slopes)
    ]
    first = ArrayRecord({"slopes": Array(np.zeros(len(slopes[0]), np.float32))})
    return strategy.start(plain_grid(APP, configs), first, rounds)


def ids(places):
    return sorted(flower.node_id(f"node-{place}") for place in places)


@pytest.mark.parametrize(
    ("nodes", "width", "shared"), [(4, 1, 0), (4, 5, 0), (6, 20, 0), (8, 3, 2), (20, 5, 10)]
)
def test_opposed_groups_have_under_a_twentieth_of_fedavgs_loss(nodes, width, shared):
    slope = np.linspace(1, 2, width) / width**0.5
    slopes = [shared + (-1) ** place * slope for place in range(nodes)]
    strategy = ClusteredFedAvg()
    assert isinstance(strategy, Strategy)
    ours, theirs = (
        run(own, slopes, rounds=14).evaluate_metrics_clientapp[14]["loss"] for own in (strategy, FedAvg())
    )
    assert ours < theirs / 20
    assert sorted(strategy.clusters) == sorted([ids(range(0, nodes, 2)), ids(range(1, nodes, 2))])
    even = strategy.cluster_arrays[strategy.clusters.index(ids(range(0, nodes, 2)))]["slopes"].numpy()
    assert even.dtype == np.float32
    np.testing.assert_allclose(even, shared + slope, atol=0.05)


@pytest.mark.parametrize(("nodes", "width"), [(2, 3), (4, 1), (4, 2), (6, 20), (12, 3)])
@pytest.mark.parametrize("seed", range(3))
def test_alike_nodes_of_unlike_sizes_are_one_cluster_with_fedavgs_model(nodes, width, seed):
    slopes, sizes = [np.ones(width)] * nodes, [40, 400] * (nodes // 2)
    strategy = ClusteredFedAvg()
    ours, theirs = (
        run(own, slopes, seed=seed, size=sizes).arrays["slopes"].numpy() for own in (strategy, FedAvg())
    )
    assert strategy.clusters == [ids(range(nodes))]
    np.testing.assert_allclose(ours, theirs, atol=1e-5)
    np.testing.assert_array_equal(strategy.cluster_arrays[0]["slopes"].numpy(), ours)


def test_three_groups_are_found_and_a_failing_node_is_left_out():
    slopes = [np.eye(3)[place % 3] for place in range(10)]
    run(strategy := ClusteredFedAvg(), slopes, broken=[False] * 9 + [True], size=[200] * 10)
    assert sorted(strategy.clusters[:3]) == sorted(ids(range(first, 9, 3)) for first in range(3))
    assert strategy.clusters[3:] == [ids([9])]


def test_a_node_that_comes_late_joins_the_cluster_that_pulls_its_way():
    slopes = [np.array([1.0, 2.0]) * (-1) ** place for place in range(7)]
    grid = plain_grid(APP, [{"slopes": own, "seed": place} for place, own in enumerate(slopes)])
    everyone, (late,) = grid.get_node_ids(), ids([6])

    def arrive(number, arrays):
        grid.get_node_ids = lambda: [node for node in everyone if node != late or number >= 5]

    strategy = ClusteredFedAvg()
    strategy.start(grid, ArrayRecord({"slopes": Array(np.zeros(2))}), 8, evaluate_fn=arrive)
    assert list(map(sorted, strategy.clusters)) in (
        [ids([0, 2, 4, 6]), ids([1, 3, 5])],
        [ids([1, 3, 5]), ids([0, 2, 4, 6])],
    )
    np.testing.assert_allclose(strategy.arrays_for(late)["slopes"].numpy(), slopes[6], atol=0.1)
