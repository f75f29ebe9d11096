import numpy as np
import pytest
import torch

from vitalfed.clients.trainers.batched_training import Lesson, train_together
from vitalfed.clients.trainers.local_training import train_locally
from vitalfed.common.errors import RefusalError
from vitalfed.models.classifiers import new_classifier
from vitalfed.protocol.general import Train
from vitalfed.protocol.settings.classifier import ClassifierSettings

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(12, 30)).astype(np.float32), RNG.integers(0, 3, 12)


def network_for(settings):
    network = new_classifier(settings, features=30, classes=3)
    network.class_weights = torch.tensor([0.5, 1.0, 2.0])
    return network


@pytest.mark.parametrize("mu", [0, 0.5])
@pytest.mark.parametrize("optimiser", ["sgd", "adam"])
def test_local_training_is_a_plain_torch_loop(optimiser, mu):
    settings = ClassifierSettings(optimiser=optimiser, epochs=6, learning_rate=0.02)
    network, plain = network_for(settings), network_for(settings)
    request = Train(weights=network.vector(), server_round=1, proximal_mu=mu)
    update = train_locally(network, X, Y, request, settings, seed=0, clip=0.1)

    parameters = list(plain.parameters())
    stepper = (
        torch.optim.SGD(parameters, 0.02, 0.5) if optimiser == "sgd" else torch.optim.Adam(parameters, 0.02)
    )
    for _ in range(6):
        stepper.zero_grad()
        drift = torch.nn.utils.parameters_to_vector(parameters) - torch.tensor(request.weights)
        loss = plain.losses(torch.tensor(X), torch.tensor(Y), None).mean()
        (loss + mu / 2 * drift @ drift).backward()
        torch.nn.utils.clip_grad_value_(parameters, 0.1)
        stepper.step()
    np.testing.assert_allclose(update.weights, plain.vector(), atol=2e-5)
    assert update.loss == pytest.approx(loss.item(), abs=1e-5)


@pytest.mark.parametrize("model", ["mlp", "cnn"])
def test_sites_trained_together_get_what_each_would_alone(model):
    settings = ClassifierSettings(model=model, epochs=3)
    network = network_for(settings)
    request = Train(weights=network.vector(), server_round=1, proximal_mu=0.1)
    shares = np.split(np.arange(12), [1, 5])
    together = train_together([Lesson(network, X[rows], Y[rows], request, settings, 3) for rows in shares])
    for rows, update in zip(shares, together, strict=True):
        alone = train_locally(network, X[rows], Y[rows], request, settings, seed=0)
        np.testing.assert_allclose(update.weights, alone.weights, atol=1e-6)
        assert (update.num_examples, update.loss) == (len(rows), pytest.approx(alone.loss, abs=1e-5))


def test_divergence_is_named():
    settings = ClassifierSettings(epochs=5, learning_rate=10)
    network = network_for(settings)
    request = Train(weights=network.vector(), server_round=1)
    assert train_together([Lesson(network, X * 1e18, Y, request, settings, 5)]) == [None]
    with pytest.raises(RefusalError, match="learning_rate"):
        train_locally(network, X * 1e18, Y, request, settings, seed=0)


@pytest.mark.parametrize(("features", "side"), [(1, 1), (10, 4), (25, 5), (80, 9), (81, 9), (82, 10)])
def test_the_cnn_pads_any_number_of_features_to_the_next_square(features, side):
    network = new_classifier(ClassifierSettings(model="cnn"), features=features, classes=3)
    assert network.layers.side == side
    assert network.infer(np.ones((2, features), np.float32)).shape == (2, 3)
