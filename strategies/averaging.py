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


def say_of(records: float, noise: float | None, *, weights: int) -> float:
    """A site's weight in an average: its records or, with noise, one over its update's variance.

    Clipped gradients have length 1 at the most, so their mean varies by up to 1 / records, and noise
    of deviation `noise` in each of the `weights` adds `weights * noise**2`.
    """
    return records if noise is None else 1 / (1 / records + weights * noise**2)


def train_round(
    strategy: Strategy, cohort: Cohort, request: Train, *, equal: bool = False
) -> tuple[np.ndarray, float | None]:
    """Have the cohort train; return the new weights, and the mean training loss unless it is withheld.

    If every site's privacy budget is spent, the weights stay as they are.

    Args:
        equal: Give every site the same say, whatever its size and noise.
    """
    number = request.server_round
    messages = strategy.configure_train(
        number, to_record({"weights": request.weights}), ConfigRecord(), cohort
    )
    replies = cohort.relay(messages, request)
    if not replies:
        return request.weights, None
    for reply, update in replies:
        say = 1 if equal else say_of(update.num_examples, update.noise, weights=len(request.weights))
        reply.content["metrics"] = MetricRecord({"num-examples": say, "loss": update.loss or 0.0})
    arrays, metrics = strategy.aggregate_train(number, [reply for reply, _ in replies])
    if arrays is None or metrics is None:
        raise RunError(f"Round {number} gave no model.")
    withheld = any(update.loss is None for _, update in replies)
    return from_record(arrays)["weights"].astype(np.float32), None if withheld else cast(
        float, metrics["loss"]
    )


def loss_figures(loss: float | None, name: str = "training_loss") -> dict[str, float]:
    """A point for the learning curve, if there is one."""
    return {} if loss is None else {name: loss}
