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
    """The transformer autoencoder, variational or plain."""

    latent: int = Field(8, ge=1, le=140)
    """Size of the latent vector."""

    kl_weight: float = Field(0.01, ge=0)
    """Weight of the VAE's KL term beside the mean squared error."""

    strategy: Literal["fedavg", "median", "trimmed_mean"] = "fedavg"
    """How the sites' weights and sphere centres are combined. The last two withstand a few bad sites."""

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
