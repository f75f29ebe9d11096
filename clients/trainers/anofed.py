"""AnoFed at a site. Beats and their error vectors stay here; weights, centres and histograms leave."""

import numpy as np
from threadpoolctl import ThreadpoolController

from ...common.errors import RefusalError
from ...common.metrics import Prediction
from ...common.seeds import derive_seed, generator
from ...datasets.records import Records
from ...models.detector import detect, new_autoencoder, shared_features
from ...models.svdd import distance_edges, fit_centre
from ...protocol.anofed import Centres, CountDistances, DistanceCounts, FitCentres
from ...protocol.general import Describe, Description, Evaluate, Train, Update
from ...protocol.settings.anofed import DISTANCE_BINS, MIN_BEATS, AnoFedSettings
from .local_training import train_locally
from .trainer import Handlers, Trainer

# SVDD's cost grows with the square of this, which has to fit a Raspberry Pi.
_MAX_SVDD_BEATS = 1500
_GRADIENT_CLIP = 0.5
# With more threads, the last bits of a sum would depend on the machine's cores.
_one_thread = ThreadpoolController().wrap(limits=1, user_api="blas")


class AnoFedTrainer(Trainer):
    """Beats with no label are taken as normal; SVDD's slack allows for the few that are not."""

    def __init__(self, site: str, records: Records, settings: AnoFedSettings) -> None:
        super().__init__(site, records, settings)
        self._settings = settings
        self._network = new_autoencoder(settings)
        self._features = shared_features(settings)
        self._normal = self.training.take(self.training.y != 1)

    def handlers(self) -> Handlers:
        own: Handlers = {
            Train: self.train,
            FitCentres: self.fit_centres,
            CountDistances: self.count_distances,
        }
        return super().handlers() | own

    def describe(self, request: Describe) -> Description:
        self._require_enough()
        return super().describe(request)

    def train(self, request: Train) -> Update:
        """Phase 1: train the autoencoder on normal beats."""
        self._require_enough()
        seed = derive_seed(self._settings.seed, "train", self.site, request.server_round)
        x, y = self._normal.x, self._normal.y
        return train_locally(self._network, x, y, request, self._settings, seed=seed, clip=_GRADIENT_CLIP)

    @_one_thread
    def fit_centres(self, request: FitCentres) -> Centres:
        """Phase 2: solve SVDD on the error vectors, once for each bandwidth."""
        self._require_enough()
        self._network.load(request.weights)
        network, beats, classes = self._network, self.training.x, self._classes(self.training)
        blocks = network.error_blocks(beats, classes[0])
        losses = np.concatenate([(block.astype(np.float64) ** 2).mean(axis=1) for block in blocks])
        rng = generator(self._settings.seed, "svdd sample", self.site)
        normal, abnormal = (network.errors(beats[rng.permutation(own)[:_MAX_SVDD_BEATS]]) for own in classes)
        if len(abnormal) < MIN_BEATS:
            abnormal = abnormal[:0]
        centres = [
            fit_centre(
                self._features(normal, bandwidth),
                self._features(abnormal, bandwidth),
                nu=self._settings.nu,
                penalty=self._settings.penalty,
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
        self._require_enough()
        self._network.load(request.weights)
        counts = np.zeros((2, len(request.centres), 2, DISTANCE_BINS), np.int32)
        for part, records in enumerate((self.training, self.validation)):
            for label, own in enumerate(self._classes(records)):
                for errors in self._network.error_blocks(records.x, own):
                    for index, centre in enumerate(request.centres):
                        edges = distance_edges(centre, DISTANCE_BINS)
                        distances = self._features.squared_distances(
                            errors, request.bandwidths[index], centre
                        )
                        counts[part, index, label] += np.histogram(
                            distances.clip(edges[0], edges[-1]), edges
                        )[0]
        return DistanceCounts(training=counts[0], validation=counts[1])

    def predict(self, request: Evaluate, records: Records) -> dict[str, Prediction]:
        return detect(request.model, records.x, self._settings)

    def _classes(self, records: Records) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the normal beats, and of the abnormal ones if the run may use them."""
        abnormal = records.y == 1
        return np.flatnonzero(~abnormal), np.flatnonzero(abnormal & self._settings.labelled_anomalies)

    def _require_enough(self) -> None:
        if len(self._normal) < MIN_BEATS:
            raise RefusalError(f"it has fewer than {MIN_BEATS} normal beats to train on")
