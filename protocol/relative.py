"""The messages of the person-relative ECG method. Sites send only histograms and sums."""

import numpy as np

from ..common.files import Arrays
from .forest import CountRequest
from .payloads import Reply, Shapes, Summable, expect_counts, expect_shape

# The statistics that a site releases under differential privacy.
SIGN_COUNTS, SUM_COUNTS = "signs", "sums of signs"
_LARGEST_TERM = 16


class CountSigns(CountRequest):
    """Each sign's histogram or, given their `signs` medians and spreads, that of their scaled sum."""

    message_type = "query.signs"

    signs: np.ndarray | None = None


class NamingTerms(Reply):
    """Sums over a site's flagged, labelled beats: how many are of each kind, and Newton's terms."""

    kinds: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray


class SumNaming(Summable[NamingTerms]):
    """Work out one step of the regression that names flagged beats, from its present `weights`."""

    message_type = "train.naming"
    reply = NamingTerms
    resolution = 2.0**-30

    model: Arrays
    weights: np.ndarray

    def check(self, reply: NamingTerms) -> None:
        expect_counts("the counts of kinds", reply.kinds, self.shapes()["kinds"])
        for name in ("gradient", "hessian"):
            expect_shape(f"the {name}", getattr(reply, name), self.shapes()[name])

    def shapes(self) -> Shapes:
        size = self.weights.size
        return {"kinds": self.weights.shape[:1], "gradient": (size,), "hessian": (size, size)}

    def summand(self, reply: NamingTerms) -> Arrays:
        return dict(vars(reply))

    def bound(self, largest: int) -> float:
        return _LARGEST_TERM * max(largest, 1)
