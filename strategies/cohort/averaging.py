"""The weighted mean of the sites' updates, added up as they come or by a secure sum."""

import math
from collections.abc import Callable

import numpy as np

from ...protocol.general import Train, Update
from .cohort import Cohort
from .sums import total

# Weights are summed in slices of this many, which stay in the processor's cache.
_SLICE = 2**15


class RunningMean:
    """Adds each update as it comes, so that memory does not grow with the sites.

    Terms are rounded to a grid on which double precision adds exactly, for weights up to 128. The
    mean is therefore the same in whatever order the sites answer.

    Args:
        most: The largest sum that the sites' says can have.
    """

    def __init__(self, request: Train, *, most: int) -> None:
        self._request, self._scale = request, 2.0 ** (46 - most.bit_length())
        self._sum, self._says, self._losses = np.zeros(request.weights.shape), list[float](), list[float]()

    def add(self, update: Update) -> None:
        """Count one site's update."""
        self._says.append(say := self._request.say(update))
        self._losses.append(say * (update.loss or 0.0))
        for start in range(0, len(self._sum), _SLICE):
            terms = np.multiply(update.weights[start : start + _SLICE], say * self._scale, dtype=np.float64)
            self._sum[start : start + _SLICE] += np.rint(terms, out=terms)

    def finish(self) -> Update | None:
        """The mean, as if it were one site's update; None if there was none to add."""
        if not self._says:
            return None
        self._sum /= self._scale * math.fsum(self._says)
        return Update(weights=self._sum, num_examples=1, loss=math.fsum(self._losses) / math.fsum(self._says))


def mean_update(cohort: Cohort, request: Train, check: Callable[[Update], None]) -> Update | None:
    """Have the cohort train. `check` sees each update that is not masked, and may raise `PayloadError`."""
    if cohort.job.masked:
        if not (sums := total(cohort, request)):
            return None
        say = sums["say"]
        return Update(weights=sums["weights"] / say, num_examples=1, loss=float(sums["loss"] / say))
    records = sum(max(cohort.sizes.get(site, 1), 1) for site in cohort.members.values())
    mean = RunningMean(request, most=len(cohort) if request.equal else records)

    def add(update: Update) -> None:
        check(update)
        mean.add(update)

    cohort.fold(request, add)
    return mean.finish()


def loss_figures(loss: float | None, name: str = "training_loss") -> dict[str, float]:
    """A point for the learning curve, if there is one."""
    return {} if loss is None else {name: loss}
