"""A plain Flower app that knows nothing of vitalfed. Each round moves a number towards the nodes' mean."""

from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.server.strategy import FedAvg as OlderFedAvg
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

server, client = ServerApp(), ClientApp()


def values_of(context):
    values = np.loadtxt(Path(context.node_config["data"]) / context.run_config["file"])
    return values + context.node_config["offset"]


@server.main()
def main(grid, context):
    result = FedAvg(fraction_evaluate=0).start(
        grid, ArrayRecord([np.zeros(1)]), num_rounds=context.run_config["rounds"]
    )
    calls = result.train_metrics_clientapp[context.run_config["rounds"]]["calls"]
    Path("result.txt").write_text(f"{result.arrays.to_numpy_ndarrays()[0][0]} {calls}")


@client.train()
def train(message, context):
    assert sorted(message.content) == ["arrays", "config"]
    memory = context.state.setdefault("memory", ConfigRecord({"calls": 0}))
    memory["calls"] += 1
    (now,), values = message.content["arrays"].to_numpy_ndarrays(), values_of(context)
    arrays = ArrayRecord([now + context.run_config["step.size"] * (values.mean() - now)])
    metrics = MetricRecord({"num-examples": len(values), "calls": memory["calls"]})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


class OlderClient(NumPyClient):
    def __init__(self, values):
        self.values = values

    def fit(self, parameters, config):
        return [np.array([self.values.mean()])], len(self.values), {}


def older_components(context):
    def keep(number, parameters, config):
        Path("result.txt").write_text(f"{parameters[0][0]} {number}")

    first = ndarrays_to_parameters([np.zeros(1)])
    strategy = OlderFedAvg(fraction_evaluate=0, initial_parameters=first, evaluate_fn=keep)
    return ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=1))


older_server = ServerApp(server_fn=older_components)
older_client = ClientApp(client_fn=lambda context: OlderClient(values_of(context)).to_client())
