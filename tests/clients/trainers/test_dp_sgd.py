import numpy as np
import pytest
import torch
from opacus import GradSampleModule
from opacus.optimizers import DPOptimizer
from opacus.validators import ModuleValidator

from vitalfed.clients.trainers.private import dp_sgd
from vitalfed.clients.trainers.private.dp_sgd import PrivateLearner
from vitalfed.models.classifiers import new_classifier
from vitalfed.models.detector import new_autoencoder
from vitalfed.privacy.guard import Guard
from vitalfed.privacy.ledger import Ledger
from vitalfed.privacy.policy import Policy, Terms
from vitalfed.privacy.randomness import SecretRandom
from vitalfed.protocol.general import Train
from vitalfed.protocol.settings.anofed import AnoFedSettings
from vitalfed.protocol.settings.classifier import ClassifierSettings
from vitalfed.recipes.imu_balance import ImuSettings

NETWORKS = {
    "ae": (140, lambda: new_autoencoder(AnoFedSettings(model="ae", augment=False))),
    "vae": (140, lambda: new_autoencoder(AnoFedSettings())),
    "linear": (30, lambda: new_classifier(ClassifierSettings(model="linear"), features=30, classes=2)),
    "mlp": (30, lambda: new_classifier(ClassifierSettings(), features=30, classes=2)),
    "cnn": (30, lambda: new_classifier(ClassifierSettings(model="cnn"), features=30, classes=2)),
    "head": (64, lambda: new_classifier(ImuSettings(), features=64, classes=2)),
    "image_cnn": (3072, lambda: new_classifier(ImuSettings(model="cnn"), features=3072, classes=2)),
}


def learner_of(network, *, unit="record", clip=0.05, rate=1.0, steps=1):
    guard = Guard(
        Ledger(None), Policy(), Terms(4, 1e-5, unit), SecretRandom.repeatable(0), run="r", recipe="x"
    )
    guard.plan({}, sample_rate=rate, steps=steps, rounds=1)
    settings = ClassifierSettings(dp_clip=clip, dp_learning_rate=1, momentum=0)
    return PrivateLearner(network, guard, settings), guard


def data(width, count=9):
    rng = np.random.default_rng(0)
    return rng.normal(size=(count, width)).astype(np.float32), rng.integers(0, 2, count)


@pytest.mark.parametrize("name", NETWORKS)
def test_every_model_trains_as_built_and_is_clipped_as_by_opacus_own_optimiser(name, monkeypatch):
    if name == "vae":  # Its samples go by place, and Opacus keeps the records in order.
        monkeypatch.setattr(dp_sgd, "places_of", lambda x, y, size: np.arange(size))
    width, build = NETWORKS[name]
    (x, y), plain = data(width, 64), build()
    assert not ModuleValidator.validate(plain)
    learner, _ = learner_of(build())
    generator = torch.Generator().set_state(learner._generator.get_state())
    GradSampleModule(plain, loss_reduction="sum")
    plain.losses(torch.tensor(x), torch.tensor(y), generator).sum().backward()
    lengths = torch.cat([p.grad_sample.flatten(1) for p in plain.parameters()], dim=1).norm(dim=1)
    clip = float(lengths.median())
    stepper = torch.optim.SGD(plain.parameters(), 1)
    DPOptimizer(
        stepper, noise_multiplier=0, max_grad_norm=clip, expected_batch_size=1, loss_reduction="sum"
    ).pre_step()
    expected = torch.cat([p.grad.flatten() for p in plain.parameters()]).numpy() / clip

    learner, _ = learner_of(build(), clip=clip)
    np.testing.assert_allclose(
        learner.clipped_gradient(x, y, np.arange(64), np.ones(64)), expected, atol=1e-3
    )


@pytest.mark.parametrize("unit", ["record", "person"])
def test_one_unit_moves_the_gradient_by_its_importance_at_most(unit):
    width, build = NETWORKS["mlp"]
    (x, y), (learner, _) = data(width, 600), learner_of(build(), unit=unit)
    units = np.arange(600) if unit == "record" else np.maximum(np.arange(600) - 299, 0)
    y[0] = build().infer(1000 * x[:1]).argmin()
    rest, importance = units != 0, np.full(600, 0.5)
    without = learner.clipped_gradient(x[rest], y[rest], units[rest], importance[rest])
    for wild, moved in ((1000, 0.5), (np.inf, 0)):
        x[~rest] *= wild
        difference = learner.clipped_gradient(x, y, units, importance) - without
        assert np.linalg.norm(difference) == pytest.approx(moved, abs=1e-3)


def test_an_empty_sample_still_gets_its_noise_and_is_counted():
    width, build = NETWORKS["head"]
    network = build()
    (x, y), (learner, guard) = data(width, 0), learner_of(network, rate=0.25, steps=4)
    request = Train(weights=network.vector(), server_round=1)
    update = learner.train(x, y, np.arange(0), request, size=40, importance=np.ones(0))
    assert (update.weights - request.weights).std() == pytest.approx(
        guard.round.noise * 4**0.5 / 10, rel=0.03
    )
    assert update.noise == pytest.approx(guard.round.noise / 10 / 4**0.5)
    assert (guard.spent()[1], update.loss) == (4, None)


def test_whole_people_are_sampled_independently_at_the_accounted_rate(monkeypatch):
    width, build = NETWORKS["linear"]
    network, samples = build(), []
    (x, y), (learner, _) = data(width, 300), learner_of(network, unit="person", rate=0.2, steps=400)
    monkeypatch.setattr(
        learner, "clipped_gradient", lambda x, y, units, _: samples.append(units) or 0 * network.weights
    )
    request = Train(weights=network.vector(), server_round=1)
    learner.train(x, y, np.arange(300) // 3, request, size=100, importance=np.ones(300))
    sizes = np.array([len(set(units)) for units in samples])
    assert [len(units) for units in samples] == (3 * sizes).tolist()
    assert (sizes.mean(), sizes.var()) == (pytest.approx(20, rel=0.05), pytest.approx(16, rel=0.25))
