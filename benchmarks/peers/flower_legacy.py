"""FedAvg on Flower's deprecated gRPC path, with no TLS, no checkpoints and no log.

flower_legacy.py server ADDRESS RUN SITES START
flower_legacy.py client ADDRESS LESSON

The clients train with vitalfed's own function on inputs that are already scaled, and the model travels as
one array, so all that differs from `vitalfed agent` is what the framework does around the training.
"""

import json
import logging
import sys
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
        evaluate_fn=lambda number, weights, config: (marks / f"round-{number:04d}.npz").touch(),  # type: ignore[func-returns-value]
    )
    start_server(server_address=address, config=ServerConfig(num_rounds=10_000), strategy=strategy)


def client(address: str, path: str) -> None:
    """Train on the lesson that `rows.rounds` has stored."""
    import torch

    from vitalfed.clients.trainers.local_training import train_locally
    from vitalfed.models.classifiers import new_classifier
    from vitalfed.protocol.general import Train
    from vitalfed.protocol.settings.classifier import ClassifierSettings

    lesson = dict(np.load(path))
    settings = ClassifierSettings(**json.loads(str(lesson["settings"])))
    network = new_classifier(settings, features=lesson["x"].shape[1], classes=len(lesson["class_weights"]))
    network.class_weights = torch.from_numpy(lesson["class_weights"])

    class Client(NumPyClient):
        def fit(self, parameters: list[np.ndarray], config: dict[str, Any]) -> Any:
            request = Train(weights=parameters[0], server_round=config["round"])
            update = train_locally(network, lesson["x"], lesson["y"], request, settings, seed=config["round"])
            return [update.weights], len(lesson["x"]), {"loss": update.loss}

    start_client(server_address=address, client=Client().to_client(), insecure=True)


if __name__ == "__main__":
    logging.getLogger("flwr").setLevel(logging.ERROR)
    (server if sys.argv[1] == "server" else client)(*sys.argv[2:])
