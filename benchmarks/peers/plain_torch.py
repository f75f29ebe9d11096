"""A site's training as a PyTorch user would write it, for peers. It needs only torch and NumPy."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import nn

# From the weights and the round's number to the new weights.
Training = Callable[[np.ndarray, int], np.ndarray]


def training(path: Path) -> Training:
    """For a lesson that `rows.rounds` has stored."""
    torch.set_num_threads(1)
    lesson = np.load(path)
    settings = json.loads(str(lesson["settings"]))
    x, y, class_weights = (torch.from_numpy(lesson[name]) for name in ("x", "y", "class_weights"))
    images = nn.functional.pad(x, (0, 81 - x.shape[1])).view(-1, 1, 9, 9)
    network = nn.Sequential(
        *(nn.Conv2d(1, 10, 3), nn.ReLU(), nn.Conv2d(10, 20, 3), nn.ReLU(), nn.Flatten()),
        *(nn.Linear(500, settings["hidden"]), nn.ReLU(), nn.Linear(settings["hidden"], len(class_weights))),
    )
    if sum(own.numel() for own in network.parameters()) != len(lesson["weights"]):
        raise SystemExit("This is no longer the network that vitalfed trains.")
    losses = nn.CrossEntropyLoss(class_weights, reduction="none")

    def train(weights: np.ndarray, number: int) -> np.ndarray:
        nn.utils.vector_to_parameters(torch.tensor(weights, dtype=torch.float32), network.parameters())
        optimiser = torch.optim.SGD(network.parameters(), settings["learning_rate"], settings["momentum"])
        for batch in torch.randperm(len(x)).split(settings["batch_size"]):
            optimiser.zero_grad()
            losses(network(images[batch]), y[batch]).mean().backward()
            optimiser.step()
        return nn.utils.parameters_to_vector(network.parameters()).detach().numpy()

    return train
