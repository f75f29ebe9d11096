"""AnoFed (Raza et al. 2023): its settings, and the messages of its second phase."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ..files import Arrays
from ..payloads import Reply, Shapes, Summable, expect_counts, expect_shape
from ..run_settings import TrainingSettings
from ..settings import with_defaults

STATIC = "static_threshold"
DISTANCE_BINS = 1000
# The statistics that a site releases under differential privacy.
CENTRE, ERRORS, DISTANCES = "centre", "errors", "distances"
NOISY_DISTANCE_BINS = 40
# Fixed in the site's own code, so that no setting can turn a centre into one beat's image.
MIN_BEATS = 10


@with_defaults(rounds=6)
class AnoFedSettings(TrainingSettings):
    """Settings of the autoencoder and of the sphere around its errors."""

    model: Literal["vae", "ae"] = "vae"
    """The transformer autoencoder, variational or plain."""

    latent: int = Field(8, ge=1, le=140)
    """Size of the latent vector."""

    kl_weight: float = Field(0.01, ge=0)
    """Weight of the VAE's KL term beside the mean squared error."""

    augment: bool = True
    """Train on beats with random gain, noise and blanked patches."""

    labelled_anomalies: bool = False
    """Also learn from abnormal training beats, at sites that have at least 10."""

    bandwidths: tuple[Annotated[float, Field(ge=0.01)], ...] = Field(
        (4.0, 8.0, 16.0), min_length=1, max_length=32
    )
    """The Laplace kernel's bandwidths to search. Much under 4 needs more random features."""

    dp_bandwidth: float = Field(4.0, ge=0.01)
    """With epsilon, in place of the search: the kernel's bandwidth."""

    features: int = Field(1024, ge=16, le=16384, multiple_of=2)
    """Random features that stand in for the kernel."""

    nu: float = Field(0.05, gt=0, le=1)
    """One-class SVDD: the share of a site's normal beats that may lie outside; C is 1 / (nu x beats)."""

    penalty: float = Field(3.0, gt=0)
    """SVDD with labelled anomalies: C, the cost of a beat on the wrong side."""

    false_alarm_rate: float = Field(0.015, gt=0, lt=1)
    """One-class SVDD: the share of the sites' normal beats that the radius leaves outside."""

    window: int = Field(10, ge=1, le=140)
    """Samples in the window that explains a flagged beat."""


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
