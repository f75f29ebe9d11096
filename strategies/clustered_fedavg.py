"""FedAvg within clusters of nodes whose updates pull alike (PFCM, Yoo et al. 2021)."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, RecordDict
from flwr.serverapp import Grid

from ..models.clustering import beats_chance, best_cut, build_tree, cut, nearest_cluster, pull_apart
from .streamed_fedavg import StreamedFedAvg, Task, log


@dataclass(frozen=True)
class Clustering:
    """Nodes in clusters.

    Attributes:
        nodes: (nodes,) their ids.
        members: (nodes,) each one's cluster, from 1; 0 for a node in none, which keeps the global model.
        anchor: The weights from which the clustered updates started.
        directions: (clusters, weights) each cluster's mean update.
        models: (clusters, weights) each cluster's weights.
    """

    nodes: np.ndarray
    members: np.ndarray
    anchor: np.ndarray
    directions: np.ndarray
    models: np.ndarray

    def groups(self) -> list[list[int]]:
        """The nodes of each cluster."""
        return [self.nodes[self.members == number].tolist() for number in range(1, len(self.models) + 1)]


# Given clusters, the number of parts that the tree was cut into, and the model that all the same updates
# would give together, it says whether the clusters are real.
Judge = Callable[[Clustering, int, np.ndarray], bool]


class ClusteredFedAvg(StreamedFedAvg):
    """Warms up with FedAvg, clusters the updates, then trains and evaluates each node on its cluster's model.

    It needs nothing of a ClientApp but arrays and `num-examples`. The coordinator sees each node's update.

    Args:
        warmup_rounds: Rounds of plain FedAvg before the first look at the updates.
        num_clusters: Cut into this many. By default the number is chosen, and is 1 for alike nodes.
        min_cluster_size: The nodes of a smaller cluster keep the global model.
        judge: Decides whether clusters are real, in place of a test on the updates alone.
        keep_looking: Look again in each round until there are clusters, and place nodes that come later.
        train_global: Every node also trains the global model, as a baseline. That doubles the work.
            Otherwise the global model is the mean of the clusters' and of the remaining nodes' models.

    Attributes:
        clustering: None for as long as all nodes share one model.
        tree: SciPy's linkage matrix from the last look, whose leaves are the nodes `probed`.
        cluster_losses: Each cluster's mean training loss in the last `run_round`.
    """

    def __init__(
        self,
        *,
        warmup_rounds: int = 2,
        num_clusters: int | None = None,
        min_cluster_size: int = 2,
        metric: Literal["cosine", "euclidean", "cityblock"] = "cosine",
        linkage: Literal["average", "complete", "single", "ward"] = "average",
        judge: Judge | None = None,
        keep_looking: bool = True,
        train_global: bool = False,
        fraction_evaluate: float = 1.0,
        min_available_nodes: int = 2,
    ) -> None:
        if warmup_rounds < 0 or min_cluster_size < 1 or (num_clusters is not None and num_clusters < 1):
            raise ValueError("warmup_rounds must be 0 or more; num_clusters and min_cluster_size, 1 or more.")
        super().__init__(fraction_evaluate=fraction_evaluate, min_available_nodes=min_available_nodes)
        self._warmup, self._count, self._min_size = warmup_rounds, num_clusters, min_cluster_size
        self._metric, self._linkage, self._judge = metric, linkage, judge
        self._keep_looking, self._train_global = keep_looking, train_global
        self.begin(0)

    def begin(self, rounds: int) -> None:
        self.clustering: Clustering | None = None
        self.tree: np.ndarray | None = None
        self.probed: list[int] = []
        self.cluster_losses: list[float] = []
        self._nodes: Sequence[int] = ()
        self._first_step, self._attempts = 0.0, 0

    @property
    def clusters(self) -> list[list[int]]:
        """The node ids in each cluster, largest first. The nodes that keep the global model come last."""
        groups = self.clustering.groups() if self.clustering else []
        return [*groups, rest] if (rest := self._outside(groups, self._nodes)) else groups

    @property
    def cluster_arrays(self) -> list[ArrayRecord]:
        """The model of each of `clusters`."""
        models = [*(self.clustering.models if self.clustering else ()), self._shared] if self._nodes else []
        return [self._flat.record(weights) for weights in models[: len(self.clusters)]]

    def arrays_for(self, node: int) -> ArrayRecord:
        """The model that a node trains and is evaluated on."""
        groups = self.clustering.groups() if self.clustering else []
        own = [
            self.clustering.models[place]
            for place, group in enumerate(groups)
            if self.clustering and node in group
        ]
        return self._flat.record(own[0] if own else self._shared)

    def summary(self) -> None:
        log.info("\t└──> %d rounds of warm-up, then clusters by %s distance", self._warmup, self._metric)

    def tasks(self, number: int, weights: np.ndarray, nodes: Sequence[int]) -> list[Task]:
        self._nodes, found = nodes, self.clustering
        if found is None:
            self._shared = weights
            is_due = number == self._warmup + 1 or (self._keep_looking and number > self._warmup)
            return [Task(nodes, weights, "probe" if is_due else "mean")]
        present = set(nodes)
        groups = [[node for node in group if node in present] for group in found.groups()]
        late = self._outside([found.nodes.tolist()], nodes) if self._keep_looking else []
        return [
            Task(nodes, weights)
            if self._train_global
            else Task(self._outside([*groups, late], nodes), self._shared),
            *map(Task, groups, found.models),
            *([Task(late, found.anchor, "probe")] if late else []),
        ]

    def learn(self, number: int, weights: np.ndarray, tasks: list[Task]) -> np.ndarray:
        if (found := self.clustering) is None:
            is_probe = tasks[0].wants == "probe"
            self._shared = self._look(tasks[0]) if is_probe else super().learn(number, weights, tasks)
            self._first_step = self._first_step or float(
                np.linalg.norm(self._learned(self._shared - weights))
            )
            return self._shared
        shared, *within = (task for task in tasks if task.wants == "mean")
        self._shared = super().learn(number, weights, [shared])
        self.cluster_losses = [task.updates[0].loss or 0.0 if task.updates else 0.0 for task in within]
        self.clustering = found = replace(found, models=np.stack([task.mean() for task in within]))
        if tasks[-1].wants == "probe":
            self._place(found, tasks[-1])
        if self._train_global:
            return self._shared
        sizes = [len(task.nodes) for task in (shared, *within)]
        return np.average([self._shared, *found.models], axis=0, weights=sizes if any(sizes) else None)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Each node gets its own cluster's model, and learns nothing of the others."""
        messages = list(super().configure_evaluate(server_round, arrays, config, grid))
        if self.clustering:
            for message in messages:
                own = self.arrays_for(message.metadata.dst_node_id)
                message.content = RecordDict({**message.content, "arrays": own})
        return messages

    def _look(self, probe: Task) -> np.ndarray:
        """Cluster the updates, keep the clusters if they are real, and return the mean of all."""
        anchor, say = probe.weights, np.array(probe.says)
        if not probe.updates:
            return anchor
        updates = np.stack([own.weights - anchor for own in probe.updates.values()])
        together = (anchor + np.average(updates, axis=0, weights=say)).astype(anchor.dtype)
        if len(updates) < 2:
            return together
        self.probed = list(probe.updates)
        self.tree, distances = build_tree(self._learned(updates), metric=self._metric, linkage=self._linkage)
        count = min(self._count or best_cut(self.tree, distances), len(updates))
        members = cut(self.tree, count, min_size=self._min_size)
        if count == 1 or not members.any():
            return together
        directions = np.stack(
            [np.average(updates, axis=0, weights=say * (members == k)) for k in range(1, members.max() + 1)]
        ).astype(anchor.dtype)
        found = Clustering(np.array(self.probed, np.uint64), members, anchor, directions, anchor + directions)
        if (
            self._judge(found, count, together)
            if self._judge
            else self._count or self._stand_out(updates, count)
        ):
            self.clustering = found
            log.info("The nodes form clusters of %s.", ", ".join(str(len(own)) for own in self.clusters))
        return together

    def _stand_out(self, updates: np.ndarray, count: int) -> bool:
        updates, parts = self._learned(updates), cut(np.asarray(self.tree), count, min_size=1)
        if not pull_apart(updates, parts):
            return False
        self._attempts += 1
        return beats_chance(updates, parts, scale=self._first_step, attempt=self._attempts)

    def _place(self, found: Clustering, probe: Task) -> None:
        """A node that comes late joins the cluster whose update is most like its own."""
        directions = self._learned(found.directions)
        nearest = [
            nearest_cluster(self._learned(own.weights - found.anchor), directions)[0]
            for own in probe.updates.values()
        ]
        nodes = np.array([*found.nodes.tolist(), *probe.updates], np.uint64)
        self.clustering = replace(found, nodes=nodes, members=np.array([*found.members, *nearest]))

    def _learned(self, vectors: np.ndarray) -> np.ndarray:
        """Without a plain app's counters of batches, which would outweigh all its weights."""
        return vectors[..., self._flat.is_weight] if hasattr(self, "_flat") else vectors

    @staticmethod
    def _outside(groups: list[list[int]], nodes: Sequence[int]) -> list[int]:
        inside = {node for group in groups for node in group}
        return [node for node in nodes if node not in inside]
