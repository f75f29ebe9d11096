"""AnoFed at the coordinator, under differential privacy."""

import numpy as np

from ..common.files import Arrays
from ..common.metrics import histogram_quantile
from ..models.detector import new_autoencoder
from ..models.svdd import Boundary
from ..protocol.general import Description, Train
from ..protocol.settings.anofed import CENTRE, DISTANCES, ERRORS, NOISY_DISTANCE_BINS, AnoFedSettings
from .cohort.averaging import loss_figures
from .cohort.cohort import Cohort
from .cohort.noisy_sums import noisy_total
from .dp_fedavg import DpFedAvg
from .method import Findings, Method
from .radius import Candidate, choose_labelled
from .streamed_fedavg import robust_average, train_round

# A count under this many deviations of its noise is taken as none.
_NOTICEABLE = 2.5


class PrivateAnoFed(Method):
    """Every release costs budget, so the sphere is fitted once, after the last round, at one bandwidth."""

    fixed_by_model = ("model", "latent")

    def __init__(self, settings: AnoFedSettings) -> None:
        self.rounds = settings.rounds
        self._settings = settings

    def start(self, cohort: Cohort, sites: dict[str, Description]) -> Arrays:
        return {"weights": new_autoencoder(self._settings).vector()}

    def advance(self, cohort: Cohort, number: int, state: Arrays) -> tuple[Arrays, dict[str, float]]:
        settings = self._settings
        strategy = DpFedAvg.of(settings, robust_average(settings.strategy, trim=settings.trim))
        weights, loss = train_round(strategy, cohort, Train(weights=state["weights"], server_round=number))
        state = {"weights": weights}
        return self.conclude(cohort, state) if number == self.rounds else state, loss_figures(loss)

    def conclude(self, cohort: Cohort, state: Arrays) -> Arrays:
        return state if "boundary.centre" in state else state | self._boundary(cohort, state).arrays()

    def _boundary(self, cohort: Cohort, model: Arrays) -> Boundary:
        settings = self._settings
        total, deviation = noisy_total(cohort, CENTRE, 2 * (settings.features + 1), model)
        normal, abnormal = (part[:-1] / (2 * max(part[-1], deviation)) for part in total.reshape(2, -1))
        labelled = settings.labelled_anomalies and total[-1] > 2 * _NOTICEABLE * deviation
        centre = (normal - abnormal if labelled else normal).astype(np.float32)

        # The kernel is positive, so in one class no image lies much beyond a right angle from the centre.
        length = float(np.linalg.norm(centre))
        cosines = np.linspace(0.7 if labelled else 1, -0.7 if labelled else 0, NOISY_DISTANCE_BINS + 1)
        edges = 1 - 2 * length * cosines + length**2
        total, deviation = noisy_total(
            cohort, DISTANCES, 2 * NOISY_DISTANCE_BINS, model | {"centre": centre, "edges": edges}
        )
        counts = total.reshape(2, -1)
        noticed = (counts > _NOTICEABLE * deviation) | (counts == counts.max(axis=1, keepdims=True))
        counts = np.where(noticed, np.maximum(counts, 1), 0)
        candidate = Candidate(settings.dp_bandwidth, edges, counts, counts)
        if labelled:
            squared_radius = choose_labelled([candidate]).squared_radius
        else:
            # Noise can fake a bin or two far out, and they must not carry the radius with them.
            outside = min(max(settings.nu, 2 * _NOTICEABLE * deviation / counts[0].sum()), 0.5)
            squared_radius = histogram_quantile(counts[0], edges, 1 - outside)

        (count, *sums), deviation = noisy_total(cohort, ERRORS, 3, model)
        mean, mean_square = np.clip(np.array(sums) / max(count, deviation), 1e-3, 1)
        static = float(mean + max(mean_square - mean**2, 0) ** 0.5)
        return Boundary(centre, settings.dp_bandwidth, squared_radius, candidate.spread(), static)

    def model(self, state: Arrays) -> Arrays:
        return state

    def findings(self, cohort: Cohort, state: Arrays) -> Findings:
        return Findings(
            facts=Boundary.of(state).facts(),
            notes=[
                "Under differential privacy the sphere's centre is a noisy mean of the beats' random "
                "features, fitted once at dp_bandwidth with no search. In one class, its radius leaves nu of "
                "the normal beats outside."
            ],
        )
