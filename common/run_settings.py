"""The settings that every recipe has, and the job that carries them to the sites."""

from typing import Any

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

    learning_rate: float = Field(0.001, gt=0, le=10)
    """Step size of the optimiser."""


class Job(BaseModel):
    """Travels with every request, so that a site needs to remember nothing between two of them."""

    recipe: str
    settings: dict[str, Any]
