import numpy as np
import pytest
import torch

from vitalfed.models.autoencoder import augment
from vitalfed.models.detector import new_autoencoder, worst_windows
from vitalfed.protocol.settings.anofed import AnoFedSettings

BEATS = np.random.default_rng(0).normal(size=(64, 140)).astype(np.float32)


def losses(seed, **values):
    network = new_autoencoder(AnoFedSettings(augment=False, **values))
    return network.losses(torch.tensor(BEATS), None, torch.Generator().manual_seed(seed)).detach().numpy()


@pytest.mark.parametrize("model", ["ae", "vae"])
def test_a_beats_reconstruction_does_not_depend_on_its_batch(model):
    network = new_autoencoder(AnoFedSettings(model=model))
    assert network.infer(BEATS)[5] == pytest.approx(network.infer(BEATS[5:6])[0], abs=1e-5)
    assert network.infer(BEATS[:0]).shape == (0, 140)


def test_the_plain_loss_is_the_mean_squared_error():
    rebuilt = new_autoencoder(AnoFedSettings(model="ae")).infer(BEATS)
    assert losses(0, model="ae") == pytest.approx(((rebuilt - BEATS) ** 2).mean(axis=1), abs=1e-5)


def test_the_vae_samples_and_pays_torchs_kl_divergence():
    assert (losses(0) != losses(1)).any()
    mean, log_variance = new_autoencoder(AnoFedSettings())._encode(torch.tensor(BEATS)).detach().chunk(2, 1)
    posterior = torch.distributions.Normal(mean, (log_variance / 2).exp())
    expected = torch.distributions.kl_divergence(posterior, torch.distributions.Normal(0, 1)).sum(1)
    assert losses(0, kl_weight=1) - losses(0, kl_weight=0) == pytest.approx(expected.numpy(), abs=1e-4)


def test_augmentation_blanks_some_patches_and_barely_moves_the_rest():
    distorted = augment(torch.tensor(BEATS), torch.Generator().manual_seed(0)).numpy()
    blank = distorted == 0
    assert 0.06 < blank.mean() < 0.14
    assert 0.97 < np.corrcoef(distorted[~blank], BEATS[~blank])[0, 1] < 0.999


def test_the_worst_window_is_by_mean_squared_error():
    errors = np.zeros((2, 140))
    errors[0, 60:70] = [1, -1] * 5
    errors[0, 5] = 2
    errors[1, :30], errors[1, 120:] = 1, 1.1
    assert [edge[0] for edge in worst_windows(errors, 10)] == [60, 70]
    assert [edge[1] for edge in worst_windows(errors, 30)] == [120, 140]
