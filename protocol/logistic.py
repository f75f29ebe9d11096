"""The message of logistic regression without differential privacy. Under it, sites answer `Measure`."""

import numpy as np

from ..common.files import Arrays
from .payloads import Reply, Shapes, Summable, expect_counts, expect_examples, expect_shape


class Terms(Reply):
    """Sums over a site's labelled training records, for k weights in the order of `weights.ravel()`.

    Attributes:
        counts: The records, the people, and 1 if the site has records of every class.
        withheld: (features,) 1 for each of which the site has values, but too few to use.
        loss: (1,) the negative log likelihood.
        gradient: (k,) with the (k, k) `hessian`, its derivatives.
        spread: (k, k) the sum of the outer products of each person's gradient; empty unless asked for.
        intercept: (classes - 1,) the site's own; empty unless asked for.
    """

    counts: np.ndarray
    withheld: np.ndarray
    loss: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    spread: np.ndarray
    intercept: np.ndarray


class SumTerms(Summable[Terms]):
    """Work out the terms of one Newton step from a model.

    Attributes:
        class_weights: (classes,) what a record of each class weighs.
        robust: Send `spread`.
        tell_intercept: With `site_intercepts`, send the site's own, and the terms at that intercept.
    """

    message_type = "train.logistic"
    reply = Terms
    resolution = 2.0**-80

    model: Arrays
    class_weights: np.ndarray
    size: int
    robust: bool = False
    tell_intercept: bool = False

    def check(self, reply: Terms) -> None:
        expect_counts("the counts", reply.counts, (3,))
        for name, shape in self.shapes().items():
            expect_shape(f"the {name}", getattr(reply, name), shape)

    def check_size(self, reply: Terms, records: int) -> None:
        expect_examples(reply.counts.max(), records)
        super().check_size(reply, records)

    def shapes(self) -> Shapes:
        return {
            "counts": (3,),
            "withheld": (self.size // (len(self.class_weights) - 1) - 1,),
            "loss": (1,),
            "gradient": (self.size,),
            "hessian": (self.size, self.size),
            "spread": (self.size * self.robust,) * 2,
            "intercept": ((len(self.class_weights) - 1) * self.tell_intercept,),
        }

    def summand(self, reply: Terms) -> Arrays:
        return dict(vars(reply))

    def bound(self, largest: int) -> float:
        """Values are not cut off, so one may lie as many deviations out as the root of all records."""
        return 1e15 * max(largest, 1) ** 2
