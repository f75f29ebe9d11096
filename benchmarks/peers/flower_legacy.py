"""FedAvg on Flower's deprecated gRPC path, with no TLS, no checkpoints and no log.

flower_legacy.py server ADDRESS RUN SITES START
flower_legacy.py client ADDRESS LESSON own|plain

The inputs are already scaled, and the model travels as one array. With `own`, a client trains by vitalfed's
function, so all that differs from `vitalfed agent` is what the framework does around the training.
"""

import json
import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import vitalfed.common  # noqa: F401 - switches Flower's telemetry off, so it must come first

# isort: split
from flwr.client import NumPyClient, start_client
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerConfig, start_server
from flwr.server.strategy import FedAvg


def server(address: str, run: str, sites: str, start: str) -> None:
    """An empty file marks the end of each round."""
    (marks := Path(run) / "checkpoints").mkdir(parents=True)
    strategy = FedAvg(
        fraction_evaluate=0,
        min_fit_clients=int(sites),
        min_available_clients=int(sites),
        initial_parameters=ndarrays_to_parameters([np.load(start)["weights"]]),
        on_fit_config_fn=lambda number: {"round": number},
        evaluate_fn=lambda number, weights, config: (marks / f"round-{number:04d}.npz").touch(),
    )
    start_server(server_address=address, config=ServerConfig(num_rounds=10_000), strategy=strategy)


def own_training(path: Path) -> Callable[[np.ndarray, int], np.ndarray]:
    """The counterpart of `plain_torch.training`."""
    import torch

    from vitalfed.clients.trainers.local_training import train_locally
    from vitalfed.models.classifiers import new_classifier
    from vitalfed.protocol.general import Train
    from vitalfed.protocol.settings.classifier import ClassifierSettings

    lesson = np.load(path)
    x, y, settings = lesson["x"], lesson["y"], ClassifierSettings(**json.loads(str(lesson["settings"])))
    network = new_classifier(settings, features=x.shape[1], classes=len(lesson["class_weights"]))
    network.class_weights = torch.from_numpy(lesson["class_weights"])

    def train(weights: np.ndarray, number: int) -> np.ndarray:
        request = Train(weights=weights, server_round=number)
        return train_locally(network, x, y, request, settings, seed=number).weights

    return train


def client(address: str, lesson: str, kind: str) -> None:
    """Train on a lesson that `rows.rounds` has stored."""
    from plain_torch import training

    train, records = (own_training if kind == "own" else training)(Path(lesson)), len(np.load(lesson)["y"])

    class Client(NumPyClient):
        def fit(self, parameters: list[np.ndarray], config: dict[str, Any]) -> Any:
            return [train(parameters[0], config["round"])], records, {}

    start_client(server_address=address, client=Client().to_client(), insecure=True)


if __name__ == "__main__":
    logging.getLogger("flwr").setLevel(logging.ERROR)
    (server if sys.argv[1] == "server" else client)(*sys.argv[2:])
