"""The one door through which a site's data leaves under differential privacy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy  # its parts load when they are first used

from ..common.errors import BudgetError, RefusalError
from ..protocol.private import SIZES, TEST_COUNTS, TRAINING, NoisySum, check_ranges
from .accounting import Charge, calibrate, epsilon_of, noise_for_share
from .clipping import Piece, clip_and_add
from .ledger import Entry, Ledger, charges_of, sharing_of
from .noise_shares import NoiseShare, Sharing
from .policy import Policy, Terms
from .randomness import SecretRandom

NAMES = "names"
_NAMES_SHARE = 0.1
_NAMES_SHARE_OF_DELTA = 0.001
SENDS_WEIGHTS = (
    "this method sends trained weights, for which a site must add all the noise itself; run with "
    "--set noise=local, or choose a method made of sums, such as model=logistic"
)

_BLOCK = 128
# Given the positions of some records, it makes their dense rows. For rows too wide to hold all at once.
RowMaker = Callable[[np.ndarray], np.ndarray]
Rows: TypeAlias = "np.ndarray | scipy.sparse.sparray | RowMaker"


@dataclass
class _Drawing:
    """A share that is being asked for, and the zeros that the trainer got in its place."""

    sharing: Sharing
    share: NoiseShare | None = None
    blank: np.ndarray | None = None


class Guard:
    """Noises each release of one run and charges it to the ledger before handing it over.

    A run gets each planned statistic once and the planned steps of training, however often it
    asks. Training stops early enough to leave the statistics their part of the site's budget.

    Args:
        run: The run's name in the ledger, the same after a restart.
    """

    def __init__(
        self, ledger: Ledger, policy: Policy, terms: Terms, random: SecretRandom, *, run: str, recipe: str
    ) -> None:
        check_ranges(epsilon=terms.epsilon, delta=terms.delta)
        self.terms = terms
        self.random = random
        self._ledger = ledger
        self._policy = policy
        self._run = run
        self._recipe = recipe
        self._drawing: _Drawing | None = None
        ledger.open()

    @property
    def shares_noise(self) -> bool:
        """Whether the site adds only its share of the noise."""
        return self.terms.colluders is not None

    @property
    def rows_are_people(self) -> bool:
        """Whether the site says that each record of no known person is another person's."""
        return (self._policy.person_column or "").strip().lower() == "row"

    def select_names(self, votes: np.ndarray, *, least: int) -> frozenset[str]:
        """The names whose noisy number of holders passes a threshold. Call it before `plan`.

        It takes a tenth of the run's Renyi budget and a thousandth of its delta, once: a run that asks
        again gets the same names. A name with fewer than `least` holders never passes. The threshold
        lies so far above `least` that the names which one unit lifts to `least` pass, all together,
        with no more than that share of delta.

        With one column, `least` 5 and delta 1e-5, a name has an even chance with about 77, 32 and 16
        holders at epsilon 1, 3 and 8 where people are protected, and 107, 42 and 21 where records are.
        A third more makes it nearly sure. The part above `least` grows as the root of the columns.

        Args:
            votes: (holders, columns) text: the one name that a person, or a record of no known person,
                holds in each column, or "". A row must depend on its own holder alone, and the number
                of columns on nobody.
        """
        from scipy.special import ndtri

        if (earlier := self.selected_names()) is not None:
            return earlier
        terms, votes = self.terms, np.asarray(votes, str)
        if not (columns := votes.shape[1]):
            return frozenset()
        try:
            noise = noise_for_share(_NAMES_SHARE, epsilon=terms.epsilon, delta=terms.delta)
        except ValueError as error:
            raise RefusalError(str(error)) from error
        # The budget is counted at the policy's delta, which a run with a larger one must not use up.
        delta = _NAMES_SHARE_OF_DELTA * min(terms.delta, self._policy.delta)
        charge = Charge(unit=terms.unit, noise=noise, delta=delta)
        self._afford([charge])
        # In holders. A person adds one vote to each column; a record can move its holder's.
        deviation = noise * (columns * (1 if terms.unit == "person" else 2)) ** 0.5
        threshold = max(least, 1) - deviation * ndtri(delta / columns)
        passed: set[str] = set()
        for column in votes.T:
            names, counts = np.unique(column[column != ""], return_counts=True)
            noisy = counts + deviation * self.random.normal(len(names))
            passed.update(names[(counts >= least) & (noisy > threshold)].tolist())
        self._charge(NAMES, charge, names=sorted(passed))
        return frozenset(passed)

    def selected_names(self) -> frozenset[str] | None:
        """What `select_names` has given in this run, or None."""
        return next((frozenset(entry.names or ()) for entry in self._entries(NAMES)), None)

    def plan(self, shares: Mapping[str, float], *, sample_rate: float, steps: int, rounds: int) -> None:
        """Calibrate the noise for the statistics, by their share, and for `rounds` of `steps` each."""
        check_ranges(dp_sample_rate=sample_rate, dp_steps=steps, total_steps=steps * rounds)
        try:
            sides, noise = calibrate(
                epsilon=self.terms.epsilon,
                delta=self.terms.delta,
                shares=tuple(shares.values()),
                sample_rate=sample_rate,
                steps=steps * rounds,
                spent=tuple(charges_of(self._entries(NAMES))),
            )
        except ValueError as error:
            raise RefusalError(str(error)) from error
        unit = self.terms.unit
        self._statistics = {
            name: Charge(unit=unit, noise=side) for name, side in zip(shares, sides, strict=True)
        }
        self.round = Charge(unit=unit, noise=noise, sample_rate=sample_rate, steps=steps)
        self._rounds = rounds

    def noisy_sum(
        self,
        purpose: str,
        rows: Rows,
        units: np.ndarray,
        *,
        bound: float,
        keep: bool = False,
    ) -> tuple[np.ndarray, float]:
        """Average the (n, size) rows of each unit, clip to length `bound`, sum, and add noise.

        Args:
            purpose: A planned statistic, or `TRAINING` for a round that is one step on all units.
            units: (n,) each row's unit.
            keep: Store the result, and give it again free of charge if asked again.

        Returns:
            The noisy sum and the standard deviation of its noise. With shared noise it works only within
            `share`, and returns zeros in place of the sum.
        """
        drawing = self._drawing
        if self.shares_noise and (drawing is None or drawing.share or keep):
            raise RefusalError("with shared noise it releases a statistic only into a secure sum")
        is_round = purpose == TRAINING and self.round.sample_rate == self.round.steps == 1
        if purpose not in self._statistics and not is_round:
            raise RefusalError("that statistic is not in the run's privacy plan")
        check_ranges(bound=bound)
        charge = self.round if is_round else self._statistics[purpose]
        deviation = charge.noise * bound
        if is_round:
            self.check_round()
        elif earlier := self._entries(purpose):
            if earlier[0].released is None:
                raise BudgetError("it has already released that statistic in this run")
            return np.array(earlier[0].released), deviation
        self._afford([charge])
        total = clipped_sum(rows, units, bound)
        if drawing:
            share = NoiseShare.draw(total, drawing.sharing, self.random, noise=charge.noise, bound=bound)
            self._charge(purpose, charge, shared=drawing.sharing)
            drawing.share, drawing.blank = share, np.zeros(len(total))
            return drawing.blank, deviation
        total += deviation * self.random.normal(len(total))
        self._charge(purpose, charge, released=total.tolist() if keep else None)
        return total, deviation

    def share(self, measure: Callable[[], NoisySum], *, sites: int) -> NoiseShare:
        """The one `noisy_sum` that `measure` makes, with only this site's share of the noise.

        Args:
            sites: How many sites, with this one, the caller makes sure are in the sum.
        """
        if (colluders := self.terms.colluders) is None:
            raise RefusalError("this run has no shared noise")
        if sites <= colluders:
            raise RefusalError(f"it assumes {colluders} colluding sites, and can count on only {sites} sites")
        self._drawing = drawing = _Drawing(Sharing(sites=sites, colluders=colluders))
        try:
            total = measure().total
        finally:
            self._drawing = None
        if drawing.share is None or total is not drawing.blank or total.any():
            raise RefusalError("that statistic is not one plain sum, so its noise cannot be shared")
        return drawing.share

    def sharing(self) -> Sharing | None:
        """What this run's shares of the noise have counted on."""
        return sharing_of(entry for entry in self._ledger.current() if entry.run == self._run)

    def check_round(self) -> None:
        """Raise `BudgetError` unless one more round of training can be paid for."""
        if len(self._entries(TRAINING)) >= self._rounds:
            raise BudgetError("it has trained all the rounds that the run's epsilon pays for")
        self._afford([self.round, *(c for name, c in self._statistics.items() if not self._entries(name))])

    def charge_round(self) -> None:
        """Pay for a round of training before it starts."""
        if self.shares_noise:
            raise RefusalError(SENDS_WEIGHTS)
        self.check_round()
        self._charge(TRAINING, self.round)

    def spent(self) -> tuple[float, int]:
        """This run's epsilon so far, and its steps of training."""
        return self._epsilon([]), sum(charge.steps for charge in charges_of(self._entries(TRAINING)))

    def _epsilon(self, further: list[Charge]) -> float:
        own = charges_of(entry for entry in self._ledger.current() if entry.run == self._run)
        return epsilon_of([*own, *further], delta=self.terms.delta, unit=self.terms.unit)

    def _entries(self, purpose: str) -> list[Entry]:
        return [e for e in self._ledger.current() if e.run == self._run and e.purpose == purpose]

    def _afford(self, charges: list[Charge]) -> None:
        policy = self._policy
        if policy.budget is not None:
            everything = [*charges_of(self._ledger.current()), *charges]
            if epsilon_of(everything, delta=policy.delta, unit=policy.unit) > policy.budget:
                raise BudgetError("its privacy budget is spent")
        # The plan sees to this, unless the run began under another plan. The margin is for rounding.
        if self._epsilon(charges) > self.terms.epsilon * (1 + 1e-9):
            raise BudgetError("it has spent all the epsilon that it allows this run")

    def _charge(self, purpose: str, charge: Charge, **kept: Any) -> None:
        self._ledger.add(Entry(run=self._run, recipe=self._recipe, purpose=purpose, charge=charge, **kept))


class ScoringGuard(Guard):
    """The guard of a validation. Whatever a trainer plans, the budget goes on the sizes and the test."""

    def plan(self, shares: Mapping[str, float], *, sample_rate: float, steps: int, rounds: int) -> None:
        planned = {TEST_COUNTS: 0.99} if self.shares_noise else {SIZES: 0.05, TEST_COUNTS: 0.94}
        super().plan(planned, sample_rate=1, steps=1, rounds=1)
        self.round = self._statistics[TEST_COUNTS]

    def check_round(self) -> None:
        self._afford([charge for name, charge in self._statistics.items() if not self._entries(name)])

    def _charge(self, purpose: str, charge: Charge, **kept: Any) -> None:
        if purpose == TRAINING:
            raise RefusalError("it does not train in a validation")
        super()._charge(purpose, charge, **kept)


@np.errstate(all="ignore")
def clipped_sum(rows: Rows, units: np.ndarray, bound: float) -> np.ndarray:
    """(size,) which adding or removing one unit changes by `bound` at the most."""
    _, unit, sizes = np.unique(units, return_inverse=True, return_counts=True)
    if callable(rows):
        return _clipped_sum_in_blocks(rows, unit, sizes, bound)
    return _clip_and_add(_unit_means(rows, unit, sizes), bound)


def _clipped_sum_in_blocks(rows: RowMaker, unit: np.ndarray, sizes: np.ndarray, bound: float) -> np.ndarray:
    """Units are taken in order. One that a block's end cuts through is carried into the next block."""
    order, total, carried = np.argsort(unit, kind="stable"), 0.0, 0.0
    for start in range(0, max(len(order), 1), _BLOCK):
        index = order[start : start + _BLOCK]
        present, own = np.unique(unit[index], return_inverse=True)
        means = _unit_means(rows(index), own, sizes[present])
        means[:1] += carried
        is_cut = start + _BLOCK < len(order) and unit[order[start + _BLOCK]] == present[-1]
        means, carried = (means[:-1], means[-1]) if is_cut else (means, 0.0)
        total += _clip_and_add(means, bound)
    return np.asarray(total)


def _unit_means(rows: "np.ndarray | scipy.sparse.sparray", unit: np.ndarray, sizes: np.ndarray) -> Any:
    if not scipy.sparse.issparse(rows):
        rows = np.where(np.isfinite(rows), rows, 0)
    places = unit, np.arange(len(unit))
    return scipy.sparse.csr_array((1 / sizes[unit], places), shape=(len(sizes), len(unit))) @ rows


def _clip_and_add(means: Any, bound: float) -> np.ndarray:
    return bound * clip_and_add([Piece(means)], bound)[0]


def one_hot(places: np.ndarray, size: int) -> "scipy.sparse.sparray":
    """(n, size) rows with a 1 at each of their (n, k) places; a place below 0 is left out."""
    rows, columns = np.nonzero(places >= 0)
    return scipy.sparse.csr_array(
        (np.ones(len(rows)), (rows, places[rows, columns])), shape=(len(places), size)
    )
