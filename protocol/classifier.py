"""The messages of a classifier, beyond training itself."""

import numpy as np

from ..common.files import Arrays
from .general import Train
from .payloads import Reply, Request, Shapes, Summable, expect_counts, expect_examples, expect_shape


class Sums(Reply):
    """What scaling and class weights are made from.

    Attributes:
        moments: (3, features): the count, the sum and the sum of squares of each feature's values.
            All three are 0 for a feature with fewer than `min_count` values.
        labels: (classes,) counts of training records.
    """

    moments: np.ndarray
    labels: np.ndarray


class Summarise(Summable[Sums]):
    """Sum up the records that are not held out for the test."""

    message_type = "query.sums"
    reply = Sums
    resolution = 2.0**-100

    features: int
    classes: int

    def check(self, reply: Sums) -> None:
        expect_shape("moments", reply.moments, (3, self.features))
        expect_counts("the feature counts", reply.moments[0], (self.features,))
        expect_counts("labels", reply.labels, (self.classes,))

    def check_size(self, reply: Sums, records: int) -> None:
        expect_examples(max(reply.moments[0].max(), reply.labels.sum()), records)
        super().check_size(reply, records)

    def shapes(self) -> Shapes:
        return {"moments": (3, self.features), "labels": (self.classes,)}

    def summand(self, reply: Sums) -> Arrays:
        return {"moments": reply.moments, "labels": reply.labels}

    def bound(self, largest: int) -> float:
        """Features come in any unit, so this allows for squares of values up to 10 ** 15."""
        return 1e30 * largest


class Probe(Train):
    """Train for `probe_epochs`. The update is looked at, not averaged."""

    message_type = "train.probe"


class Gain(Reply):
    """How much lower the validation loss is with a cluster's model than with the global one.

    Attributes:
        count: Labelled validation records.
        total: The sum of the difference over them.
        squares: The sum of its square.
        noise: The deviation of the noise in each of these, under differential privacy.
    """

    count: float
    total: float
    squares: float
    noise: float = 0.0


class Compare(Request[Gain]):
    """Compare the global weights with a cluster's on the site's validation records."""

    message_type = "evaluate.compare"
    reply = Gain

    weights: np.ndarray
    cluster: np.ndarray
    constants: Arrays
