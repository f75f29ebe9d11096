"""AnoFed at a site, under differential privacy."""

import numpy as np

from ..common.files import Arrays
from ..common.methods.anofed_settings import CENTRE, DISTANCES, ERRORS, NOISY_DISTANCE_BINS, AnoFedSettings
from ..common.methods.general import Train, Update
from ..common.metrics import TEST, Prediction
from ..datasets.records import Records
from ..models.detector import detect, new_autoencoder, reconstruct, shared_features
from ..privacy.guard import Guard, one_hot
from .private_trainer import PrivateTrainer, Statistic, Statistics
from .private_training import PrivateLearner


class PrivateAnoFedTrainer(PrivateTrainer):
    """The sphere's centre is the mean of the beats' images, which is SVDD with `nu` 1 and is a plain sum."""

    def __init__(self, site: str, records: Records, settings: AnoFedSettings, guard: Guard) -> None:
        super().__init__(site, records, settings, guard, rounds=settings.rounds, validation=False)
        self._settings = settings
        self._learner = PrivateLearner(new_autoencoder(settings), guard, settings)
        self._normal = self.training.take(self.training.y != 1)
        self._usable = self.training if settings.labelled_anomalies else self._normal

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
        return detect(model, records.x, self._settings)[TEST]

    def _errors(self, model: Arrays, records: Records) -> np.ndarray:
        return records.x - reconstruct(model, records.x, self._settings)

    def _images(self, model: Arrays) -> np.ndarray:
        settings = self._settings
        return shared_features(settings)(self._errors(model, self._usable), settings.dp_bandwidth)

    def _centre(self, model: Arrays) -> Statistic:
        """For normal, then abnormal beats: the sum of their images, and half their number."""
        rows = np.column_stack([self._images(model), np.full(len(self._usable), 0.5, np.float32)])
        abnormal = (self._usable.y == 1)[:, None]
        return Statistic(self._usable, np.hstack([rows * ~abnormal, rows * abnormal]), 1.25**0.5)

    def _error_sums(self, model: Arrays) -> Statistic:
        """The number of normal beats, and the sums of their mean squared error (up to 1) and its square."""
        losses = np.minimum((self._errors(model, self._normal) ** 2).mean(axis=1), 1)
        return Statistic(self._normal, losses[:, None] ** np.arange(3), 3**0.5)

    def _distances(self, model: Arrays) -> Statistic:
        """For normal, then abnormal beats: a histogram of squared distance between the given `edges`."""
        centre = model["centre"]
        distances = 1 - 2 * self._images(model) @ centre + centre @ centre
        bins = (np.searchsorted(model["edges"], distances) - 1).clip(0, NOISY_DISTANCE_BINS - 1)
        places = (self._usable.y == 1) * NOISY_DISTANCE_BINS + bins
        return Statistic(self._usable, one_hot(places[:, None], 2 * NOISY_DISTANCE_BINS), 1)
