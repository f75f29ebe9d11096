"""The messages of distributed trees. Sites send only counts."""

import math
from typing import Literal

import numpy as np

from ..common.errors import PayloadError
from ..common.files import Arrays
from .masking import digest_of
from .payloads import ForgottenError, Reply, Shapes, Summable, expect_counts

# The fewest people whose mean activity is asked for or sent.
SMALLEST_GROUP = 3
_BYTE = 256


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
        after: The `digest` of the last level's request. `forest` then has only `open` and `sizes`, and the
            `feature` and `cut` of the nodes that were open then. A site that lacks it sends no counts.
        bits: The width of a secure sum's elements. The counts of small nodes then take one byte of an element
            each. That is linear, so the sum tells no more than that of the counts themselves.
    """

    message_type = "train.splits"

    forest: Arrays
    level: int
    after: bytes | None = None
    bits: Literal[16, 32, 64] | None = None

    def digest(self) -> bytes:
        """A hash that stands for the whole trees, since it covers `after`."""
        return digest_of([self.after and self.after.hex(), self.level, self.forest])

    def builds_on_last(self) -> bool:
        return self.after is not None

    def wraps_at(self) -> int | None:
        return self.bits

    def _is_forgotten(self, reply: Counts) -> bool:
        return self.builds_on_last() and not reply.counts.size

    def check(self, reply: Counts) -> None:
        if not self._is_forgotten(reply):
            super().check(reply)

    def check_size(self, reply: Counts, records: int) -> None:
        if reply.counts.max(initial=0) > records:
            raise PayloadError("it holds a number far too large for the site's size")

    def shapes(self) -> Shapes:
        if not self.bits:
            return super().shapes()
        small, cells = int(self._small().sum()), math.prod(self.shape[1:])
        return {
            "large": (self.shape[0] - small, *self.shape[1:]),
            "totals": (small, self.shape[1]),
            "small": (math.ceil(small * cells * 8 / self.bits),),
        }

    def summand(self, reply: Counts) -> Arrays:
        if self._is_forgotten(reply):
            raise ForgottenError(ForgottenError.reason)
        if not self.bits:
            return super().summand(reply)
        counts, small = reply.counts.astype(f"<i{self.bits // 8}", copy=False), self._small()
        (length,), few = self.shapes()["small"], counts.compress(small, axis=0)
        totals, flat = few[:, :, -1].copy(), few.ravel()
        for lane in range(1, self.bits // 8):
            part = flat[lane * length : (lane + 1) * length]
            flat[: len(part)] += part << 8 * lane
        return {"large": counts.compress(~small, axis=0), "totals": totals, "small": flat[:length]}

    def counts(self, sums: Arrays) -> np.ndarray | None:
        """The counts in a sum of summands; None if a small node has turned out too large for its bytes."""
        if not self.bits:
            return sums["counts"]
        if (sums["totals"] >= _BYTE).any():
            return None
        counts, small = np.empty(self.shape, np.int64), self._small()
        flat = np.concatenate([sums["small"] >> shift & _BYTE - 1 for shift in range(0, self.bits, 8)])
        shape = len(sums["totals"]), *self.shape[1:]
        counts[small], counts[~small] = flat[: math.prod(shape)].reshape(shape), sums["large"]
        return counts

    def _small(self) -> np.ndarray:
        return self.forest["sizes"] < _BYTE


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
