"""Typed message contents, checked on arrival.

A payload's fields are laid out as Flower's own strategies expect them: its arrays are the
`ArrayRecord` "arrays", a reply's numbers the `MetricRecord` "metrics", and the other plain values the
`ConfigRecord` "config", with hyphens for underscores. A mapping of arrays is a record of its own.
"""

from abc import abstractmethod
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, MetricRecord, RecordDict
from pydantic import BaseModel, ConfigDict, ValidationError

from ..common.errors import PayloadError, RefusalError
from ..common.files import Arrays
from .array_records import from_record, to_record

_SINGLE_ARRAYS = "arrays"


class Payload(BaseModel):
    """The content of one message."""

    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True, allow_inf_nan=False)

    def content(self) -> RecordDict:
        """Lay the fields out as Flower records. One that is None is left out."""
        return self.content_with()

    def content_with(self, **changes: Any) -> RecordDict:
        """The same, with other values for some fields, or further ones."""
        records: dict[str, Any] = {}
        singles: Arrays = {}
        config: dict[str, Any] = {}
        metrics: dict[str, Any] = {}
        for name, value in (vars(self) | changes).items():
            if isinstance(value, dict):
                records[name] = value and to_record(value)
            elif isinstance(value, np.ndarray):
                singles[name] = value
            elif isinstance(self, Reply) and type(value) in (int, float):
                metrics[name.replace("_", "-")] = value
            elif value is not None:
                config[name.replace("_", "-")] = list(value) if isinstance(value, tuple) else value
        records[_SINGLE_ARRAYS] = singles and to_record(singles)
        records["config"] = config and ConfigRecord(config)
        records["metrics"] = metrics and MetricRecord(metrics)
        return RecordDict({name: record for name, record in records.items() if record})

    @classmethod
    def read(cls, content: RecordDict) -> Self:
        """The inverse of `content`. Arrays must be numeric and finite."""
        return cls.of_fields(fields_of(content))

    @classmethod
    def of_fields(cls, values: dict[str, Any]) -> Self:
        """The payload with these values, which may come from the wire."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            fields = sorted({str(problem["loc"][0]) for problem in error.errors() if problem["loc"]})
            raise PayloadError(f"missing or wrong in {cls.__name__}: {', '.join(fields)}") from None


def fields_of(content: RecordDict) -> dict[str, Any]:
    """The values that `Payload.content` laid out, by their fields' names."""
    values: dict[str, Any] = {}
    for name, record in content.items():
        if name in ("config", "metrics"):
            values |= {key.replace("-", "_"): value for key, value in record.items()}
        elif isinstance(record, ArrayRecord):
            arrays = from_record(record)
            values |= arrays if name == _SINGLE_ARRAYS else {name: arrays}
    return values


class Reply(Payload):
    """What a site sends."""


R = TypeVar("R", bound=Reply)


class Request(Payload, Generic[R]):
    """What the coordinator sends.

    Attributes:
        message_type: Flower's `category` or `category.action`.
        reply: The type of the answer.
    """

    message_type: ClassVar[str]
    reply: ClassVar[type[Reply]]

    def check(self, reply: R) -> None:
        """Raise `PayloadError` if a well-typed reply does not fit this request."""

    def check_size(self, reply: R, records: int) -> None:
        """Raise `PayloadError` if a site with this many records cannot honestly have given this reply."""

    def reply_content(self, reply: Reply) -> RecordDict:
        """How a reply to this request travels. `answer` is the inverse."""
        return reply.content()

    def answer(self, content: RecordDict) -> R:
        """Read a reply to this request, and check it."""
        reply = cast(R, self.reply.read(content))
        self.check(reply)
        return reply


Shapes = dict[str, tuple[int, ...]]


class ForgottenError(RefusalError):
    """A request builds on the last one, which a site lacks. That is no fault: it is to be asked in full."""

    reason = "it needs that request in full"


class Summable(Request[R]):
    """A request whose replies matter only as a sum, which can therefore be a secure one.

    Attributes:
        resolution: The coarsest step to which a secure sum may round; 1 for counts.
    """

    resolution: ClassVar[float]

    @abstractmethod
    def shapes(self) -> Shapes:
        """The name and shape of each array of a summand."""

    @abstractmethod
    def summand(self, reply: R) -> Arrays:
        """One site's part of the sum."""

    @abstractmethod
    def bound(self, largest: int) -> float:
        """The largest magnitude in the summand of a site with up to `largest` records."""

    def wraps_at(self) -> int | None:
        """If the summand is signed integers whose sum is meant to wrap around, their number of bits."""
        return None

    def builds_on_last(self) -> bool:
        """Whether `summand` may raise `ForgottenError`."""
        return False

    def check_size(self, reply: R, records: int) -> None:
        bound = self.bound(records)
        for part in self.summand(reply).values():
            if part.size and not -bound <= part.min() <= part.max() <= bound:
                raise PayloadError("it holds a number far too large for the site's size")


def expect_shape(name: str, array: np.ndarray, shape: tuple[int, ...]) -> None:
    """Raise `PayloadError` unless `array` has this shape."""
    if array.shape != shape:
        raise PayloadError(f"{name} has shape {array.shape}, not {shape}")


def expect_counts(name: str, array: np.ndarray, shape: tuple[int, ...]) -> None:
    """Raise `PayloadError` unless `array` has this shape and nothing below zero."""
    expect_shape(name, array, shape)
    if (array < 0).any():
        raise PayloadError(f"{name} has a negative count")


def expect_examples(count: float, records: int) -> None:
    """Raise `PayloadError` if a reply claims to come from more records than its site has."""
    if count > records:
        raise PayloadError("it claims more records than the site has")
