"""The messages of distributed trees. Sites send only counts."""

from typing import Literal

import numpy as np

from ..common.files import Arrays
from .payloads import Reply, Shapes, Summable, expect_counts

# The fewest people whose mean activity is asked for or sent.
SMALLEST_GROUP = 3


class Counts(Reply):
    """Numbers of training records."""

    counts: np.ndarray


class CountRequest(Summable[Counts]):
    """A request for one array of counts."""

    reply = Counts
    resolution = 1

    shape: tuple[int, ...]

    def check(self, reply: Counts) -> None:
        expect_counts("the counts", reply.counts, self.shape)

    def shapes(self) -> Shapes:
        return {"counts": self.shape}

    def summand(self, reply: Counts) -> Arrays:
        return {"counts": reply.counts}

    def bound(self, largest: int) -> float:
        return largest


class CountValues(CountRequest):
    """Each feature's histogram, on bins that end at its (features, n) rising edges."""

    message_type = "query.values"

    edges: np.ndarray


class CountSplits(CountRequest):
    """By open node, class and candidate split: the records that would go left, and last, all of them.

    Attributes:
        forest: The cuts, and the structure of the trees so far.
        level: With the run's seed, it decides the candidates.
    """

    message_type = "train.splits"

    forest: Arrays
    level: int


class Hours(Reply):
    """By class: the number of people, and the sums of their (recorded, then augmented) 24 hourly means."""

    people: np.ndarray
    means: np.ndarray


class SumHours(Summable[Hours]):
    """Sum up the training people's daily rhythm. What is not asked for, or is withheld, is zero.

    Attributes:
        ask: The size of each class, the number of people recorded in each hour, or that and the means.
        among: The last sum of `people`, from which one person's device learns each group's size.
    """

    message_type = "query.hours"
    reply = Hours
    resolution = 2.0**-12

    ask: Literal["classes", "hours", "means"] = "means"
    among: np.ndarray | None = None

    def check(self, reply: Hours) -> None:
        for name, shape in self.shapes().items():
            expect_counts(name, getattr(reply, name), shape)

    def shapes(self) -> Shapes:
        return {"people": (2, 2, 24), "means": (2, 2, 24)}

    def summand(self, reply: Hours) -> Arrays:
        return {"people": reply.people, "means": reply.means}

    def bound(self, largest: int) -> float:
        return 1e7 * largest
