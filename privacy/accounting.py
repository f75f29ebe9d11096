"""What a series of Gaussian releases costs, by Opacus's Renyi accountant.

The guarantee is (epsilon, delta) differential privacy under adding or removing one unit: a record,
or a person with all their records.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable
from functools import cache, lru_cache
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import ModuleType

from pydantic import BaseModel, ConfigDict, Field

from ..protocol.run_settings import Unit

# Opacus's default orders, and larger ones for small epsilons.
_ORDERS = [1 + tenths / 10 for tenths in range(1, 100)] + [*range(12, 64), 128, 256, 512, 1024]
_NOISE_RANGE = (0.05, 1e5)


class Charge(BaseModel):
    """`steps` sums, each over a Poisson sample of the units, with noise `noise` times the clipping bound.

    Attributes:
        delta: For each step, the chance of an outcome that the noise does not cover.
    """

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    unit: Unit
    noise: float = Field(gt=0)
    sample_rate: float = Field(default=1.0, gt=0, le=1)
    steps: int = Field(default=1, ge=1)
    delta: float | None = Field(default=None, gt=0, lt=1)


def epsilon_of(charges: Iterable[Charge], *, delta: float, unit: Unit) -> float:
    """The epsilon that all the charges together cost one `unit`.

    A release that protects records bounds nothing for a person, so that is infinite. One that
    protects people is counted for a record at twice the sensitivity and with no credit for sampling,
    since removing a record can turn its person's contribution around. The charges' own deltas come off
    `delta`, as in approximate Renyi privacy (Papernot and Steinke 2022).
    """
    terms = []
    for charge in charges:
        delta -= charge.steps * (charge.delta or 0)
        if charge.unit == unit:
            terms.append((charge.steps, charge.noise, charge.sample_rate))
        elif unit == "record":
            terms.append((charge.steps, charge.noise / 2, 1.0))
        else:
            return math.inf
    if delta <= 0:
        return math.inf

    @cache
    def at(place: int) -> float:
        order = _ORDERS[place]
        renyi = sum(steps * _renyi(noise, rate, order) for steps, noise, rate in terms)
        # The conversion of Balle et al. 2020, theorem 21, which Opacus uses too.
        return renyi - math.log(delta * order) / (order - 1) + math.log((order - 1) / order)

    # Every order gives a true bound, and the bounds fall and then rise, so a few orders find the best.
    best = bisect_left(range(len(_ORDERS) - 1), True, key=lambda place: at(place) < at(place + 1))
    if not terms:
        return 0.0
    # NaN would pass every comparison with a budget.
    return math.inf if math.isnan(at(best)) else max(at(best), 0.0)


@lru_cache(maxsize=64)
def calibrate(
    *,
    epsilon: float,
    delta: float,
    shares: tuple[float, ...],
    sample_rate: float,
    steps: int,
    spent: tuple[Charge, ...] = (),
) -> tuple[tuple[float, ...], float]:
    """The noise for each of a run's statistics, and for training, that spends no more than `epsilon`.

    Args:
        shares: Each statistic's share of the run's Renyi budget. Training gets the rest.
        spent: What the run has released beforehand, for the same unit. The shares are of what it leaves.

    Raises:
        ValueError: No amount of noise is enough.
    """
    before = [charge.model_copy(update={"unit": "record"}) for charge in spent]

    def fits(charges: list[Charge]) -> bool:
        return epsilon_of([*before, *charges], delta=delta, unit="record") <= epsilon

    whole = _least(lambda noise: fits([Charge(unit="record", noise=noise)]))
    sides = [Charge(unit="record", noise=whole / share**0.5) for share in shares]
    training = _least(
        lambda noise: fits([*sides, Charge(unit="record", noise=noise, sample_rate=sample_rate, steps=steps)])
    )
    return tuple(side.noise for side in sides), training


def noise_for_share(share: float, *, epsilon: float, delta: float) -> float:
    """The noise of one sum that takes `share` of the Renyi budget. It raises as `calibrate` does."""
    whole = _least(
        lambda noise: epsilon_of([Charge(unit="record", noise=noise)], delta=delta, unit="record") <= epsilon
    )
    return whole / math.sqrt(share)


def _least(enough: Callable[[float], bool]) -> float:
    """The least noise that is enough, to a fifth of a percent."""
    low, high = _NOISE_RANGE
    if not enough(high):
        raise ValueError("epsilon is too small for this delta")
    while high > 1.002 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


@lru_cache(maxsize=16384)
def _renyi(noise: float, sample_rate: float, order: float) -> float:
    if sample_rate == 1:
        return order / (2 * noise**2)
    return float(_analysis().compute_rdp(q=sample_rate, noise_multiplier=noise, steps=1, orders=[order])[0])


@cache
def _analysis() -> ModuleType:
    """Opacus's `accountants.analysis.rdp` alone. It needs only SciPy, and its package would load torch."""
    package = find_spec("opacus")
    folders = (package and package.submodule_search_locations) or ()
    name = "opacus.accountants.analysis.rdp"
    spec = PathFinder.find_spec(name, [str(Path(own, "accountants", "analysis")) for own in folders])
    if spec is None or spec.loader is None:
        return import_module(name)
    spec.loader.exec_module(module := module_from_spec(spec))
    return module
