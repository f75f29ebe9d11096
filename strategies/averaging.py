"""One round of local training under any Flower strategy."""

from collections.abc import Callable, Iterable
from typing import cast

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp.strategy import FedAvg, FedMedian, FedTrimmedAvg, Strategy

from ..common.array_records import from_record, to_record
from ..common.errors import RunError
from ..common.methods.general import Train, Update
from .cohort import Cohort
from .totals import total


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


def robust_average(name: str, *, trim: float) -> Strategy:
    """Flower's `median` or `trimmed_mean`; for any other name, FedAvg."""
    if name == "trimmed_mean":
        return weighted_average(FedTrimmedAvg, beta=trim)
    return weighted_average(FedMedian if name == "median" else WeightedAverage)


def train_round(strategy: Strategy, cohort: Cohort, request: Train) -> tuple[np.ndarray, float | None]:
    """Have the cohort train; return the new weights, and the mean training loss unless it is withheld.

    If every site's privacy budget is spent, the weights stay as they are.
    """
    number, weights = request.server_round, to_record({"weights": request.weights})
    messages = list(strategy.configure_train(number, weights, ConfigRecord(), cohort))
    replies = (_masked_mean if cohort.job.masked else _updates)(cohort, messages, request)
    if not replies:
        return request.weights, None
    arrays, metrics = strategy.aggregate_train(number, replies)
    if arrays is None or metrics is None:
        raise RunError(f"Round {number} gave no model.")
    loss = None if cohort.job.private else cast(float, metrics["loss"])
    return from_record(arrays)["weights"].astype(np.float32), loss


def _updates(cohort: Cohort, messages: list[Message], request: Train) -> list[Message]:
    replies = cohort.relay(messages, request)
    for reply, update in replies:
        reply.content["metrics"] = MetricRecord(
            {"num-examples": request.say(update), "loss": update.loss or 0.0}
        )
    return [reply for reply, _ in replies]


def _masked_mean(cohort: Cohort, messages: list[Message], request: Train) -> list[Message]:
    """The securely summed mean, which the strategy gets as if it were a single site's reply."""
    pull = Train.read(messages[0].content).proximal_mu
    if not (sums := total(cohort, request.model_copy(update={"proximal_mu": pull}))):
        return []
    mean = Update(
        weights=sums["weights"] / sums["say"], num_examples=1, loss=float(sums["loss"] / sums["say"])
    )
    return [Message(mean.content(), reply_to=messages[0])]


def loss_figures(loss: float | None, name: str = "training_loss") -> dict[str, float]:
    """A point for the learning curve, if there is one."""
    return {} if loss is None else {name: loss}
