"""The settings that every recipe has, and the job that carries them to the sites."""

from functools import lru_cache
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

from pydantic import BaseModel, Field, model_validator

from ..common.errors import PayloadError
from ..common.settings import Settings, later
from ..common.version import VERSION

if TYPE_CHECKING:
    from flwr.app import Message

JOB_KEY = "vitalfed-job"
# The terms of differential privacy, which mean the same in every method.
PRIVACY_SETTINGS = ("epsilon", "delta", "privacy_unit", "noise", "noise_dropouts", "noise_colluders")
# Among a job's settings: the features of a finished model, which the site is to score on all its records.
# Being a setting, it is shown for approval and logged, and an agent that does not know it refuses.
SCORE_ALL = "score_all_records_with"
# Likewise: the run trains nothing, and asks only for a profile of all the records.
DESCRIBE_ALL = "describe_all_records"
LEAST_EPSILON = 0.05
NOISE_DROPOUTS = 0.1

Unit = Literal["record", "person"]


class Waiting(Settings):
    """How long the coordinator waits, and for whom. Sites are not told, and a resumed run may change them."""

    round_timeout: float = Field(default=21_600, gt=0, le=1_000_000)
    """Seconds to wait for a site's reply. A later one is not counted."""

    offline_wait: float = Field(default=30, ge=0)
    """Seconds to wait for a site that has gone offline, before a round goes on without it."""

    quorum: int | None = Field(default=None, ge=1)
    """The fewest sites that a round may have; by default --min-sites, or else two thirds of the run's."""

    quorum_wait: float = Field(default=600, ge=0)
    """Seconds to wait for a quorum, before the run stops. It can then be resumed."""


class RunSettings(Waiting):
    """Settings of any run.

    Attributes:
        one_label_a_person: Whether a person's records are scored together, by their mean.
    """

    one_label_a_person: ClassVar[bool] = False

    seed: int = Field(0, ge=0, lt=2**63)
    """Decides the splits, the first weights and the order of training."""

    test_fraction: float = Field(0.2, ge=0, le=0.9)
    """Share held out for the final test: of the people where they are known, else of the records."""

    validation_fraction: float = Field(0.15, gt=0, le=0.5)
    """Share of what is left that a site keeps for thresholds and other choices."""

    secure_aggregation: bool = False
    """Mask all that a site sends, so that the coordinator learns only sums over 3 or more sites."""

    @model_validator(mode="before")
    @classmethod
    def _epsilon_is_offered(cls, values: Any) -> Any:
        if isinstance(values, dict) and "epsilon" in values.keys() - cls.model_fields.keys():
            raise ValueError("This recipe has no differential privacy, so it takes no epsilon")
        return values


class TrainingSettings(RunSettings):
    """Settings of a run that trains a network."""

    rounds: int = Field(5, ge=1, le=100_000)
    """How many rounds the run trains. In each, the coordinator combines one update from every site."""

    epochs: int = Field(3, ge=1, le=10_000)
    """Passes over a site's records in each round."""

    batch_size: int = Field(42, ge=1)
    """Records in each training step."""

    optimiser: Literal["adam", "sgd"] = "adam"
    """The optimiser with which a site trains. It starts afresh in each round."""

    learning_rate: float = Field(0.001, gt=0, le=10)
    """Step size of the optimiser."""

    momentum: float = Field(0.5, ge=0, lt=1)
    """sgd: the optimiser's momentum."""

    trim: float = Field(0.2, ge=0, lt=0.5)
    """trimmed_mean: the share of the sites, rounded down, whose values are left out at each extreme."""

    compress: bool = False
    """For slow links: weights go to the sites in 8 bits each, and their updates come back in 4."""

    epsilon: float | None = Field(None, ge=LEAST_EPSILON, le=1000)
    """Turns differential privacy on: what the whole run may cost each site. Lower is more private."""

    delta: float = Field(1e-5, gt=0, lt=1)
    """With epsilon: the chance that the guarantee fails. Keep it far under 1 / a site's records or people."""

    privacy_unit: Unit = "record"
    """With epsilon: what is protected, one record or all of one person's."""

    noise: Literal["local", "shared"] = later("local")
    """With epsilon: each site adds all the noise, or with secure_aggregation only its share of it."""

    noise_dropouts: float = later(NOISE_DROPOUTS, ge=0, le=0.5)
    """With shared noise: the share of the sites, rounded down, that a sum can do without."""

    noise_colluders: int = later(1, ge=0, le=100)
    """With shared noise: how many sites may reveal their share of it. A site's policy can assume more."""

    dp_sample_rate: float = Field(0.1, gt=0, le=1)
    """With epsilon, in place of batch_size: each record's or person's chance of being in a training step."""

    dp_steps: int = Field(5, ge=1, le=100_000)
    """With epsilon, in place of epochs: steps in each round."""

    dp_clip: float = Field(0.5, gt=0)
    """With epsilon: a record's or person's gradient is cut to this length, and then divided by it."""

    dp_learning_rate: float = Field(0.003, gt=0, le=100)
    """With epsilon, in place of learning_rate: the step size."""

    @model_validator(mode="after")
    def _check_masking(self) -> Self:
        strategy = getattr(self, "strategy", None)
        if self.secure_aggregation and strategy in ("clusters", "median", "trimmed_mean"):
            raise ValueError(
                f"strategy = '{strategy}' needs each site's own update, which secure_aggregation hides. "
                "Choose fedavg"
            )
        if self.secure_aggregation and self.compress:
            raise ValueError("masked updates cannot be compressed. Turn off compress or secure_aggregation")
        if self.noise == "shared" and (self.epsilon is None or not self.secure_aggregation):
            raise ValueError("noise = 'shared' needs epsilon and secure_aggregation = true")
        return self


class Job(BaseModel):
    """Travels with every request, so that a site needs to remember nothing between two of them.

    Attributes:
        run: Names the run. A resumed run keeps its name.
        version: The coordinator's release.
        classes: With `features`, the names and the order that all sites use, once they are agreed.
        width: How many numbers a record has.
        largest: The most records that one site has, which bounds a secure sum.
        new_defaults: The settings that are at a default which the first release lacks. Its agents, which
            refuse an unknown setting, pass over this.
    """

    recipe: str
    settings: dict[str, Any]
    run: str = Field(default="", max_length=64)
    version: str = Field(default=VERSION, max_length=64)
    classes: tuple[str, ...] = ()
    features: tuple[str, ...] = ()
    width: int = 0
    largest: int = 0
    new_defaults: tuple[str, ...] = ()

    @staticmethod
    def of(message: "Message") -> "Job":
        """The job that a request carries."""
        try:
            return _parse_job(str(message.content[JOB_KEY]["json"]))
        except (KeyError, ValueError) as error:
            raise PayloadError("the request names no job") from error

    @property
    def private(self) -> bool:
        """Whether the run has differential privacy."""
        return self.settings.get("epsilon") is not None

    @property
    def frozen_features(self) -> tuple[str, ...] | None:
        """In a validation, the model's features; None in a run that trains."""
        if (names := self.settings.get(SCORE_ALL)) is None:
            return None
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise PayloadError("the model's features are not a list of names")
        return tuple(names)

    @property
    def describes(self) -> bool:
        """Whether the run only describes the sites' records."""
        return bool(self.settings.get(DESCRIBE_ALL)) and SCORE_ALL not in self.settings

    @property
    def compressed(self) -> bool:
        """Whether the run's training messages are compressed."""
        return bool(self.settings.get("compress"))

    @property
    def masked(self) -> bool:
        """Whether the run has secure aggregation."""
        return bool(self.settings.get("secure_aggregation"))

    @property
    def shares_noise(self) -> bool:
        """Whether each site adds only its share of the noise."""
        return self.settings.get("noise") == "shared"


_parse_job = lru_cache(maxsize=4)(Job.model_validate_json)
