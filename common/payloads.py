"""Typed message contents, checked on arrival.

A payload's fields are laid out as Flower's own strategies expect them: a mapping of arrays is an
`ArrayRecord` under the field's name, a reply's numbers are the `MetricRecord` "metrics", and the
other plain values are the `ConfigRecord` "config", with hyphens for underscores.
"""

from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict
from pydantic import BaseModel, ConfigDict, ValidationError

from .files import Arrays

_SINGLE_ARRAYS = "values"


class PayloadError(Exception):
    """A message does not hold what its type promises. The text quotes none of the message's values."""


class Payload(BaseModel):
    """The content of one message."""

    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True, allow_inf_nan=False)

    def content(self) -> RecordDict:
        """Lay the fields out as Flower records. One that is None is left out."""
        content, singles = RecordDict(), {}
        config, metrics = ConfigRecord(), MetricRecord()
        for name, value in self:
            if isinstance(value, dict):
                content[name] = to_record(value)
            elif isinstance(value, np.ndarray):
                singles[name] = value
            elif isinstance(self, Reply) and type(value) in (int, float):
                metrics[name.replace("_", "-")] = value
            elif value is not None:
                config[name.replace("_", "-")] = list(value) if isinstance(value, tuple) else value
        content.update({_SINGLE_ARRAYS: to_record(singles), "config": config, "metrics": metrics})
        return RecordDict({name: record for name, record in content.items() if len(record)})

    @classmethod
    def read(cls, content: RecordDict) -> Self:
        """The inverse of `content`. Arrays must be numeric and finite."""
        values: dict[str, Any] = {}
        for name, record in content.items():
            if name in ("config", "metrics"):
                values |= {key.replace("-", "_"): value for key, value in record.items()}
            elif isinstance(record, ArrayRecord):
                arrays = from_record(record)
                values |= arrays if name == _SINGLE_ARRAYS else {name: arrays}
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            fields = sorted({str(problem["loc"][0]) for problem in error.errors() if problem["loc"]})
            raise PayloadError(f"missing or wrong in {cls.__name__}: {', '.join(fields)}") from None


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


def expect_shape(name: str, array: np.ndarray, shape: tuple[int, ...]) -> None:
    """Raise `PayloadError` unless `array` has this shape."""
    if array.shape != shape:
        raise PayloadError(f"{name} has shape {array.shape}, not {shape}")


def expect_counts(name: str, array: np.ndarray, shape: tuple[int, ...]) -> None:
    """Raise `PayloadError` unless `array` has this shape and nothing below zero."""
    expect_shape(name, array, shape)
    if (array < 0).any():
        raise PayloadError(f"{name} has a negative count")


def to_record(arrays: Arrays) -> ArrayRecord:
    """Wrap arrays for Flower."""
    return ArrayRecord({name: Array(np.asarray(value)) for name, value in arrays.items()})


def from_record(record: ArrayRecord) -> Arrays:
    """Unwrap arrays that may come from the wire."""
    try:
        arrays = {name: value.numpy() for name, value in record.items()}
        usable = all(value.dtype.kind in "biuf" and np.isfinite(value).all() for value in arrays.values())
    except Exception as error:
        raise PayloadError("an array cannot be decoded") from error
    if not usable:
        raise PayloadError("an array holds something other than finite numbers")
    return arrays
