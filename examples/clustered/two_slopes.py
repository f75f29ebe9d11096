"""Linear regression at nodes whose slopes are opposed. The ClientApp knows nothing of vitalfed."""

import json
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from vitalfed.strategies import ClusteredFedAvg

server = ServerApp()
client = ClientApp()


def data(context: Context) -> tuple[np.ndarray, np.ndarray]:
    """Generated records. Even and odd nodes disagree."""
    node = int(context.node_config["partition-id"])
    rng = np.random.default_rng(node)
    x = rng.normal(size=(200, 3))
    return x, (-1) ** node * x @ [1.0, -2.0, 0.5] + rng.normal(0, 0.1, 200)


@client.train()
def train(message: Message, context: Context) -> Message:
    (x, y), (slopes,) = data(context), message.content.array_records["arrays"].to_numpy_ndarrays()
    for _ in range(5):
        slopes = slopes - 0.1 * x.T @ (x @ slopes - y) / len(x)
    content = {"arrays": ArrayRecord([slopes]), "metrics": MetricRecord({"num-examples": len(x)})}
    return Message(RecordDict(content), reply_to=message)


@client.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    (x, y), (slopes,) = data(context), message.content.array_records["arrays"].to_numpy_ndarrays()
    metrics = MetricRecord({"num-examples": len(x), "loss": float(np.mean((x @ slopes - y) ** 2))})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    rounds = int(context.run_config["rounds"])
    strategy = ClusteredFedAvg(min_available_nodes=int(context.run_config["nodes"]))
    result = strategy.start(grid, ArrayRecord([np.zeros(3)]), rounds)
    found = {
        "loss": result.evaluate_metrics_clientapp[rounds]["loss"],
        "clusters": strategy.clusters,
        "slopes": [model.to_numpy_ndarrays()[0].tolist() for model in strategy.cluster_arrays],
    }
    Path("result.json").write_text(json.dumps(found))
