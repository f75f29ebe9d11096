"""The settings and constants of AnoFed (Raza et al. 2023)."""

from typing import Annotated, Literal

from pydantic import Field

from ...common.settings import with_defaults
from ..run_settings import TrainingSettings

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
    """AnoFed: the transformer autoencoder is variational (vae) or plain (ae)."""

    latent: int = Field(8, ge=1, le=140)
    """AnoFed: how many numbers the autoencoder compresses a beat into."""

    kl_weight: float = Field(0.01, ge=0)
    """AnoFed: the weight of the vae's Kullback-Leibler term beside the mean squared error."""

    strategy: Literal["fedavg", "median", "trimmed_mean"] = "fedavg"
    """How the sites' weights and sphere centres are combined. The last two withstand a few bad sites."""

    augment: bool = True
    """AnoFed: train on beats with random gain, noise and blanked patches."""

    labelled_anomalies: bool = False
    """AnoFed: also learn from abnormal training beats, at sites that have at least 10."""

    bandwidths: tuple[Annotated[float, Field(ge=0.01)], ...] = Field(
        (4.0, 8.0, 16.0), min_length=1, max_length=32
    )
    """AnoFed: the Laplace kernel's bandwidths to search. Much under 4 needs more random features."""

    dp_bandwidth: float = Field(4.0, ge=0.01)
    """AnoFed with epsilon: the kernel's one bandwidth, in place of a search among bandwidths."""

    features: int = Field(1024, ge=16, le=16384, multiple_of=2)
    """AnoFed: how many random features approximate the kernel."""

    nu: float = Field(0.05, gt=0, le=1)
    """AnoFed: the share of a site's normal beats that may lie outside its sphere; C is 1 / (nu x beats)."""

    penalty: float = Field(3.0, gt=0)
    """AnoFed with labelled_anomalies: C, the cost of a beat on the wrong side of the sphere."""

    false_alarm_rate: float = Field(0.015, gt=0, lt=1)
    """AnoFed without labelled_anomalies: the share of the sites' normal beats that is flagged."""

    window: int = Field(10, ge=1, le=140)
    """AnoFed: the length, in samples, of the stretch that explains why a beat was flagged."""
