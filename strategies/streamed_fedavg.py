"""What our three Flower strategies share: a round as tasks, and two ways to carry them to the nodes.

A strategy says who trains from which weights (`tasks`) and what it makes of the answers (`learn`).
Flower's own loop carries the tasks through `configure_train` and `aggregate_train`. A recipe carries them
through `run_round`, which also checks, compresses and masks, and keeps no update that it need not.
"""

import gc
import logging
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, cast

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, FedMedian, FedProx, FedTrimmedAvg, Result, Strategy

from ..common.errors import PayloadError, RunError
from ..protocol import flower
from ..protocol.array_records import Flattening, from_record, records_of, to_record
from ..protocol.classifier import Probe
from ..protocol.general import Train, Update
from .cohort import Cohort
from .cohort.averaging import RunningMean, mean_update

log = logging.getLogger("flwr")

_EXAMPLES = "num-examples"


@dataclass
class Task:
    """Some nodes train from the same weights.

    Attributes:
        wants: Their `mean`; `each` update, to be combined; or each update as a `probe`, to be looked at.
        updates: Once it is done, what was wanted, by node. A mean stands under 0, and none if nobody trained.
        says: The weight of each of those in an average.
    """

    nodes: Sequence[int]
    weights: np.ndarray
    wants: Literal["mean", "each", "probe"] = "mean"
    updates: dict[int, Update] = field(default_factory=dict)
    says: list[float] = field(default_factory=list)

    def done(self, request: Train, updates: Mapping[int, Update | None]) -> None:
        """Take the answers."""
        self.updates = {node: own for node, own in updates.items() if own}
        self.says = [request.say(own) for own in self.updates.values()]

    def mean(self) -> np.ndarray:
        """The weights after a task that wants the mean; those before it, if nobody trained."""
        return self.updates[0].weights.astype(self.weights.dtype) if self.updates else self.weights


class StreamedFedAvg(FedAvg):
    """FedAvg over all the nodes that are there, whose result does not depend on their order.

    Args:
        aggregator: One of Flower's strategies to make the next model, such as `FedAdam` or `FedMedian`.

    Attributes:
        loss: The mean training loss in the last `run_round`, unless it is withheld.
    """

    def __init__(
        self,
        *,
        aggregator: Strategy | None = None,
        fraction_evaluate: float = 1.0,
        min_available_nodes: int = 2,
    ) -> None:
        least = min_available_nodes
        super().__init__(min_train_nodes=least, min_evaluate_nodes=least, min_available_nodes=least)
        self.fraction_evaluate = fraction_evaluate
        self.loss: float | None = None
        self._aggregator = None if type(aggregator) in (FedAvg, FedProx) else aggregator
        self._pull = aggregator.proximal_mu if isinstance(aggregator, FedProx) else 0.0
        self._timeout = 3600.0

    def begin(self, rounds: int) -> None:
        """`start` is about to run this many rounds."""

    def tasks(self, number: int, weights: np.ndarray, nodes: Sequence[int]) -> list[Task]:
        """What round `number` asks of the nodes, given the global weights."""
        is_robust = isinstance(self._aggregator, FedMedian | FedTrimmedAvg)
        return [Task(nodes, weights, "each" if is_robust else "mean")]

    def check(self, update: Update) -> None:
        """Raise `PayloadError` for an update that must not be counted."""

    def learn(self, number: int, weights: np.ndarray, tasks: list[Task]) -> np.ndarray:
        """The next global weights, once the tasks are done."""
        (task,) = tasks
        if self._aggregator is None or not task.updates:
            self.loss = task.updates[0].loss if task.updates else None
            return task.mean()
        record = to_record({"weights": weights})
        request, *_ = self._aggregator.configure_train(number, record, ConfigRecord(), self._grid)
        replies = [Message(update.content(), reply_to=request) for update in task.updates.values()]
        for reply, update, say in zip(replies, task.updates.values(), task.says, strict=True):
            reply.content["metrics"] = MetricRecord({_EXAMPLES: say, "loss": update.loss or 0.0})
        arrays, metrics = self._aggregator.aggregate_train(number, replies)
        if arrays is None or metrics is None:
            raise RunError(f"Round {number} gave no model.")
        self.loss = cast(float, metrics["loss"])
        return from_record(arrays)["weights"].astype(weights.dtype)

    def run_round(self, cohort: Cohort, request: Train) -> np.ndarray:
        """One round of a recipe. A site's node id follows from its name, so it outlasts a resumed run."""
        self._grid: Grid = cohort.only(list(cohort.members.values())[:1])
        sites = {flower.node_id(site): site for site in cohort.members.values()}
        tasks = self.tasks(request.server_round, request.weights, list(sites))
        for task in tasks:
            group = cohort.only(sites[node] for node in task.nodes)
            changes = {"proximal_mu": self._pull, "compress": cohort.job.compressed}
            own = request.model_copy(update={"weights": task.weights} | changes)
            if task.wants == "probe":
                own = Probe.of_fields(vars(request) | {"weights": task.weights})
            if task.wants == "mean":
                task.done(own, {0: mean_update(group, own, self.check)})
            else:
                task.done(own, {flower.node_id(site): update for site, update in group.ask(own).items()})
        weights = self.learn(request.server_round, request.weights, tasks)
        if self._aggregator:
            gc.collect(1)  # Flower's strategies leave each reply in a reference cycle; see `records_of`.
        return weights

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> Result:
        """Flower's own loop."""
        self._timeout = timeout
        self.begin(num_rounds)
        return super().start(
            grid, initial_arrays, num_rounds, timeout, train_config, evaluate_config, evaluate_fn
        )

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """A message for each node of each task. Its group id names the task."""
        while len(nodes := sorted(grid.get_node_ids())) < self.min_available_nodes:
            log.info("Waiting for nodes: %d of %d are connected.", len(nodes), self.min_available_nodes)
            time.sleep(1)
        self._grid, self._flat = grid, Flattening(arrays)
        self._weights = self._flat.vector(arrays)
        self._tasks = self.tasks(server_round, self._weights, nodes)
        pull = {"proximal-mu": self._pull} if self._pull else {}
        config = ConfigRecord({**config, **pull, "server-round": server_round})
        messages = []
        for place, task in enumerate(self._tasks):
            content = RecordDict({"arrays": self._flat.record(task.weights), "config": config})
            messages += [Message(content, n, "train", group_id=f"{server_round}.{place}") for n in task.nodes]
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """The next global model, and the nodes' mean metrics. A reply that cannot be used is left out."""
        updates: dict[str, dict[int, Update]] = {}
        contents = []
        for reply in sorted(replies, key=lambda own: own.metadata.src_node_id):
            try:
                self.check(update := self._read(reply))
            except PayloadError as error:
                log.warning(
                    "Node %d is left out of round %d: %s.", reply.metadata.src_node_id, server_round, error
                )
            else:
                updates.setdefault(reply.metadata.group_id, {})[reply.metadata.src_node_id] = update
                contents.append(reply.content)
        if not contents:
            return None, None
        for place, task in enumerate(self._tasks):
            own = updates.get(f"{server_round}.{place}", {})
            request = Train(weights=task.weights, server_round=server_round)
            if task.wants == "mean":
                mean = RunningMean(request, most=sum(math.ceil(each.num_examples) for each in own.values()))
                for update in own.values():
                    mean.add(update)
                task.done(request, {0: mean.finish()})
            else:
                task.done(request, own)
        weights = self.learn(server_round, self._weights, self._tasks)
        return self._flat.record(weights), self.train_metrics_aggr_fn(contents, _EXAMPLES)

    def _read(self, reply: Message) -> Update:
        if reply.has_error():
            raise PayloadError(f"it answered with an error: {reply.error.reason}")
        arrays = records_of(reply.content, ArrayRecord).values()
        metrics = records_of(reply.content, MetricRecord).values()
        if len(arrays) != 1 or len(metrics) != 1:
            raise PayloadError("a reply must hold one ArrayRecord and one MetricRecord")
        (record,), (numbers,) = arrays, metrics
        count, noise = numbers.get(_EXAMPLES), numbers.get("noise")
        if not isinstance(count, int | float) or not 0 < count < math.inf:
            raise PayloadError(f"its metrics need a positive '{_EXAMPLES}'")
        # An app may have a metric of its own by that name.
        noise = noise if "epsilon" in numbers and isinstance(noise, float) and 0 < noise < math.inf else None
        return Update.model_construct(weights=self._flat.vector(record), num_examples=count, noise=noise)


def weighted_average(kind: Callable[..., Strategy] = FedAvg, **options: float) -> Strategy:
    """FedAvg or one of its kin, over all members of a cohort however few."""
    return kind(min_train_nodes=1, min_available_nodes=1, **options)


def robust_average(name: str, *, trim: float) -> Strategy | None:
    """Flower's `median` or `trimmed_mean` as an aggregator; for any other name, none."""
    if name == "trimmed_mean":
        return weighted_average(FedTrimmedAvg, beta=trim)
    return weighted_average(FedMedian) if name == "median" else None


def train_round(strategy: Strategy | None, cohort: Cohort, request: Train) -> tuple[np.ndarray, float | None]:
    """One round of a recipe under any Flower strategy: the new weights, and the loss unless it is withheld.

    If every site's privacy budget is spent, the weights stay as they are.
    """
    if not isinstance(strategy, StreamedFedAvg):
        strategy = StreamedFedAvg(aggregator=strategy)
    return strategy.run_round(cohort, request).astype(np.float32, copy=False), (
        None if cohort.job.private else strategy.loss
    )
