"""The model is the nodes' mean wave, and a sphere around its errors tells odd waves from normal ones."""

import json
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from vitalfed.clients import serve_svdd, svdd_scores
from vitalfed.strategies import SvddFedAvg

server = ServerApp()
client = ClientApp()
PHASES = np.linspace(0, 2 * np.pi, 20)


def waves(context: Context, *, frequency: float = 1.0, held_out: bool = False) -> np.ndarray:
    """Generated waves. Normal ones have frequency 1."""
    rng = np.random.default_rng([int(context.node_config["partition-id"]), held_out])
    return np.sin(frequency * PHASES) + rng.normal(0, 0.1, (200, len(PHASES)))


@client.train()
def train(message: Message, context: Context) -> Message:
    own = waves(context)
    content = {"arrays": ArrayRecord([own.mean(axis=0)]), "metrics": MetricRecord({"num-examples": len(own)})}
    return Message(RecordDict(content), reply_to=message)


@serve_svdd(client)
def errors(model: ArrayRecord, context: Context) -> np.ndarray:
    return waves(context) - model.to_numpy_ndarrays()[0]


@client.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    (mean,) = message.content.array_records["arrays"].to_numpy_ndarrays()
    metrics = MetricRecord({"num-examples": 200})
    for name, frequency in {"false-alarms": 1.0, "caught": 1.1}.items():
        scores = svdd_scores(message, waves(context, frequency=frequency, held_out=True) - mean)
        metrics[name] = float((scores > 0.5).mean())
    return Message(RecordDict({"metrics": metrics}), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    rounds = int(context.run_config["rounds"])
    strategy = SvddFedAvg(min_available_nodes=int(context.run_config["nodes"]))
    result = strategy.start(grid, ArrayRecord([np.zeros(len(PHASES))]), rounds)
    Path("result.json").write_text(json.dumps(dict(result.evaluate_metrics_clientapp[rounds])))
