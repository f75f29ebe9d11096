"""NumPy arrays to and from Flower's `ArrayRecord`.

The bytes are the `.npy` form that Flower itself uses. Headers are cached, because writing and parsing
them takes longer than a small site's whole training step.
"""

import io
import math
from functools import lru_cache
from typing import TypeVar

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord, RecordDict
from numpy.lib import format as npy

from ..common.errors import PayloadError
from ..common.files import Arrays

_STYPE = "numpy.ndarray"

R = TypeVar("R", ArrayRecord, ConfigRecord, MetricRecord)


def records_of(content: RecordDict, kind: type[R]) -> dict[str, R]:
    """A message's records of one kind.

    Flower's own views, such as `array_records`, refer to themselves. They would keep each whole message in
    memory until the garbage collector next runs, which may be hundreds of rounds later.
    """
    return {name: record for name, record in content.items() if isinstance(record, kind)}


def to_record(arrays: Arrays) -> ArrayRecord:
    """Wrap numeric arrays for Flower."""
    # Given a mapping, the constructor would build every array again.
    record = ArrayRecord()
    for name, value in arrays.items():
        record[name] = _wrap(np.asarray(value))
    return record


def from_record(record: ArrayRecord) -> Arrays:
    """Unwrap arrays that may come from the wire. They are read-only, and hold only finite numbers."""
    try:
        arrays = {name: _unwrap(value.data) for name, value in record.items()}
    except Exception as error:
        raise PayloadError("an array cannot be decoded") from error
    if not all(value.dtype.kind in "biuf" and np.isfinite(value).all() for value in arrays.values()):
        raise PayloadError("an array holds something other than finite numbers")
    return arrays


def _wrap(array: np.ndarray) -> Array:
    name, header = _header(array.dtype, array.shape)
    return Array(name, array.shape, _STYPE, b"".join((header, np.ascontiguousarray(array).data)))


def _unwrap(data: bytes) -> np.ndarray:
    start = 10 + int.from_bytes(data[8:10], "little")
    shape, by_column, dtype = _parse_header(data[:start])
    return np.frombuffer(data, dtype, offset=start).reshape(shape, order="F" if by_column else "C")


@lru_cache(maxsize=256)
def _header(dtype: np.dtype, shape: tuple[int, ...]) -> tuple[str, bytes]:
    stream = io.BytesIO()
    npy.write_array_header_1_0(stream, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    return str(dtype), stream.getvalue()


@lru_cache(maxsize=256)
def _parse_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    stream = io.BytesIO(header)
    if npy.read_magic(stream) != (1, 0):
        raise ValueError("not version 1.0 of the format")
    return npy.read_array_header_1_0(stream)


class Flattening:
    """Lays the arrays of a plain Flower app's model end to end as one vector, and back."""

    def __init__(self, record: ArrayRecord) -> None:
        arrays = {name: own.numpy() for name, own in record.items()}
        if not arrays:
            raise ValueError("The model has no arrays. Give `start` the model's first weights.")
        self._shapes = {name: own.shape for name, own in arrays.items()}
        # A mean of whole numbers is not whole, so those come back as floats, as from Flower's FedAvg.
        self._types = [own.dtype if own.dtype.kind == "f" else np.dtype(float) for own in arrays.values()]
        self.is_weight = np.concatenate(
            [np.full(own.size, not name.endswith("num_batches_tracked")) for name, own in arrays.items()]
        )

    def vector(self, record: ArrayRecord) -> np.ndarray:
        """The arrays by name or, if they are named otherwise, in their order."""
        names = self._shapes if self._shapes.keys() == record.keys() else record
        arrays = [record[name].numpy() for name in names]
        if [own.shape for own in arrays] != list(self._shapes.values()):
            raise PayloadError("its arrays do not have the model's shapes")
        if not np.isfinite(vector := np.concatenate([own.ravel() for own in arrays], dtype=float)).all():
            raise PayloadError("an array holds something other than finite numbers")
        return vector

    def record(self, vector: np.ndarray) -> ArrayRecord:
        """The inverse of `vector`."""
        parts = np.split(vector, np.cumsum([math.prod(shape) for shape in self._shapes.values()])[:-1])
        layout = zip(self._shapes.items(), self._types, parts, strict=True)
        return to_record({name: part.reshape(shape).astype(kind) for (name, shape), kind, part in layout})
