"""One global classifier, under FedAvg or another of Flower's strategies."""

import numpy as np
from flwr.serverapp.strategy import FedAdam, FedProx, Strategy

from ..common.files import Arrays
from ..models.classifiers import new_classifier
from ..models.scaling import Scaling
from ..protocol.general import Description, Train
from ..protocol.settings.classifier import LearnerSettings
from .cohort.averaging import loss_figures
from .cohort.cohort import Cohort
from .cohort.sums import total
from .dp_fedavg import DpFedAvg
from .method import Findings, Method
from .scaling import exact_scaling, noisy_scaling, summarise
from .streamed_fedavg import StreamedFedAvg, robust_average, train_round, weighted_average


class GlobalClassifier(Method):
    """The state is the model, and for FedAdam its two running `moments`."""

    fixed_by_model = ("model", "hidden", "log_features")

    def __init__(self, settings: LearnerSettings) -> None:
        self.rounds = settings.rounds
        self._settings = settings

    def start(self, cohort: Cohort, sites: dict[str, Description]) -> Arrays:
        if cohort.job.private:
            return self._first_model(noisy_scaling(cohort, self._settings))
        return self._first_model(exact_scaling(total(cohort, summarise(cohort)), self._settings))

    def start_from(self, cohort: Cohort, sites: dict[str, Description], model: Arrays) -> Arrays:
        """The weights mean nothing under another scaling, so that stays too."""
        return {name: model[name] for name in ("weights", "scaling")}

    def advance(self, cohort: Cohort, number: int, state: Arrays) -> tuple[Arrays, dict[str, float]]:
        aggregator = _aggregator(self._settings)
        if isinstance(aggregator, FedAdam) and "moments" in state:
            aggregator.m_t, aggregator.v_t = ({"weights": moment} for moment in state["moments"])
        private = cohort.job.private
        strategy = (
            DpFedAvg.of(self._settings, aggregator) if private else StreamedFedAvg(aggregator=aggregator)
        )
        weights, loss = train_round(strategy, cohort, self._request(number, state))
        state = state | {"weights": weights}
        if isinstance(aggregator, FedAdam) and aggregator.m_t and aggregator.v_t:
            state["moments"] = np.stack([aggregator.m_t["weights"], aggregator.v_t["weights"]])
        return state, loss_figures(loss)

    def model(self, state: Arrays) -> Arrays:
        return {name: state[name] for name in ("weights", "scaling")}

    def findings(self, cohort: Cohort, state: Arrays) -> Findings:
        settings, design, job = self._settings, self._settings.design(), cohort.job
        factors = Scaling.of(state, features=job.width).factor
        notes = []
        if unused := [name for name, factor in zip(job.features, factors, strict=False) if not factor]:
            notes.append(
                f"These features are not used, because they do not vary or no site has {design.min_count} "
                f"values of them: {', '.join(unused)}."
            )
        if settings.strategy == "trimmed_mean" and settings.trim * len(cohort) < 1:
            notes.append(
                f"With {len(cohort)} sites, trim = {settings.trim:g} cuts none, so the mean is a plain one."
            )
        facts = {
            "Network": f"{design.network}, {len(state['weights']):,} weights",
            "Strategy": settings.strategy,
            f"Features ({job.width})": ", ".join(job.features[:20]) + " ..." * (len(job.features) > 20),
        }
        return Findings(facts=facts, notes=notes)

    def _first_model(self, scaling: Scaling) -> Arrays:
        network = new_classifier(
            self._settings, features=len(scaling.mean), classes=len(scaling.class_weights)
        )
        return {"weights": network.vector()} | scaling.arrays()

    def _request(self, number: int, state: Arrays) -> Train:
        constants, equal = {"scaling": state["scaling"]}, self._settings.weighting == "equal"
        return Train(weights=state["weights"], server_round=number, constants=constants, equal=equal)


def _aggregator(settings: LearnerSettings) -> Strategy | None:
    match settings.strategy:
        case "fedprox":
            return weighted_average(FedProx, proximal_mu=settings.proximal_mu)
        case "fedadam":
            return weighted_average(FedAdam, eta=settings.server_learning_rate)
        case name:
            return robust_average(name, trim=settings.trim)
