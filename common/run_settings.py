"""The settings that every recipe has, and the job that carries them to the sites."""

from typing import Any, Literal

from pydantic import BaseModel, Field

from .settings import Settings

JOB_KEY = "vitalfed-job"


class RunSettings(Settings):
    """Settings of any run."""

    seed: int = Field(0, ge=0, lt=2**63)
    """Decides the splits, the first weights and the order of training."""

    test_fraction: float = Field(0.2, ge=0, le=0.9)
    """Share held out for the final test: of the people where they are known, else of the records."""

    validation_fraction: float = Field(0.15, gt=0, le=0.5)
    """Share of what is left that a site keeps for thresholds and other choices."""

    round_timeout: float = Field(3600, gt=0, le=1_000_000)
    """Seconds to wait for a site's reply."""


class TrainingSettings(RunSettings):
    """Settings of a run that trains a network."""

    rounds: int = Field(5, ge=1, le=100_000)
    """Global rounds."""

    epochs: int = Field(3, ge=1, le=10_000)
    """Passes over a site's records in each round."""

    batch_size: int = Field(42, ge=1)
    """Records in each training step."""

    optimiser: Literal["adam", "sgd"] = "adam"
    """How a site steps. It starts afresh in each round."""

    learning_rate: float = Field(0.001, gt=0, le=10)
    """Step size of the optimiser."""

    momentum: float = Field(0.5, ge=0, lt=1)
    """Momentum of sgd."""


class Job(BaseModel):
    """Travels with every request, so that a site needs to remember nothing between two of them.

    Attributes:
        classes: With `features`, the names and the order that all sites use, once they are agreed.
    """

    recipe: str
    settings: dict[str, Any]
    classes: tuple[str, ...] = ()
    features: tuple[str, ...] = ()
