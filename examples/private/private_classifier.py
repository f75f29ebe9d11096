"""A torch classifier under differential privacy. Each node charges its own ledger, and obeys its policy."""

import json
from pathlib import Path

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Message
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from vitalfed.clients import train_privately
from vitalfed.strategies import DpFedAvg

server = ServerApp()
client = ClientApp()


def data(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Generated records of two classes."""
    x = np.random.default_rng(seed).normal(size=(500, 4)).astype(np.float32)
    return x, (x @ [1.0, -1.0, 0.5, 0.0] > 0).astype(np.int64)


@client.train()
def train(message: Message, context: Context) -> Message:
    x, y = data(int(context.node_config["partition-id"]))
    return train_privately(message, context, torch.nn.Linear(4, 2), x, y)


@server.main()
def main(grid: Grid, context: Context) -> None:
    config, model = context.run_config, torch.nn.Linear(4, 2)
    strategy = DpFedAvg(epsilon=float(config["epsilon"]), min_available_nodes=int(config["nodes"]))
    result = strategy.start(grid, ArrayRecord(model.state_dict()), int(config["rounds"]))
    model.load_state_dict(result.arrays.to_torch_state_dict())
    x, y = data(seed=1000)
    accuracy = float((model(torch.from_numpy(x)).argmax(dim=1).numpy() == y).mean())
    Path("result.json").write_text(
        json.dumps({"accuracy": accuracy, "spent": sorted(strategy.spent.values())})
    )
