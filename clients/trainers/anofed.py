"""AnoFed at a site. Beats and their error vectors stay here; weights, centres and histograms leave."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ...common.errors import RefusalError
from ...common.metrics import Prediction
from ...common.seeds import derive_seed, generator
from ...datasets.records import Records
from ...models.detector import detect, new_autoencoder, shared_features
from ...protocol.anofed import Centres, CountDistances, DistanceCounts, FitCentres
from ...protocol.general import Describe, Description, Evaluate, Train, Update
from ...protocol.settings.anofed import MIN_BEATS, AnoFedSettings
from .local_training import train_locally
from .svdd import Examples, SphereFitter
from .trainer import Handlers, Trainer

_GRADIENT_CLIP = 0.5
# Their error vectors take 18 MB.
_MOST_KEPT = 32_768


class AnoFedTrainer(Trainer):
    """Beats with no label are taken as normal; SVDD's slack allows for the few that are not."""

    def __init__(self, site: str, records: Records, settings: AnoFedSettings) -> None:
        super().__init__(site, records, settings)
        self._settings = settings
        self._network = new_autoencoder(settings)
        self._features = shared_features(settings)
        self._kept: tuple[np.ndarray, list[np.ndarray]] | None = None

    @cached_property
    def _normal(self) -> Records:
        return self.training.take(self.training.y != 1)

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

    def fit_centres(self, request: FitCentres) -> Centres:
        """Phase 2: solve SVDD on the error vectors."""
        rng = generator(self._settings.seed, "svdd sample", self.site)
        return self._fitter(request.weights).fit_centres(request, rng)

    def count_distances(self, request: CountDistances) -> DistanceCounts:
        """Histograms from which the coordinator chooses the bandwidth and the radius."""
        return self._fitter(request.weights).count_distances(request)

    def predict(self, request: Evaluate, records: Records) -> dict[str, Prediction]:
        return detect(request.model, records.x, self._settings)

    def _fitter(self, weights: np.ndarray) -> SphereFitter:
        self._require_enough()
        self._network.load(weights)
        training, validation = map(self._examples, (self.training, self.validation))
        return SphereFitter(training, validation, self._errors, self._features, self._settings)

    def _errors(self, x: np.ndarray, places: np.ndarray) -> Iterable[np.ndarray]:
        """Both requests of a sphere need those of all normal training beats, so the first keeps them."""
        own, blocks = self._examples(self.training), self._network.error_blocks(x, places)
        if x is not own.x or len(places) > _MOST_KEPT or not np.array_equal(places, own.normal):
            return blocks
        kept, self._kept = self._kept, None
        if kept and np.array_equal(kept[0], self._network.weights):
            return kept[1]
        self._kept = self._network.vector(), list(blocks)
        return self._kept[1]

    def _examples(self, records: Records) -> Examples:
        """Abnormal beats count only if the run may use them."""
        abnormal = records.y == 1
        usable = abnormal & self._settings.labelled_anomalies
        return Examples(records.x, np.flatnonzero(~abnormal), np.flatnonzero(usable))

    def _require_enough(self) -> None:
        if len(self._normal) < MIN_BEATS:
            raise RefusalError(f"it has fewer than {MIN_BEATS} normal beats to train on")
