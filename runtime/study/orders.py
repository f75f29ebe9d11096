"""What a coordinator can be told to do, in a form that can be stored or given to another process."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from ...common.errors import InputError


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


class AppOrder(Order):
    """`vitalfed server` with a plain Flower app, whose name is the `recipe`. It cannot be resumed.

    Attributes:
        settings: Only those that were given.
    """

    kind: Literal["app"] = "app"
    resume: Literal[False] = False
    app: Path


RecipeOrder = TrainOrder | ValidateOrder | DescribeOrder
AnyOrder = RecipeOrder | AppOrder

_ANY: TypeAdapter[AnyOrder] = TypeAdapter(Annotated[AnyOrder, Field(discriminator="kind")])


def stored_order(order: Order) -> dict[str, Any]:
    """An order as JSON holds it."""
    return order.model_dump(mode="json")


def read_order(stored: dict[str, Any]) -> AnyOrder:
    """The order that `stored_order` was given."""
    try:
        return _ANY.validate_python(stored)
    except ValidationError as error:
        raise InputError(
            "The order in the queue is damaged, or from a newer vitalfed than the server's. Start the "
            "server again, and repeat the command."
        ) from error
