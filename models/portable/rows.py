"""What happens to a row before a model sees it. Each step takes and gives (n, features) float64."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from .graph import DOUBLE, Graph


def measured(graph: Graph, features: str, codes: Sequence[Sequence[float]]) -> str:
    """The float32 input, with NaN for an infinite value and for each feature's `codes` for no value."""
    absent = graph("IsInf", features)
    for row in zip_longest(*codes, fillvalue=np.nan):
        absent = graph("Or", absent, graph("Equal", features, np.array(row, np.float32)))
    return graph("Where", absent, np.nan, graph("Cast", features, to=DOUBLE))


def within(graph: Graph, values: str, ranges: np.ndarray, *, slack: float) -> str:
    """NaN for a value that lies outside its feature's (features, 2) range by more than a share of itself."""
    room = graph("Mul", graph("Abs", values), slack)
    below = graph("Less", graph("Add", values, room), ranges[:, 0])
    above = graph("Greater", graph("Sub", values, room), ranges[:, 1])
    return graph("Where", graph("Or", below, above), np.nan, values)


def signed_log(graph: Graph, values: str) -> str:
    """sign(x) log(1 + |x|). ONNX has no log1p; Kahan's quotient keeps the digits of small values."""
    above_one = graph("Add", graph("Abs", values), 1.0)
    quotient = graph("Div", graph("Log", above_one), graph("Sub", above_one, 1.0))
    return graph("Where", graph("Greater", above_one, 1.0), graph("Mul", values, quotient), values)


def scaled(graph: Graph, values: str, centre: np.ndarray, factor: np.ndarray) -> str:
    """(values - centre) * factor, and 0 for a missing value."""
    result = graph("Mul", graph("Sub", values, centre.astype(np.float64)), factor.astype(np.float64))
    return graph("Where", graph("IsNaN", result), 0.0, result)


def cut_to(graph: Graph, values: str, low: np.ndarray | float, high: np.ndarray | float) -> str:
    """Values beyond a limit become the limit. NaN stays, which `Clip` does not promise."""
    raised = graph("Where", graph("Less", values, low), low, values)
    return graph("Where", graph("Greater", raised, high), high, raised)
