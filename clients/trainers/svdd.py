"""A site's sphere and histograms. Its error vectors stay here."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from threadpoolctl import ThreadpoolController

from ...common.errors import RefusalError
from ...models.svdd import LaplaceFeatures, distance_edges, fit_centre
from ...protocol.anofed import Centres, CountDistances, DistanceCounts, FitCentres
from ...protocol.settings.anofed import DISTANCE_BINS, MIN_BEATS, AnoFedSettings

# SVDD's cost grows with the square of this, which has to fit a Raspberry Pi.
_MOST_EXAMPLES = 1500

# With more threads, the last bits of a sum would depend on the machine's cores.
_one_thread = ThreadpoolController().wrap(limits=1, user_api="blas")


@dataclass(frozen=True)
class Examples:
    """Rows, and the positions of the normal and of the abnormal ones."""

    x: np.ndarray
    normal: np.ndarray
    abnormal: np.ndarray


@dataclass(frozen=True)
class SphereFitter:
    """Answers the two requests of `SvddFedAvg`.

    Attributes:
        errors: Given rows and some positions, it gives their error vectors in one or more blocks.
    """

    training: Examples
    validation: Examples
    errors: Callable[[np.ndarray, np.ndarray], Iterable[np.ndarray]]
    features: LaplaceFeatures
    settings: AnoFedSettings

    def __post_init__(self) -> None:
        if len(self.training.normal) < MIN_BEATS:
            raise RefusalError(f"it has fewer than {MIN_BEATS} normal examples to train on")

    @_one_thread
    def fit_centres(self, request: FitCentres, rng: np.random.Generator) -> Centres:
        """Solve SVDD on a sample of the error vectors, once for each bandwidth."""
        own = self.training
        blocks = self.errors(own.x, own.normal)
        losses = np.concatenate([(block.astype(np.float64) ** 2).mean(axis=1) for block in blocks])
        normal, abnormal = (
            np.vstack([*self.errors(own.x, rng.permutation(places)[:_MOST_EXAMPLES])])
            for places in (own.normal, own.abnormal)
        )
        if len(abnormal) < MIN_BEATS:
            abnormal = abnormal[:0]
        centres = [
            fit_centre(
                self.features(normal, bandwidth),
                self.features(abnormal, bandwidth),
                nu=self.settings.nu,
                penalty=self.settings.penalty,
                max_share=1 / MIN_BEATS,
            )
            for bandwidth in request.bandwidths
        ]
        return Centres(
            centres=np.stack(centres),
            num_examples=len(losses),
            abnormal=len(abnormal),
            error_sum=float(losses.sum()),
            error_square_sum=float(losses @ losses),
        )

    @_one_thread
    def count_distances(self, request: CountDistances) -> DistanceCounts:
        """Histograms from which the coordinator chooses the bandwidth and the radius."""
        counts = np.zeros((2, len(request.centres), 2, DISTANCE_BINS), np.int32)
        for part, own in enumerate((self.training, self.validation)):
            for label, places in enumerate((own.normal, own.abnormal)):
                for errors in self.errors(own.x, places):
                    for index, centre in enumerate(request.centres):
                        edges = distance_edges(centre, DISTANCE_BINS)
                        distances = self.features.squared_distances(errors, request.bandwidths[index], centre)
                        counts[part, index, label] += np.histogram(
                            distances.clip(edges[0], edges[-1]), edges
                        )[0]
        return DistanceCounts(training=counts[0], validation=counts[1])
