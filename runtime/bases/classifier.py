"""All of a recipe that classifies rows of numbers, but for how they are read."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from ...clients.trainers.trainer import SiteHalf
from ...common.errors import InputError
from ...common.files import Arrays
from ...common.metrics import TEST, Prediction
from ...common.registration import Registration, model_name
from ...datasets.records import Doubt, Records
from ...datasets.splits import latest
from ...models.ranges import Ranges
from ...models.scaling import Scaling
from ...privacy.guard import Guard
from ...protocol.classifier import Compare, Probe, Summarise
from ...protocol.general import Train
from ...protocol.payloads import Request
from ...protocol.settings.classifier import COMMONEST, FEDAVG, LABELLED, LOCAL_ONLY, LearnerSettings
from ...strategies.method import Method
from ..recipe import Recipe
from .input_warnings import far_from_centre, outside_ranges

if TYPE_CHECKING:
    from ...clients.trainers.personal_model import Personal

C = TypeVar("C", bound=LearnerSettings)

_BASELINES = {FEDAVG: "FedAvg", LOCAL_ONLY: "Local-only training", COMMONEST: "Commonest known label"}
_OF_ALL_CLUSTERS = ("anchor", "directions", "clusters", "gate")
# In a site's copy of a model: the cluster to which `weights` belong, or 0.
OWN_CLUSTER = "own_cluster"


class ClassifierRecipe(Recipe[C]):
    """One global network, or one for each cluster, by the setting `strategy`."""

    requests: ClassVar[tuple[type[Request[Any]], ...]] = (Summarise, Train, Probe, Compare)

    def method(self, settings: C) -> Method:
        from ...strategies.classifier import GlobalClassifier
        from ...strategies.clusters import Clusters

        return Clusters(settings) if settings.strategy == "clusters" else GlobalClassifier(settings)

    def trainer(self, site: str, records: Records, settings: C) -> SiteHalf:
        from ...clients.trainers.classifier import ClassifierTrainer

        return ClassifierTrainer(site, records, settings)

    def private_trainer(self, site: str, records: Records, settings: C, guard: Guard) -> SiteHalf:
        from ...clients.trainers.private.classifier import PrivateClassifierTrainer

        return PrivateClassifierTrainer(site, records, settings, guard)

    def predictors(self, settings: C, *, simulated: bool) -> dict[str, str]:
        if settings.strategy != "clusters":
            return {TEST: f"Network, {settings.strategy}"}
        if simulated:
            return {TEST: "Clusters, no labels", LABELLED: "Clusters, earlier labels"} | _BASELINES
        return {TEST: "Each site's own choice of model"} | _BASELINES

    def notes(self, settings: C, *, simulated: bool) -> list[str]:
        if settings.strategy != "clusters" or not simulated:
            return []
        return [
            f"Each test person is registered on the earlier {settings.registration_fraction:.0%} of their "
            "records, and every method is scored on the later ones. The paper registers a person with the "
            "very labels it then scores, which flatters it. Records of unknown people count as one client's.",
            "The headline uses no label of a test person. Registration with labels, local-only training and "
            "the commonest known label all use their earlier labels; where a person's label never changes, "
            "that gives the answer away.",
        ]

    def predict(self, model: Arrays, records: Records, settings: C) -> dict[str, Prediction]:
        return {TEST: _personal(model, records, settings).predict(model["weights"], records)}

    def unlike_training(self, model: Arrays, records: Records, settings: C) -> list[Doubt]:
        scaling, design = Scaling.of(model, features=records.x.shape[1]), settings.design()
        if design.unit_rows:
            return far_from_centre(records, scaling)
        return outside_ranges(records, Ranges.of_scaling(scaling, log=design.log))

    def predict_registered(
        self, model: Arrays, records: Records, settings: C, clusters: np.ndarray
    ) -> Prediction:
        if settings.strategy != "clusters":
            return super().predict_registered(model, records, settings, clusters)
        if OWN_CLUSTER in model:
            own_scores = self.predict(model, records, settings)[TEST].scores
            names = [model_name(int(model[OWN_CLUSTER]))] * len(records)
            return Prediction(own_scores.argmax(axis=1), own_scores, {"model": names})
        if clusters.max() > len(model.get("clusters", ())) or clusters.min() < 0:
            raise InputError("registrations.json: it belongs to another model. Delete it and register again.")
        personal = _personal(model, records, settings)
        scores = np.empty((len(records), len(personal.scaling.class_weights)))
        for cluster in np.unique(clusters):
            own = clusters == cluster
            scores[own] = personal.predict_in(model, cluster, records.take(own)).scores
        return Prediction(scores.argmax(axis=1), scores, {"model": [model_name(c) for c in clusters]})

    def register(self, model: Arrays, records: Records, settings: C, *, use_labels: bool) -> Registration:
        if settings.strategy != "clusters":
            raise InputError(
                f"This run used strategy = {settings.strategy}, so it has no clusters to register in."
            )
        if OWN_CLUSTER in model:
            raise InputError("This is one site's copy, with no other cluster. Register in the run's folder.")
        return _personal(model, records, settings).register(model, records, use_labels=use_labels)

    def model_for(self, model: Arrays, cluster: int) -> Arrays:
        if "clusters" not in model:
            return model
        weights = model["clusters"][cluster - 1] if cluster else model["weights"]
        shared = {name: value for name, value in model.items() if name not in _OF_ALL_CLUSTERS}
        return shared | {"weights": weights, OWN_CLUSTER: np.array(cluster)}

    def assess(self, model: Arrays, held_out: Records, settings: C) -> tuple[Records, dict[str, Prediction]]:
        if settings.strategy != "clusters" or not len(held_out):
            return super().assess(model, held_out, settings)
        personal = _personal(model, held_out, settings)
        scored, answers = [], []
        for earlier, later in _clients(held_out, settings.registration_fraction):
            own = {
                name: personal.predict_in(
                    model, personal.register(model, earlier, use_labels=use).cluster, later
                )
                for name, use in ((TEST, False), (LABELLED, True))
            }
            scored.append(later)
            answers.append(own | personal.baselines(model, earlier, later))
        return Records.join(scored), {
            name: Prediction.join([a[name] for a in answers]) for name in answers[0]
        }


def _personal(model: Arrays, records: Records, settings: LearnerSettings) -> "Personal":
    from ...clients.trainers.personal_model import Personal

    return Personal(settings, model, features=records.x.shape[1])


def _clients(records: Records, fraction: float) -> Iterator[tuple[Records, Records]]:
    """Each client's earlier and later records."""
    for name in np.unique(records.subjects):
        own = records.take(records.subjects == name)
        later = latest(own, 1 - fraction) if name else np.arange(len(own)) >= fraction * len(own)
        yield own.take(~later), own.take(later)
