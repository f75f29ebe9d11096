"""What a coordinator can be told to do, in a form that can be stored or given to another process."""

from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict


class Order(BaseModel):
    """One run.

    Attributes:
        settings: All of the recipe's.
        sites: The only sites that may take part; empty for all.
        min_sites: How many it starts with; by default all of those.
        resume: Go on with the run in `out`, if one was begun there.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    recipe: str
    settings: dict[str, Any]
    out: Path
    sites: tuple[str, ...] = ()
    min_sites: int | None = None
    resume: bool = False


class TrainOrder(Order):
    """`vitalfed server`.

    Attributes:
        data: The guest's own, for a vertical recipe.
        origin: The run whose model this one starts from.
        compare: Each site also trains alone.
        site_folds: Each site is also left out in turn, and tests the model of the others.
        finish: Train no further, and end the run in `out` at its last stored round.
    """

    kind: Literal["train"] = "train"
    data: Path | None = None
    origin: Path | None = None
    compare: bool = False
    site_folds: bool = False
    finish: bool = False


class ValidateOrder(Order):
    """`vitalfed validate`.

    Attributes:
        model: The folder of the model.
    """

    kind: Literal["validate"] = "validate"
    model: Path


class DescribeOrder(Order):
    """`vitalfed describe`. It keeps nothing to resume from."""

    kind: Literal["describe"] = "describe"
    resume: Literal[False] = False
