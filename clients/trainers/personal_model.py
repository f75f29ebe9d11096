"""What one client can do with a classifier and its own records: choose a model, and predict."""

import numpy as np
import torch

from ...common.files import Arrays
from ...common.metrics import Prediction
from ...common.registration import Registration
from ...common.seeds import derive_seed
from ...datasets.records import Records
from ...models.classifiers import new_classifier
from ...models.scaling import Scaling, transform
from ...protocol.general import Train, Update
from ...protocol.settings.classifier import COMMONEST, FEDAVG, LOCAL_ONLY, LearnerSettings
from .local_training import train_locally

# As many steps as the smallest site takes in the paper's whole schedule.
_LOCAL_ONLY_STEPS = 70
# With fewer records than this, none can be spared, so all of them both register and validate.
_ENOUGH_TO_SPLIT = 8


class Personal:
    """A run's network in one client's hands.

    A model has the entries `weights` and `scaling`. With clusters it also has their (clusters,
    weights) `clusters` and `directions`, the `anchor` that the directions start from, and perhaps a
    `gate`.
    """

    def __init__(self, settings: LearnerSettings, model: Arrays, *, features: int) -> None:
        self._settings = settings
        self._log = settings.design().log
        self.scaling = Scaling.of(model, features=features)
        self.network = new_classifier(settings, features=features, classes=len(self.scaling.class_weights))
        self.network.class_weights = torch.tensor(self.scaling.class_weights, dtype=torch.float32)
        self._untrained = self.network.vector()

    def inputs(self, records: Records) -> np.ndarray:
        """(n, features) as the network takes them."""
        return self.scaling(transform(records.x, log=self._log))

    def train(self, records: Records, request: Train, *, client: str, epochs: int | None = None) -> Update:
        """Train on labelled records."""
        seed = derive_seed(self._settings.seed, "train", client, request.server_round)
        x = self.inputs(records)
        return train_locally(self.network, x, records.y, request, self._settings, seed=seed, epochs=epochs)

    def predict(self, weights: np.ndarray, records: Records) -> Prediction:
        """The network's answer under `weights`."""
        return Prediction.of(np.exp(self.network.log_probabilities(weights, self.inputs(records))))

    def predict_in(self, model: Arrays, cluster: int, records: Records) -> Prediction:
        """The answer of a cluster's model, from 1, or for 0 of the global one."""
        return self.predict(model["clusters"][cluster - 1] if cluster else model["weights"], records)

    def gains(self, weights: np.ndarray, cluster: np.ndarray, records: Records) -> np.ndarray:
        """(n,) by how much each labelled record's loss is lower under `cluster` than under `weights`."""
        x, rows = self.inputs(records), np.arange(len(records))
        before, after = (self.network.log_probabilities(w, x)[rows, records.y] for w in (weights, cluster))
        return (after - before) * self.scaling.class_weights[records.y]

    def register(self, model: Arrays, records: Records, *, use_labels: bool) -> Registration:
        """Choose a model for a client that took no part in the run, from its records in order of time."""
        from ...models.clustering import Gate, nearest_cluster

        labelled = records.labelled()
        if not (use_labels and len(labelled)):
            gate = Gate.of(model)
            cluster, chance = gate.choose(self.inputs(records).mean(axis=0)) if gate else (0, None)
            return Registration(cluster, cluster, "features", chance)
        if "clusters" not in model:
            return Registration(0, 0, "labels")
        probe = check = labelled
        if len(labelled) >= _ENOUGH_TO_SPLIT:
            late = np.arange(len(labelled)) >= 0.75 * len(labelled)
            probe, check = labelled.take(~late), labelled.take(late)
        request = Train(weights=model["anchor"], server_round=0)
        update = self.train(probe, request, client="", epochs=self._settings.probe_epochs)
        nearest, similarity = nearest_cluster(update.weights - model["anchor"], model["directions"])
        better = self.gains(model["weights"], model["clusters"][nearest - 1], check).sum() >= 0
        return Registration(nearest if better else 0, nearest, "labels", similarity)

    def baselines(self, model: Arrays, known: Records, later: Records) -> dict[str, Prediction]:
        """What personalisation has to beat, for a client whose `known` records may have labels.

        A client with no known label can only use the global model.
        """
        shared, known = self.predict(model["weights"], later), known.labelled()
        if not len(known):
            return dict.fromkeys((FEDAVG, LOCAL_ONLY, COMMONEST), shared)
        steps = -(-len(known) // self._settings.batch_size)
        request = Train(weights=self._untrained, server_round=0)
        alone = self.train(
            known, request, client="", epochs=max(_LOCAL_ONLY_STEPS // steps, self._settings.epochs)
        )
        shares = np.tile(known.label_counts() / len(known), (len(later), 1))
        return {
            FEDAVG: shared,
            LOCAL_ONLY: self.predict(alone.weights, later),
            COMMONEST: Prediction.of(shares),
        }
