"""FedAvg of an autoencoder, and of the spheres that the nodes fit around its errors (Raza et al. 2023)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedMedian, FedTrimmedAvg, Strategy

from ..common.errors import RunError
from ..common.files import Arrays
from ..common.settings import validate
from ..models.svdd import Boundary, LaplaceFeatures, distance_edges
from ..protocol.anofed import BOUNDARY_KEY, MODEL_KEY, SPHERE_KEY, CountDistances, FitCentres, MeasureSpread
from ..protocol.array_records import to_record
from ..protocol.settings.anofed import DISTANCE_BINS, AnoFedSettings
from .cohort import Cohort
from .cohort.cohort import PlainCohort
from .cohort.sums import total
from .radius import Candidate, choose_labelled, choose_one_class
from .streamed_fedavg import StreamedFedAvg, log

# Bandwidths to search, in multiples of the errors' spread.
_WIDTHS = (1, 2, 4)


@dataclass(frozen=True)
class Sphere:
    """The nodes' averaged sphere, and how it was chosen.

    Attributes:
        errors: The validation error of each bandwidth.
        abnormal: How many abnormal examples it was fitted with.
        mean_error: The mean squared error of the normal training examples.
    """

    boundary: Boundary
    errors: list[float]
    abnormal: int
    mean_error: float


class SvddFedAvg(StreamedFedAvg):
    """After each round of FedAvg, averages the nodes' sphere centres and sets the radius from histograms.

    A ClientApp trains as for FedAvg, and gives its error vectors to `vitalfed.clients.serve_svdd`. They
    stay at the node. SVDD is solved on random features of a Laplace kernel, so a sphere is one vector.

    Args:
        bandwidths: The kernel's bandwidths to search; by default 1, 2 and 4 times the errors' spread.
        features: Random features that stand in for the kernel.
        nu: Without abnormal examples: the share of a node's normal ones that may lie outside.
        penalty: With abnormal examples: the cost of one on the wrong side.
        false_alarm_rate: Without abnormal examples: the share of normal ones that the radius leaves outside.
        seed: Decides the random features.
        aggregator: One of Flower's strategies to make the next model. `FedMedian` and `FedTrimmedAvg`
            combine the centres too.

    Attributes:
        sphere: The one around the latest model's errors.
    """

    def __init__(
        self,
        *,
        bandwidths: Sequence[float] | None = None,
        features: int = 1024,
        nu: float = 0.05,
        penalty: float = 3.0,
        false_alarm_rate: float = 0.015,
        seed: int = 0,
        aggregator: Strategy | None = None,
        fraction_evaluate: float = 1.0,
        min_available_nodes: int = 2,
    ) -> None:
        if bandwidths is not None and not (len(bandwidths) and min(bandwidths) > 0):
            raise ValueError("bandwidths must be one or more positive numbers.")
        super().__init__(
            aggregator=aggregator,
            fraction_evaluate=fraction_evaluate,
            min_available_nodes=min_available_nodes,
        )
        self.bandwidths = None if bandwidths is None else tuple(sorted(set(bandwidths)))
        self._shared = {"features": features, "nu": nu, "penalty": penalty, "seed": seed}
        self._settings = validate(AnoFedSettings, self._shared | {"false_alarm_rate": false_alarm_rate})
        self.sphere: Sphere | None = None

    def score(self, errors: np.ndarray) -> np.ndarray:
        """(n,) between 0 and 1 for (n, length) error vectors. Above 0.5 is outside the sphere."""
        if self.sphere is None:
            raise RunError("There is no sphere yet. Call `start` first.")
        own = self._settings
        features = LaplaceFeatures.of_run(inputs=errors.shape[1], features=own.features, seed=own.seed)
        return self.sphere.boundary.score(errors, features)

    def summary(self) -> None:
        log.info("\t└──> SVDD on %d random features, with nu %g", self._settings.features, self._settings.nu)

    def fit_sphere(self, cohort: Cohort, weights: np.ndarray) -> Sphere:
        """The sphere around the errors that these weights make at the cohort's sites."""
        settings, bandwidths = self._settings, self.bandwidths or self._scaled_bandwidths(cohort)
        sums = self._centres(
            cohort, FitCentres(weights=weights, bandwidths=bandwidths, features=settings.features)
        )
        count, abnormal, errors, squares = sums["sums"].tolist()
        centres = (sums["centres"] / count).astype(np.float32)
        counts = total(cohort, CountDistances(weights=weights, bandwidths=bandwidths, centres=centres))
        training, validation = counts["training"], counts["validation"]
        if not validation[0, 0].any():
            raise RunError(
                "No site has a normal beat among its validation beats, so no radius can be set. "
                "Raise the setting validation_fraction, or add data."
            )
        candidates = [
            Candidate(bandwidth, distance_edges(centres[i], DISTANCE_BINS), training[i], validation[i])
            for i, bandwidth in enumerate(bandwidths)
        ]
        if abnormal:
            choice = choose_labelled(candidates)
        else:
            choice = choose_one_class(candidates, nu=settings.nu, false_alarm_rate=settings.false_alarm_rate)
        best, mean = candidates[choice.index], errors / count
        boundary = Boundary(
            centre=centres[choice.index],
            bandwidth=best.bandwidth,
            squared_radius=choice.squared_radius,
            spread=best.spread(),
            static_threshold=mean + max(squares / count - mean**2, 0) ** 0.5,
        )
        self.sphere = Sphere(boundary, choice.errors, round(abnormal), mean)
        return self.sphere

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Average the models, then ask the nodes for the sphere of the new one."""
        arrays, metrics = super().aggregate_train(server_round, replies)
        records = {
            MODEL_KEY: self._flat.record(self._weights) if arrays is None else arrays,
            SPHERE_KEY: ConfigRecord({**self._shared}),
        }
        sphere = self.fit_sphere(PlainCohort(self._grid, records, timeout=self._timeout), np.zeros(0))
        return arrays, MetricRecord({**(metrics or {}), "reconstruction-error": sphere.mean_error})

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """The messages hold the sphere too, for `vitalfed.clients.svdd_scores`."""
        messages = list(super().configure_evaluate(server_round, arrays, config, grid))
        for message in messages if self.sphere else ():
            message.content[SPHERE_KEY] = ConfigRecord({**self._shared})
            message.content[BOUNDARY_KEY] = to_record(self.sphere.boundary.arrays() if self.sphere else {})
        return messages

    def _scaled_bandwidths(self, cohort: Cohort) -> tuple[float, ...]:
        replies = cohort.ask(MeasureSpread()).values()
        spread = (sum(own.squares for own in replies) / sum(own.num_examples for own in replies)) ** 0.5
        return tuple(width * (spread or 1.0) for width in _WIDTHS)

    def _centres(self, cohort: Cohort, request: FitCentres) -> Arrays:
        """With a robust aggregator, the sums as if every site had the median or trimmed mean centre."""
        if not isinstance(robust := self._aggregator, FedMedian | FedTrimmedAvg):
            return total(cohort, request)
        from scipy.stats import trim_mean

        replies = cohort.ask(request).values()
        sums = np.sum([request.summand(reply)["sums"] for reply in replies], axis=0)
        centres = np.stack([reply.centres for reply in replies])
        middle = np.median(centres, 0) if isinstance(robust, FedMedian) else trim_mean(centres, robust.beta)
        return {"sums": sums, "centres": sums[0] * middle}
