"""Names that pass a noisy threshold, and what that costs."""

import math

import numpy as np
import pytest
from scipy.stats import norm

from vitalfed.common.errors import BudgetError
from vitalfed.privacy.accounting import Charge, calibrate, epsilon_of
from vitalfed.privacy.guard import Guard
from vitalfed.privacy.ledger import Ledger, charges_of
from vitalfed.privacy.policy import Policy, Terms
from vitalfed.privacy.randomness import SecretRandom

PLAN = {"sample_rate": 0.1, "steps": 5, "rounds": 2}


def guard_of(ledger, *, epsilon=3, unit="person", seed=0, **policy):
    terms = Terms(epsilon, 1e-5, unit)
    return Guard(ledger, Policy(**policy), terms, SecretRandom.repeatable(seed), run="r", recipe="x")


def column(**holders):
    return np.repeat(list(holders), list(holders.values()))[:, None]


def spend_all(guard):
    guard.plan({"sizes": 0.02}, **PLAN)
    guard.noisy_sum("sizes", np.ones((3, 1)), np.arange(3), bound=1, keep=True)
    for _ in range(PLAN["rounds"]):
        guard.charge_round()


def test_common_names_pass_and_a_restart_gets_the_same_for_nothing(tmp_path):
    votes = np.vstack([column(common=200, rare=3, **{f"edge{i}": 32 for i in range(30)}), [[""]] * 200])
    guard = guard_of(first := Ledger(tmp_path))
    assert guard.selected_names() is None
    names = guard.select_names(votes, least=5)
    assert "common" in names and not {"rare", ""} & names and 5 < len(names) < 26
    first.close()
    again = guard_of(second := Ledger(tmp_path), seed=1)
    assert again.selected_names() == again.select_names(votes, least=5) == names
    assert len(second.entries) == 1


def test_no_name_passing_is_a_result_too(tmp_path):
    first = Ledger(tmp_path)
    assert guard_of(first).select_names(column(rare=1), least=5) == frozenset()
    first.close()
    assert guard_of(Ledger(tmp_path)).selected_names() == frozenset()


@pytest.mark.parametrize(("unit", "columns"), [("person", 1), ("record", 1), ("person", 4), ("record", 9)])
def test_the_noise_and_the_threshold_are_those_that_are_charged(unit, columns):
    guard_of(ledger := Ledger(None), unit=unit).select_names(np.full((1, columns), "a"), least=5)
    charge = ledger.entries[0].charge
    assert charge.delta == pytest.approx(1e-8)
    deviation = charge.noise * math.sqrt(columns * {"person": 1, "record": 2}[unit])

    def passes(holders, draw):
        guard = guard_of(Ledger(None), unit=unit)
        guard.random.normal = lambda count: np.full(count, draw)
        return bool(guard.select_names(np.full((holders, columns), "a"), least=5))

    edge = norm.isf(charge.delta / columns)
    for holders in (5, 40):
        draw = edge - (holders - 5) / deviation
        assert passes(holders, draw + 1e-6) and not passes(holders, draw - 1e-6)
    assert not passes(4, 1e9)


@pytest.mark.parametrize(("epsilon", "person", "record"), [(1, 77, 107), (3, 32, 42), (8, 16, 21)])
def test_the_documented_numbers_of_holders_have_an_even_chance(epsilon, person, record):
    for unit, holders in (("person", person), ("record", record)):
        votes = column(**{f"n{i}": holders for i in range(400)})
        assert (
            130 < len(guard_of(Ledger(None), epsilon=epsilon, unit=unit).select_names(votes, least=5)) < 270
        )


def test_the_whole_run_stays_within_its_epsilon_by_googles_accountant():
    guard = guard_of(ledger := Ledger(None))
    guard.select_names(column(a=100), least=5)
    spend_all(guard)
    dp_accounting = pytest.importorskip("dp_accounting")
    accountant = dp_accounting.rdp.RdpAccountant()
    for charge in (entry.charge for entry in ledger.entries):
        event = dp_accounting.GaussianDpEvent(charge.noise)
        accountant.compose(dp_accounting.PoissonSampledDpEvent(charge.sample_rate, event), charge.steps)
    assert guard.spent()[0] == pytest.approx(accountant.get_epsilon(1e-5 - 1e-8), rel=2e-3)
    assert 2.97 < guard.spent()[0] <= 3
    whole = dp_accounting.calibrate_dp_mechanism(
        dp_accounting.rdp.RdpAccountant, dp_accounting.GaussianDpEvent, 3, 1e-5
    )
    assert (whole / ledger.entries[0].charge.noise) ** 2 == pytest.approx(0.1, rel=0.01)


def test_a_run_that_selects_nothing_keeps_its_whole_budget():
    (guard := guard_of(Ledger(None))).plan({"sizes": 0.02}, **PLAN)
    assert guard.round.noise == calibrate(epsilon=3, delta=1e-5, shares=(0.02,), sample_rate=0.1, steps=10)[1]


def test_names_are_refused_once_the_run_or_the_site_cannot_pay():
    spend_all(guard := guard_of(Ledger(None)))
    for spent in (guard, guard_of(Ledger(None), budget=0.1)):
        with pytest.raises(BudgetError):
            spent.select_names(column(a=100), least=5)
        assert spent.selected_names() is None


def test_the_deltas_of_like_charges_add_up_and_come_off_the_whole():
    guard_of(ledger := Ledger(None)).select_names(column(a=1), least=5)
    plain = Charge(unit="person", noise=ledger.entries[0].charge.noise, steps=500)
    assert epsilon_of(charges_of(ledger.entries * 500), delta=1e-5, unit="person") == pytest.approx(
        epsilon_of([plain], delta=5e-6, unit="person")
    )
    assert epsilon_of(charges_of(ledger.entries * 1001), delta=1e-5, unit="person") == math.inf
