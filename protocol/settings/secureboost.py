"""The settings of vertical SecureBoost with positive-unlabelled learning (Qiu et al. 2024)."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from ...common.settings import asked_for, later, with_defaults
from ..run_settings import RunSettings

Importance = Literal["gain", "total_gain", "cover", "total_cover", "weight", "shap"]

SAFE_KEY_BITS = 2048


@with_defaults(test_fraction=0.3)
class BoostSettings(RunSettings):
    """Settings of the trees, of learning from positives alone, and of the encryption.

    Attributes:
        of_trees: The settings that only the trees have.
    """

    of_trees: ClassVar[tuple[str, ...]] = (
        "pu_method",
        "trees",
        "bagged_trees",
        "naive_trees",
        "naive_proportions",
        "prior",
        "depth",
        "learning_rate",
        "top_k",
        "importance",
    )

    method: Literal["auto", "linear", "trees"] = later("auto", before="trees")
    """auto is linear for sounds or several sources, unless a setting of the trees is given; else trees."""

    preset: Literal["none", "paper"] = later("none")
    """paper is the method of Qiu et al.: method = trees and pu_method = naive."""

    supervised: bool = False
    """Learn from the labels of both classes, not from known positives and unlabelled records."""

    pu_method: Literal["bagging", "naive"] = "bagging"
    """Without supervised: bagged trees with an out-of-bag threshold, or the paper's relabelling loop."""

    labelled_share: float = Field(0.2, gt=0, le=1)
    """Without supervised, simulating on fully labelled data: the share of positives that stay known."""

    trees: int = Field(30, ge=1, le=10_000)
    """How many trees are boosted, both in supervised training and to choose features."""

    bagged_trees: int = Field(100, ge=10, le=10_000)
    """bagging: how many trees."""

    naive_trees: tuple[Annotated[int, Field(ge=1)], ...] = Field((10, 20, 30), min_length=1)
    """naive: how many trees each stage grows."""

    naive_proportions: tuple[Annotated[float, Field(gt=0, lt=1)], ...] = (0.3, 0.5)
    """naive: the share of records called positive after each stage but the last."""

    prior: Literal["given", "estimated"] = "given"
    """naive: take the last of those shares as given, or estimate it as Elkan and Noto do."""

    depth: int = Field(3, ge=1, le=8)
    """How many levels a tree has."""

    learning_rate: float = Field(0.3, gt=0, le=1)
    """The factor by which each boosted tree's contribution is shrunk."""

    bins: int = Field(32, ge=2, le=255)
    """The most bins into which a feature's values are sorted."""

    top_k: int = Field(165, ge=1)
    """With more features than this, keep the most important by a first round of boosting."""

    importance: Importance = "total_gain"
    """What ranks the features; shap shows the guest more of the hosts' splits."""

    test_source: str | None = None
    """Test on the records of this source, such as the folder training-a, in place of test_fraction."""

    encryption: Literal["paillier", "none"] = "paillier"
    """none grows the same trees quickly and shows hosts the labels, so it is for simulation only."""

    key_bits: int = Field(SAFE_KEY_BITS, ge=1024, le=8192, multiple_of=256)
    """Size of the Paillier modulus; under 2048 is for simulation only."""

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, values: Any) -> Any:
        paper = isinstance(values, dict) and values.get("preset") == "paper"
        return {"pu_method": "naive"} | values if paper else values

    @model_validator(mode="after")
    def _settings_of_trees_select_them(self) -> Self:
        given = asked_for(self, "method").intersection(self.of_trees)
        if self.preset == "paper" and self.method == "linear":
            raise ValueError("preset = 'paper' grows trees. Leave out method or preset")
        if self.method == "auto" and (given or self.preset == "paper"):
            self.__dict__["method"] = "trees"
        return self

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.naive_proportions) != len(self.naive_trees) - 1:
            raise ValueError("naive_proportions needs one entry fewer than naive_trees")
        if self.secure_aggregation:
            raise ValueError("secure_aggregation is for sums over sites, and this recipe has none")
        return self
