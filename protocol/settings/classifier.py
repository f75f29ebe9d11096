"""The settings and constants of a classifier, global or in clusters (Yoo et al. 2021)."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from ...common.settings import with_defaults
from ..run_settings import TrainingSettings
from .forest import TreeSettings
from .logistic import LEAST_COUNT, Intake, LogisticSettings

# The names of the ways of predicting that a personalised model is compared with.
LABELLED = "labelled_registration"
FEDAVG = "fedavg"
LOCAL_ONLY = "local_only"
COMMONEST = "commonest_label"

# The statistics that a site releases under differential privacy.
LABELS, MEAN, RANGES, MOMENTS, GAINS = "labels", "mean", "ranges", "moments", "gains"


@dataclass(frozen=True)
class Design:
    """A classifier's network, and how its input is scaled.

    Attributes:
        unit_rows: Every row has length 1 and its features are alike, so they share one scale.
    """

    network: Literal["linear", "mlp", "cnn", "head", "image_cnn"]
    log: bool = False
    min_count: int = LEAST_COUNT
    unit_rows: bool = False


@with_defaults(rounds=30, epochs=1, batch_size=32, optimiser="sgd", learning_rate=0.1)
@with_defaults(dp_sample_rate=0.5, dp_steps=2, dp_clip=1.0, dp_learning_rate=0.3)
class LearnerSettings(TrainingSettings):
    """Settings of any classifier: its training, its strategy and its clusters."""

    paper: ClassVar[dict[str, Any]]

    preset: Literal["none", "paper"] = "none"
    """paper takes the network, schedule and optimiser of the recipe's paper for settings not given."""

    hidden: int = Field(32, ge=1, le=4096)
    """Units in a hidden layer."""

    balance_classes: bool = True
    """Weigh the loss so that each class counts the same over the whole federation."""

    weighting: Literal["records", "equal"] = "records"
    """Whether a site counts in an average by its number of records, or all sites count equally."""

    strategy: Literal["fedavg", "clusters", "fedprox", "fedadam", "median", "trimmed_mean"] = "fedavg"
    """How the sites' updates are combined."""

    proximal_mu: float = Field(0.1, gt=0)
    """fedprox: how strongly a site's training is pulled towards the global model."""

    server_learning_rate: float = Field(0.03, gt=0)
    """fedadam: the coordinator's step size."""

    cluster_rounds: int = Field(20, ge=1, le=100_000)
    """clusters: how many rounds each cluster trains its own model, after the rounds that all sites share."""

    probe_epochs: int = Field(3, ge=1, le=1000)
    """clusters: how many epochs a site or a later client trains for the update that decides its cluster."""

    metric: Literal["cosine", "euclidean", "cityblock"] = "cosine"
    """clusters: the distance between two updates."""

    linkage: Literal["average", "complete", "single", "ward"] = "average"
    """clusters: the distance between two groups of updates."""

    clusters: int | None = Field(None, ge=1)
    """clusters: how many clusters to form; by default the number is chosen from the updates, and may be 1."""

    min_cluster_size: int = Field(2, ge=1)
    """clusters: a smaller cluster's sites keep the global model. At 1, a model can show one site's update."""

    registration_fraction: float = Field(0.5, gt=0, lt=1)
    """clusters: in a simulation, the earlier share of a test person's records, used to pick a cluster."""

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, values: Any) -> Any:
        return cls.paper | values if isinstance(values, dict) and values.get("preset") == "paper" else values

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.linkage == "ward" and self.metric == "cityblock":
            raise ValueError("linkage = 'ward' needs metric = 'euclidean' or 'cosine'")
        return self

    @abstractmethod
    def design(self) -> Design:
        """The network and the scaling that these settings stand for."""


class ClassifierSettings(TreeSettings, LearnerSettings, LogisticSettings):
    """Settings of a classifier of table rows."""

    paper: ClassVar[dict[str, Any]] = {
        "model": "cnn",
        "rounds": 50,
        "cluster_rounds": 20,
        "epochs": 1,
        "optimiser": "sgd",
        "learning_rate": 0.1,
        "momentum": 0.5,
        "weighting": "equal",
        "balance_classes": False,
        "log_features": False,
    }

    model: Literal["mlp", "cnn", "linear", "logistic", "extra_trees", "id3"] = "mlp"
    """mlp has one hidden layer, linear has none, cnn is the HRV paper's. extra_trees and id3 are trees."""

    log_features: bool = False
    """Take sign(x) log(1 + |x|) of every feature before scaling, which tames skewed ones."""

    min_count: int = Field(LEAST_COUNT, ge=LEAST_COUNT)
    """A site sends a feature's sums for scaling only if it has this many values of it."""

    @model_validator(mode="after")
    def _check_trees(self) -> Self:
        if self.grows_trees and (self.epsilon is not None or self.strategy != "fedavg"):
            raise ValueError(
                f"model = '{self.model}' has no differential privacy, and needs strategy = 'fedavg'"
            )
        return self

    @property
    def grows_trees(self) -> bool:
        """Whether the model is made of trees."""
        return self.model in ("extra_trees", "id3")

    def design(self) -> Design:
        if self.model == "extra_trees" or self.model == "id3" or self.model == "logistic":
            raise ValueError(f"{self.model} is no network")
        return Design(self.model, log=self.log_features, min_count=self.min_count)

    def intake(self) -> Intake:
        return Intake(log=self.log_features, min_count=self.min_count)
