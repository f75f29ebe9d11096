"""AnoFed at a site, under differential privacy."""

from functools import cached_property

import numpy as np

from ....common.errors import PayloadError
from ....common.files import Arrays
from ....common.metrics import TEST, Prediction
from ....datasets.records import Records
from ....models.detector import detect, load, new_autoencoder, shared_features
from ....privacy.guard import Guard, one_hot
from ....protocol.general import Train, Update
from ....protocol.private import expect_arrays
from ....protocol.settings.anofed import CENTRE, DISTANCES, ERRORS, NOISY_DISTANCE_BINS, AnoFedSettings
from .batches import in_even_blocks
from .dp_sgd import PrivateLearner
from .trainer import PrivateTrainer, Statistic, Statistics


class PrivateAnoFedTrainer(PrivateTrainer):
    """The sphere's centre is the mean of the beats' images, which is SVDD with `nu` 1 and is a plain sum."""

    def __init__(self, site: str, records: Records, settings: AnoFedSettings, guard: Guard) -> None:
        super().__init__(site, records, settings, guard, rounds=settings.rounds, validation=False)
        self._settings = settings
        self._learner = PrivateLearner(new_autoencoder(settings), guard, settings)

    @cached_property
    def _normal(self) -> Records:
        return self.training.take(self.training.y != 1)

    @property
    def _usable(self) -> Records:
        return self.training if self._settings.labelled_anomalies else self._normal

    def statistics(self) -> Statistics:
        return {
            CENTRE: (0.15, self._centre),
            ERRORS: (0.02, self._error_sums),
            DISTANCES: (0.15, self._distances),
        }

    def train(self, request: Train) -> Update:
        beats = self._normal
        return self._learner.train(
            beats.x, beats.y, self.units(beats), request, size=self.size(), importance=np.ones(len(beats))
        )

    def answer(self, model: Arrays, records: Records) -> Prediction:
        expect_arrays(model, {"boundary.centre": (self._settings.features,)})
        return detect(model, records.x, self._settings)[TEST]

    def _centre(self, model: Arrays) -> Statistic:
        """For normal, then abnormal beats: the sum of their images, and half their number."""
        beats, features, network = self._usable, shared_features(self._settings), load(model, self._settings)

        def rows(block: Records) -> np.ndarray:
            images = features(network.errors(block.x), self._settings.dp_bandwidth)
            own, abnormal = np.pad(images, ((0, 0), (0, 1)), constant_values=0.5), block.y[:, None] == 1
            return np.hstack([own * ~abnormal, own * abnormal])

        return Statistic(beats, lambda index: in_even_blocks(beats.take(index), rows), 1.25**0.5)

    def _error_sums(self, model: Arrays) -> Statistic:
        """The number of normal beats, and the sums of their mean squared error (up to 1) and its square."""
        network = load(model, self._settings)
        losses = in_even_blocks(self._normal, lambda own: (network.errors(own.x) ** 2).mean(axis=1)).clip(
            max=1
        )
        return Statistic(self._normal, losses[:, None] ** np.arange(3), 3**0.5)

    def _distances(self, model: Arrays) -> Statistic:
        """For normal, then abnormal beats: a histogram of squared distance between the given `edges`."""
        settings, features = self._settings, shared_features(self._settings)
        expect_arrays(model, {"centre": (settings.features,), "edges": (NOISY_DISTANCE_BINS + 1,)})
        # Among unsorted edges, NumPy's search for one value depends on the value before it.
        if (model["edges"][1:] < model["edges"][:-1]).any():
            raise PayloadError("the edges are not in order")
        network = load(model, settings)
        distances = in_even_blocks(
            self._usable,
            lambda own: features.squared_distances(
                network.errors(own.x), settings.dp_bandwidth, model["centre"]
            ),
        )
        bins = (np.searchsorted(model["edges"], distances) - 1).clip(0, NOISY_DISTANCE_BINS - 1)
        places = (self._usable.y == 1) * NOISY_DISTANCE_BINS + bins
        return Statistic(self._usable, one_hot(places[:, None], 2 * NOISY_DISTANCE_BINS), 1)
