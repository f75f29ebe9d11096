"""One round of local training under any Flower strategy."""

from typing import cast

from flwr.app import ConfigRecord
from flwr.serverapp.strategy import FedAvg, Strategy

from ..common.errors import RunError
from ..common.files import Arrays
from ..common.methods.general import Train
from ..common.payloads import from_record, to_record
from .cohort import Cohort


def weighted_average() -> Strategy:
    """Flower's FedAvg, over all members of a cohort however few."""
    return FedAvg(min_train_nodes=1, min_available_nodes=1)


def train_round(strategy: Strategy, cohort: Cohort, number: int, weights: Arrays) -> tuple[Arrays, float]:
    """Have the cohort train from `weights`; return the new weights and the mean training loss."""
    messages = strategy.configure_train(number, to_record(weights), ConfigRecord(), cohort)
    replies = cohort.relay(messages, Train(arrays=weights, server_round=number))
    arrays, metrics = strategy.aggregate_train(number, replies)
    if arrays is None or metrics is None:
        raise RunError(f"Round {number} gave no model.")
    return from_record(arrays), cast(float, metrics["loss"])
