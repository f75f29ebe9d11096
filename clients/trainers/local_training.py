"""Local training, the same for every network."""

import math

import numpy as np
import torch

from ...common.errors import RefusalError
from ...models.network import Network, small_model_mode
from ...models.optimisers import optimiser
from ...protocol.general import Train, Update
from ...protocol.run_settings import TrainingSettings


@small_model_mode()
@np.errstate(over="ignore", invalid="ignore")
def train_locally(
    network: Network,
    x: np.ndarray,
    y: np.ndarray,
    request: Train,
    settings: TrainingSettings,
    *,
    seed: int,
    epochs: int | None = None,
    clip: float | None = None,
) -> Update:
    """Train from the request's weights. The same arguments always give the same answer.

    Args:
        epochs: In place of the setting.
        clip: A bound on each entry of the gradient.
    """
    network.load(request.weights)
    step = optimiser(network.weights, settings)
    generator = torch.Generator().manual_seed(seed)
    total = 0.0
    for _ in range(epochs or settings.epochs):
        total = 0.0
        order = torch.randperm(len(x), generator=generator).numpy()
        for start in range(0, len(x), settings.batch_size):
            batch = order[start : start + settings.batch_size]
            loss = network.losses(torch.from_numpy(x[batch]), torch.from_numpy(y[batch]), generator).mean()
            gradient = network.gradient(loss)
            if request.proximal_mu:
                gradient += request.proximal_mu * (network.weights - request.weights)
            step(gradient.clip(-clip, clip) if clip else gradient)
            total += loss.item() * len(batch)
    weights = network.vector()
    if not (math.isfinite(total) and np.isfinite(weights).all()):
        raise RefusalError("training diverged; lower the setting learning_rate")
    return Update(weights=weights, num_examples=len(x), loss=total / len(x))
