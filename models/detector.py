"""The finished anomaly detector: an autoencoder, and a sphere around the errors it makes on normal beats."""

import numpy as np

from ..common.files import Arrays
from ..common.metrics import TEST, Prediction
from ..common.seeds import derive_seed
from ..protocol.settings.anofed import STATIC, AnoFedSettings
from .autoencoder import BeatAutoencoder
from .network import seeded
from .svdd import Boundary, LaplaceFeatures

_LENGTH = 140


def new_autoencoder(settings: AnoFedSettings) -> BeatAutoencoder:
    """The untrained autoencoder of a run."""
    kl_weight = settings.kl_weight if settings.model == "vae" else None
    return seeded(
        lambda: BeatAutoencoder(
            length=_LENGTH, latent=settings.latent, kl_weight=kl_weight, augment=settings.augment
        ),
        derive_seed(settings.seed, "autoencoder"),
    )


def shared_features(settings: AnoFedSettings) -> LaplaceFeatures:
    """The feature map that everyone draws from the run's seed."""
    return LaplaceFeatures.of_run(inputs=_LENGTH, features=settings.features, seed=settings.seed)


def load(model: Arrays, settings: AnoFedSettings) -> BeatAutoencoder:
    """A model's autoencoder."""
    network = new_autoencoder(settings)
    network.load(model["weights"])
    return network


def reconstruct(model: Arrays, beats: np.ndarray, settings: AnoFedSettings) -> np.ndarray:
    """What a model's autoencoder makes of (n, length) beats."""
    return load(model, settings).infer(beats)


def detect(model: Arrays, beats: np.ndarray, settings: AnoFedSettings) -> dict[str, Prediction]:
    """Judge beats by the sphere, naming each flagged one's worst window, and by the static threshold."""
    errors = load(model, settings).errors(beats)
    boundary = Boundary.of(model)
    score = boundary.score(errors, shared_features(settings))
    starts, ends = (
        np.where(score > 0.5, edge, np.array(None)).tolist()
        for edge in worst_windows(errors, settings.window)
    )
    return {
        TEST: Prediction.of_two(score, {"window_start": starts, "window_end": ends}),
        STATIC: Prediction.of_two(boundary.static_score(errors)),
    }


def worst_windows(errors: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut each beat into windows of `size` samples and find the one with the largest mean squared error.

    Returns:
        (n,) each: the window's first sample, from 0, and the sample after its last.
    """
    starts = np.arange(0, errors.shape[1], size)
    ends = np.minimum(starts + size, errors.shape[1])
    worst = (np.add.reduceat(errors**2, starts, axis=1) / (ends - starts)).argmax(axis=1)
    return starts[worst], ends[worst]
