"""One round of local training under any Flower strategy."""

import math
from collections.abc import Callable, Iterable
from typing import cast

import numpy as np
from flwr.app import ConfigRecord, Message, MetricRecord
from flwr.serverapp.strategy import FedAvg, FedMedian, FedProx, FedTrimmedAvg, Strategy

from ...common.errors import RunError
from ...protocol.array_records import from_record, to_record
from ...protocol.general import Train, Update
from .cohort import Cohort
from .sums import total

# Weights are summed in slices of this many, which stay in the processor's cache.
_SLICE = 2**15


def weighted_average(kind: Callable[..., Strategy] = FedAvg, **options: float) -> Strategy:
    """FedAvg or one of its kin, over all members of a cohort however few."""
    return kind(min_train_nodes=1, min_available_nodes=1, **options)


def robust_average(name: str, *, trim: float) -> Strategy:
    """Flower's `median` or `trimmed_mean`; for any other name, FedAvg."""
    if name == "trimmed_mean":
        return weighted_average(FedTrimmedAvg, beta=trim)
    return weighted_average(FedMedian if name == "median" else FedAvg)


def train_round(strategy: Strategy, cohort: Cohort, request: Train) -> tuple[np.ndarray, float | None]:
    """Have the cohort train; return the new weights, and the mean training loss unless it is withheld.

    Only the robust strategies see each update. The others get the mean, as if it were one site's reply.
    If every site's privacy budget is spent, the weights stay as they are.
    """
    # All sites get the same request, so the strategy configures it for one.
    first, number = cohort.only(list(cohort.members.values())[:1]), request.server_round
    weights = request.weights[: 0 if (is_plain := type(strategy) in (FedAvg, FedProx)) else None]
    (message,) = strategy.configure_train(number, to_record({"weights": weights}), ConfigRecord(), first)
    pull = message.content["config"].get("proximal-mu", 0.0)
    request = request.model_copy(update={"proximal_mu": pull, "compress": cohort.job.compressed})

    if isinstance(strategy, FedMedian | FedTrimmedAvg):
        updates = [(update, request.say(update)) for update in cohort.ask(request).values()]
    else:
        mean = (_masked_mean if cohort.job.masked else _streamed_mean)(cohort, request)
        updates = [(mean, 1)] if mean else []
    if not updates:
        return request.weights, None
    new = updates[0][0] if is_plain else _aggregate(strategy, number, updates, message)
    return new.weights.astype(np.float32), None if cohort.job.private else new.loss


def _aggregate(
    strategy: Strategy, number: int, updates: Iterable[tuple[Update, float]], request: Message
) -> Update:
    replies = []
    for update, say in updates:
        replies.append(Message(update.content(), reply_to=request))
        replies[-1].content["metrics"] = MetricRecord({"num-examples": say, "loss": update.loss or 0.0})
    arrays, metrics = strategy.aggregate_train(number, replies)
    if arrays is None or metrics is None:
        raise RunError(f"Round {number} gave no model.")
    return Update(weights=from_record(arrays)["weights"], num_examples=1, loss=cast(float, metrics["loss"]))


def _streamed_mean(cohort: Cohort, request: Train) -> Update | None:
    """Add each update as it comes, so that memory does not grow with the sites.

    Terms are rounded to a grid on which double precision adds exactly, for weights up to 128. The
    mean is therefore the same in whatever order the sites answer.
    """
    most = sum(max(cohort.sizes.get(site, 1), 1) for site in cohort.members.values())
    scale = 2.0 ** (46 - (len(cohort) if request.equal else most).bit_length())
    summed, says, losses = np.zeros(request.weights.shape), list[float](), list[float]()

    def add(update: Update) -> None:
        says.append(request.say(update))
        losses.append(says[-1] * (update.loss or 0.0))
        for start in range(0, len(summed), _SLICE):
            terms = np.multiply(update.weights[start : start + _SLICE], says[-1] * scale, dtype=np.float64)
            summed[start : start + _SLICE] += np.rint(terms, out=terms)

    cohort.fold(request, add)
    if not says:
        return None
    summed /= scale * math.fsum(says)
    return Update(weights=summed, num_examples=1, loss=math.fsum(losses) / math.fsum(says))


def _masked_mean(cohort: Cohort, request: Train) -> Update | None:
    if not (sums := total(cohort, request)):
        return None
    return Update(
        weights=sums["weights"] / sums["say"], num_examples=1, loss=float(sums["loss"] / sums["say"])
    )


def loss_figures(loss: float | None, name: str = "training_loss") -> dict[str, float]:
    """A point for the learning curve, if there is one."""
    return {} if loss is None else {name: loss}
