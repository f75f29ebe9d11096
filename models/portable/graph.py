"""An ONNX graph, written one operator at a time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from ...common.version import VERSION

# Those of ONNX 1.12, so that runtimes from 2022 onwards open the file.
OPSET, _IR_VERSION = 17, 8
FLOAT, DOUBLE, TEXT = onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE, onnx.TensorProto.STRING
_ROWS = "rows"


class Graph:
    """A value is known by its name. An array or a number that stands in its place becomes a constant."""

    def __init__(self) -> None:
        self._graph = helper.make_graph([], "vitalfed", [], [])

    def __call__(self, operator: str, *inputs: str | np.ndarray | float, **attributes: Any) -> str:
        """Add an operator, and return its result."""
        names = [own if isinstance(own, str) else self._constant(np.asarray(own)) for own in inputs]
        result = f"{operator.lower()}_{len(self._graph.node)}"
        self._graph.node.append(helper.make_node(operator, names, [result], **attributes))
        return result

    def _constant(self, values: np.ndarray) -> str:
        name = f"constant_{len(self._graph.initializer)}"
        self._graph.initializer.append(numpy_helper.from_array(values, name))
        return name

    def input(self, name: str, width: int, meaning: str) -> str:
        """Declare (rows, width) float32 values."""
        self._graph.input.append(helper.make_tensor_value_info(name, FLOAT, [_ROWS, width], meaning))
        return name

    def output(self, name: str, value: str, meaning: str, kind: int, shape: Sequence[int] = ()) -> None:
        """Give out a value that has this `shape` for each row, as `FLOAT` or `TEXT`."""
        node = helper.make_node("Identity", [value if kind == TEXT else self("Cast", value, to=kind)], [name])
        self._graph.node.append(node)
        self._graph.output.append(helper.make_tensor_value_info(name, kind, [_ROWS, *shape], meaning))

    def file(self, description: str, metadata: Mapping[str, str]) -> bytes:
        """The content of an `.onnx` file."""
        model = helper.make_model(
            self._graph,
            opset_imports=[helper.make_opsetid("", OPSET)],
            ir_version=_IR_VERSION,
            producer_name="vitalfed",
            producer_version=VERSION,
            doc_string=description,
        )
        helper.set_model_props(model, dict(metadata))
        onnx.checker.check_model(model, full_check=True)
        return bytes(model.SerializeToString())
