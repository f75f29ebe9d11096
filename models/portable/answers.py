"""From each class's score to the columns of `predict`."""

from collections.abc import Sequence

import numpy as np

from .graph import Graph


def predicted_class(graph: Graph, scores: str, classes: Sequence[str]) -> str:
    """(n,) the name of the class with the highest score; of equal ones, the first."""
    names = np.array([name.encode(errors="replace") for name in classes], object)
    return graph("Gather", names, graph("ArgMax", scores, axis=1, keepdims=0))


def shown_score(graph: Graph, scores: str, classes: int) -> str:
    """(n,) the second of two classes' score; with more, the highest."""
    if classes == 2:
        return graph("Gather", scores, np.array(1), axis=1)
    return graph("ReduceMax", scores, axes=[1], keepdims=0)
