"""One round of local training under any Flower strategy."""

from collections.abc import Callable, Iterable
from typing import cast

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp.strategy import FedAvg, Strategy

from ..common.array_records import from_record, to_record
from ..common.errors import RunError
from ..common.methods.general import Train
from .cohort import Cohort


class WeightedAverage(FedAvg):
    """Flower's FedAvg, summing in double precision and without checking again what the cohort has."""

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        total: np.ndarray | float = 0.0
        loss = say = 0.0
        for reply in replies:
            metrics = cast(dict[str, float], reply.content["metrics"])
            weights = from_record(cast(ArrayRecord, reply.content["arrays"]))["weights"]
            total += np.float64(metrics["num-examples"]) * weights
            loss += metrics["num-examples"] * metrics["loss"]
            say += metrics["num-examples"]
        if not say:
            return None, None
        return to_record({"weights": np.asarray(total / say)}), MetricRecord({"loss": loss / say})


def weighted_average(kind: Callable[..., Strategy] = WeightedAverage, **options: float) -> Strategy:
    """FedAvg or one of its kin, over all members of a cohort however few."""
    return kind(min_train_nodes=1, min_available_nodes=1, **options)


def train_round(
    strategy: Strategy, cohort: Cohort, request: Train, *, equal: bool = False
) -> tuple[np.ndarray, float]:
    """Have the cohort train; return the new weights and the mean training loss.

    Args:
        equal: Give every site the same say, however many records it has.
    """
    number = request.server_round
    messages = strategy.configure_train(
        number, to_record({"weights": request.weights}), ConfigRecord(), cohort
    )
    replies = cohort.relay(messages, request)
    if equal:
        for reply in replies:
            cast(MetricRecord, reply.content["metrics"])["num-examples"] = 1
    arrays, metrics = strategy.aggregate_train(number, replies)
    if arrays is None or metrics is None:
        raise RunError(f"Round {number} gave no model.")
    return from_record(arrays)["weights"].astype(np.float32), cast(float, metrics["loss"])
