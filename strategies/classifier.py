"""One global classifier, under FedAvg or another of Flower's strategies."""

import numpy as np
from flwr.serverapp.strategy import FedAdam, FedMedian, FedProx, FedTrimmedAvg, Strategy

from ..common.errors import RunError
from ..common.files import Arrays
from ..common.methods.classifier import ClassifierSettings, Summarise, Sums
from ..common.methods.general import Description, Train
from ..models.classifiers import new_classifier
from ..models.scaling import Scaling
from .averaging import train_round, weighted_average
from .cohort import Cohort
from .method import Findings, Method


class GlobalClassifier(Method):
    """The state is the model, and for FedAdam its two running `moments`."""

    def __init__(self, settings: ClassifierSettings) -> None:
        self.rounds = settings.rounds
        self._settings = settings

    def start(self, cohort: Cohort, sites: dict[str, Description]) -> Arrays:
        return self._first_model(cohort, self._sums(cohort))

    def advance(self, cohort: Cohort, number: int, state: Arrays) -> tuple[Arrays, dict[str, float]]:
        strategy = _strategy(self._settings)
        if isinstance(strategy, FedAdam) and "moments" in state:
            strategy.m_t, strategy.v_t = ({"weights": moment} for moment in state["moments"])
        weights, loss = self._train(strategy, cohort, number, state["weights"], state)
        state = state | {"weights": weights}
        if isinstance(strategy, FedAdam) and strategy.m_t and strategy.v_t:
            state["moments"] = np.stack([strategy.m_t["weights"], strategy.v_t["weights"]])
        return state, {"training_loss": loss}

    def model(self, state: Arrays) -> Arrays:
        return {name: state[name] for name in ("weights", "scaling")}

    def findings(self, cohort: Cohort, state: Arrays) -> Findings:
        settings, job = self._settings, cohort.job
        factors = Scaling.of(state, features=len(job.features)).factor
        notes = []
        if unused := [name for name, factor in zip(job.features, factors, strict=True) if not factor]:
            notes.append(
                f"These features are not used, because they do not vary or no site has {settings.min_count} "
                f"values of them: {', '.join(unused)}."
            )
        if settings.strategy == "trimmed_mean" and settings.trim * len(cohort) < 1:
            notes.append(
                f"With {len(cohort)} sites, trim = {settings.trim:g} cuts none, so the mean is a plain one."
            )
        facts = {
            "Network": f"{settings.model}, {len(state['weights']):,} weights",
            "Strategy": settings.strategy,
            f"Features ({len(job.features)})": ", ".join(job.features[:20])
            + " ..." * (len(job.features) > 20),
        }
        return Findings(facts=facts, notes=notes)

    def _sums(self, cohort: Cohort) -> dict[str, Sums]:
        return cohort.ask(Summarise(features=len(cohort.job.features), classes=len(cohort.job.classes)))

    def _first_model(self, cohort: Cohort, sums: dict[str, Sums]) -> Arrays:
        settings = self._settings
        moments = np.sum([reply.moments for reply in sums.values()], axis=0)
        labels = np.sum([reply.labels for reply in sums.values()], axis=0)
        if np.count_nonzero(labels) < 2:
            raise RunError("All training records have the same class, so there is nothing to learn.")
        scaling = Scaling.fit(moments, labels, balance=settings.balance_classes)
        if not scaling.factor.any():
            raise RunError(
                f"No feature can be scaled: none varies, or no site has {settings.min_count} values of one "
                "(the setting min_count). Use fewer, larger sites."
            )
        network = new_classifier(settings, features=len(cohort.job.features), classes=len(labels))
        return {"weights": network.vector()} | scaling.arrays()

    def _train(
        self, strategy: Strategy, cohort: Cohort, number: int, weights: np.ndarray, state: Arrays
    ) -> tuple[np.ndarray, float]:
        request = Train(weights=weights, server_round=number, constants={"scaling": state["scaling"]})
        return train_round(strategy, cohort, request, equal=self._settings.weighting == "equal")


def _strategy(settings: ClassifierSettings) -> Strategy:
    match settings.strategy:
        case "fedprox":
            return weighted_average(FedProx, proximal_mu=settings.proximal_mu)
        case "fedadam":
            return weighted_average(FedAdam, eta=settings.server_learning_rate)
        case "median":
            return weighted_average(FedMedian)
        case "trimmed_mean":
            return weighted_average(FedTrimmedAvg, beta=settings.trim)
        case _:
            return weighted_average()
