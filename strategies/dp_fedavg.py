"""FedAvg over nodes that train with differential privacy, each at its own strictness."""

from collections.abc import Iterable
from typing import Self

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from ..common.errors import PayloadError
from ..common.settings import validate
from ..protocol.array_records import records_of
from ..protocol.general import Update
from ..protocol.private import TERMS, TERMS_KEY
from ..protocol.run_settings import TrainingSettings, Unit
from .streamed_fedavg import StreamedFedAvg, log


class DpFedAvg(StreamedFedAvg):
    """Tells the nodes the run's terms, and gives a node less say the more noise it adds.

    The nodes clip and add the noise themselves, with `vitalfed.clients.train_privately`, so the guarantee
    holds against the coordinator too. A node's own policy may make it stricter. An update that declares
    no noise is left out, and a node whose budget is spent simply stops.

    Args:
        epsilon: What the whole run may cost each node.
        unit: What is protected: one `record`, or all of one `person`'s.
        rounds: The rounds over which epsilon is spread. `start` takes its own number.
        steps: Steps of DP-SGD in each round.
        sample_rate: Each unit's chance of being in a step.
        clip: The length to which a unit's gradient is cut.
        aggregator: One of Flower's strategies to make the next model, such as `FedAdam` or `FedMedian`.
        fraction_evaluate: Metrics from a node's own records are outside the guarantee, so by default
            none is asked.

    Attributes:
        spent: By node id, the epsilon that its ledger has for this run.
    """

    def __init__(
        self,
        *,
        epsilon: float = 8.0,
        delta: float = 1e-5,
        unit: Unit = "record",
        rounds: int = 3,
        steps: int = 10,
        sample_rate: float = 0.2,
        clip: float = 1.0,
        aggregator: Strategy | None = None,
        fraction_evaluate: float = 0.0,
        min_available_nodes: int = 2,
    ) -> None:
        super().__init__(
            aggregator=aggregator,
            fraction_evaluate=fraction_evaluate,
            min_available_nodes=min_available_nodes,
        )
        terms = (epsilon, delta, unit, rounds, steps, sample_rate, clip)
        self.terms = validate(TrainingSettings, dict(zip(TERMS, terms, strict=True)))
        self.spent: dict[int, float] = {}

    @classmethod
    def of(cls, settings: TrainingSettings, aggregator: Strategy | None) -> Self:
        """The strategy of a recipe's private run."""
        strategy = cls(aggregator=aggregator)
        strategy.terms = settings
        return strategy

    def begin(self, rounds: int) -> None:
        self.terms, self.spent = self.terms.changed(rounds=rounds), {}

    def check(self, update: Update) -> None:
        if update.noise is None:
            raise PayloadError("its update declares no noise, so it was not trained privately")

    def summary(self) -> None:
        terms = self.terms
        log.info("\t└──> Epsilon %g at delta %g for a %s", terms.epsilon, terms.delta, terms.privacy_unit)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        terms = {TERMS_KEY: self.terms.model_dump_json(include=set(TERMS))}
        return super().configure_train(server_round, arrays, ConfigRecord({**config, **terms}), grid)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Its metrics have the `epsilon` of the node that has spent most."""
        replies = list(replies)
        for reply in (own for own in replies if own.has_content()):
            for numbers in records_of(reply.content, MetricRecord).values():
                if isinstance(epsilon := numbers.get("epsilon"), float):
                    self.spent[reply.metadata.src_node_id] = epsilon
        arrays, metrics = super().aggregate_train(server_round, replies)
        if metrics is not None:
            metrics["epsilon"] = max(self.spent.values())
        return arrays, metrics
