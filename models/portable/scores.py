"""Each kind of model, from (n, features) float64 values to (n, classes) float64 scores."""

from typing import TYPE_CHECKING

import numpy as np

from ...common.files import Arrays
from ..logistic.model import Logistic
from ..scaling import MOST_DEVIATIONS, Scaling
from .graph import DOUBLE, FLOAT, Graph
from .rows import cut_to, scaled, signed_log

if TYPE_CHECKING:
    from torch import nn


def regression_scores(graph: Graph, values: str, model: Logistic) -> str:
    """As `Logistic.scores`."""
    values = signed_log(graph, values) if model.log else values
    if model.limits is not None:
        values = cut_to(graph, values, *model.limits)
    rows = scaled(graph, values, model.centre, model.factor)
    if model.unit_length:
        lengths = graph("Sqrt", graph("ReduceSum", graph("Mul", rows, rows), np.array([1])))
        rows = graph("Div", rows, graph("Where", graph("Greater", lengths, 0.0), lengths, 1.0))
    weights = np.pad(model.weights, ((0, 0), (1, 0)))
    return graph("Softmax", graph("Add", graph("MatMul", rows, weights[1:]), weights[0]), axis=1)


def network_scores(graph: Graph, values: str, layers: "nn.Module", scaling: Scaling, *, log: bool) -> str:
    """As a `Classifier` with these layers, after its scaling."""
    rows = scaled(graph, signed_log(graph, values) if log else values, scaling.mean, scaling.factor)
    rows = graph("Cast", cut_to(graph, rows, -MOST_DEVIATIONS, MOST_DEVIATIONS), to=FLOAT)
    return graph("Softmax", graph("Cast", _layers(graph, rows, layers, len(scaling.mean)), to=DOUBLE), axis=1)


def _layers(graph: Graph, x: str, layers: "nn.Module", features: int) -> str:
    """Every layer with weights but the last is followed by a ReLU."""
    from torch import nn

    weighted = [layer for layer in layers.modules() if isinstance(layer, nn.Linear | nn.Conv2d)]
    if side := getattr(layers, "side", 0):
        padded = graph("Pad", x, np.array([0, 0, 0, side**2 - features]))
        x = graph("Reshape", padded, np.array([-1, 1, side, side]))
    for layer in weighted:
        weight, bias = (own.detach().numpy() for own in layer.parameters())
        if isinstance(layer, nn.Conv2d):
            x = graph("Conv", x, weight, bias, pads=[*layer.padding] * 2)
        else:
            x = graph("Gemm", graph("Flatten", x), weight, bias, transB=1)
        if layer is not weighted[-1]:
            x = graph("Relu", x)
    return x


def forest_scores(graph: Graph, values: str, model: Arrays) -> str:
    """As `forest.class_scores`: all trees go down a level at a time, and a leaf leads to itself.

    ONNX's own tree operators answer in float32, which could turn a close vote.
    """
    inner, trees = model["feature"] >= 0, int(model["trees"])
    feature = np.where(inner, model["feature"], 0).astype(np.int32)
    left = np.where(inner, model["left"], np.arange(len(inner))).astype(np.int32)
    thresholds = np.where(inner, model["cuts"][feature, model["cut"]], 0).astype(np.float64)
    shares = (model["shares"] * ~inner[:, None]).astype(np.float64)
    tables = [graph("Identity", own) for own in (feature, thresholds, left, left + inner)]

    shape = graph("Concat", graph("Shape", values, end=1), np.array([trees]), axis=0)
    level = np.arange(trees, dtype=np.int32)
    nodes = graph("Expand", level, shape)
    while len(level := level[inner[level]]):
        level = np.concatenate([left[level], left[level] + 1])
        column, threshold, low, high = (graph("Gather", table, nodes) for table in tables)
        goes_left = graph("LessOrEqual", graph("GatherElements", values, column, axis=1), threshold)
        nodes = graph("Where", goes_left, low, high)
    total = graph("ReduceSum", graph("Gather", shares, nodes), np.array([1]), keepdims=0)
    return graph("Div", total, float(trees))
