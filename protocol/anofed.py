"""The messages of AnoFed's second phase."""

import numpy as np
from pydantic import Field

from ..common.files import Arrays
from .payloads import Reply, Request, Shapes, Summable, expect_counts, expect_examples, expect_shape
from .settings.anofed import DISTANCE_BINS

# A plain Flower app has no job. Its messages hold the model, and the sphere's settings, under these keys.
MODEL_KEY, SPHERE_KEY, BOUNDARY_KEY = "model", "vitalfed-sphere", "vitalfed-boundary"


class Centres(Reply):
    """A site's sphere for each bandwidth, and sums over its normal training beats.

    Attributes:
        centres: (bandwidths, features).
        abnormal: How many abnormal beats the spheres were fitted with.
        error_sum: Sum of each beat's mean squared reconstruction error.
        error_square_sum: Sum of the squares of the same.
    """

    centres: np.ndarray
    num_examples: int = Field(gt=0)
    abnormal: int = Field(ge=0)
    error_sum: float = Field(ge=0)
    error_square_sum: float = Field(ge=0)


class FitCentres(Summable[Centres]):
    """Fit spheres to the errors that the autoencoder with these weights makes."""

    message_type = "train.centres"
    reply = Centres
    resolution = 2.0**-30

    weights: np.ndarray
    bandwidths: tuple[float, ...]
    features: int

    def check(self, reply: Centres) -> None:
        expect_shape("centres", reply.centres, self.shapes()["centres"])

    def check_size(self, reply: Centres, records: int) -> None:
        expect_examples(reply.num_examples + reply.abnormal, records)
        super().check_size(reply, records)

    def shapes(self) -> Shapes:
        return {"centres": (len(self.bandwidths), self.features), "sums": (4,)}

    def summand(self, reply: Centres) -> Arrays:
        sums = np.array([reply.num_examples, reply.abnormal, reply.error_sum, reply.error_square_sum])
        return {"centres": sums[0] * reply.centres, "sums": sums}

    def bound(self, largest: int) -> float:
        return 1024 * largest


class DistanceCounts(Reply):
    """Histograms of squared distance from each averaged centre.

    Attributes:
        training: (bandwidths, 2, DISTANCE_BINS), of normal (0) and abnormal (1) beats. The abnormal
            ones are counted only under `labelled_anomalies`.
        validation: The same for the validation beats.
    """

    training: np.ndarray
    validation: np.ndarray


class CountDistances(Summable[DistanceCounts]):
    """Count how far the site's beats are from the averaged (bandwidths, features) centres."""

    message_type = "query.distances"
    reply = DistanceCounts
    resolution = 1

    weights: np.ndarray
    bandwidths: tuple[float, ...]
    centres: np.ndarray

    def check(self, reply: DistanceCounts) -> None:
        for counts in (reply.training, reply.validation):
            expect_counts("a distance histogram", counts, self.shapes()["training"])

    def shapes(self) -> Shapes:
        return dict.fromkeys(("training", "validation"), (len(self.bandwidths), 2, DISTANCE_BINS))

    def summand(self, reply: DistanceCounts) -> Arrays:
        return {"training": reply.training, "validation": reply.validation}

    def bound(self, largest: int) -> float:
        return largest


class Spread(Reply):
    """The number of a site's normal error vectors, and the sum of their squared distances from their mean."""

    num_examples: int = Field(gt=0)
    squares: float = Field(ge=0)


class MeasureSpread(Request[Spread]):
    """For errors of unknown scale: how widely they scatter, from which the bandwidths follow."""

    message_type = "query.spread"
    reply = Spread
