import numpy as np
import pytest
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from sklearn.metrics import roc_auc_score
from sklearn.svm import OneClassSVM

from harness import plain_grid
from vitalfed.clients import ErrorVectors, serve_svdd
from vitalfed.common import RunError
from vitalfed.strategies import SvddFedAvg


def points(seed, count, *, scale, shift=0.0):
    return scale * (np.random.default_rng(seed).normal(size=(count, 6)) + shift)


def fitted(errors, **options):
    app = ClientApp()
    serve_svdd(app)(lambda model, context: errors(context.node_config["seed"]))

    @app.train()
    def train(message, context):
        content = {"arrays": message.content["arrays"], "metrics": MetricRecord({"num-examples": 1})}
        return Message(RecordDict(content), reply_to=message)

    strategy = SvddFedAvg(fraction_evaluate=0, **options)
    strategy.start(plain_grid(app, [{"seed": seed} for seed in range(3)]), ArrayRecord([np.zeros(1)]), 1)
    return strategy


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_the_defaults_rank_as_well_as_a_pooled_one_class_svm_at_any_scale(scale):
    strategy = fitted(lambda seed: points(seed, 300, scale=scale))
    normal, odd = points(8, 2000, scale=scale), points(9, 500, scale=scale, shift=1.5)
    test, truth = np.vstack([normal, odd]), np.arange(2500) >= 2000
    pooled = OneClassSVM(nu=0.05, gamma=0.05 / scale**2).fit(
        np.vstack([points(n, 300, scale=scale) for n in range(3)])
    )
    assert (
        roc_auc_score(truth, strategy.score(test))
        > roc_auc_score(truth, -pooled.decision_function(test)) - 0.02
    )
    assert 0.003 < (strategy.score(normal) > 0.5).mean() < 0.05


def test_known_abnormal_examples_catch_more_of_their_kind():
    def errors(seed):
        return ErrorVectors(points(seed, 200, scale=1), points(seed + 20, 60, scale=1, shift=1))

    odd = points(9, 500, scale=1, shift=1)
    with_labels, without = fitted(errors), fitted(lambda seed: errors(seed).normal)
    assert with_labels.sphere.abnormal == 3 * 48
    assert (with_labels.score(odd) > 0.5).mean() > 2 * (without.score(odd) > 0.5).mean()


def test_a_node_with_few_examples_sends_no_sphere():
    fitted(lambda seed: points(seed, 100 if seed else 5, scale=1))
    with pytest.raises(RunError, match="fewer than 10 normal examples"):
        fitted(lambda seed: points(seed, 5, scale=1))
