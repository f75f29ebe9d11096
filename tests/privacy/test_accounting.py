import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from opacus.accountants import RDPAccountant
from scipy import stats

from harness import independent_epsilon
from vitalfed.privacy.accounting import Charge, calibrate, epsilon_of
from vitalfed.privacy.guard import clipped_sum, one_hot
from vitalfed.privacy.randomness import SecretRandom

charges = st.builds(
    Charge,
    unit=st.just("record"),
    noise=st.sampled_from([0.8, 1.5, 4.0]),
    sample_rate=st.sampled_from([0.02, 0.1, 1.0]),
    steps=st.integers(1, 300),
)


@settings(max_examples=12)
@given(st.lists(charges, min_size=1, max_size=3))
def test_the_search_over_orders_finds_opacus_own_epsilon(some):
    accountant = RDPAccountant()
    accountant.history = [(c.noise, c.sample_rate, c.steps) for c in some]
    orders = [*RDPAccountant.DEFAULT_ALPHAS, 128, 256]
    assert epsilon_of(some, delta=1e-5, unit="record") == pytest.approx(accountant.get_epsilon(1e-5, orders))


@pytest.mark.parametrize("epsilon", [0.3, 1, 8])
def test_calibration_spends_the_budget_and_no_more(epsilon):
    sides, noise = calibrate(epsilon=epsilon, delta=1e-5, shares=(0.02, 0.2), sample_rate=0.1, steps=50)
    plan = [{"noise": side, "sample_rate": 1, "steps": 1} for side in sides]
    plan.append({"noise": noise, "sample_rate": 0.1, "steps": 50})
    assert independent_epsilon(plan) == pytest.approx(epsilon, rel=0.01)
    tight = pytest.importorskip("dp_accounting").pld.PLDAccountant
    assert independent_epsilon(plan, accountant=tight) <= epsilon


def test_a_very_long_run_is_accounted_without_trouble():
    plan = {"noise": 1.0, "sample_rate": 0.001, "steps": 10**7}
    assert epsilon_of([Charge(unit="record", **plan)], delta=1e-5, unit="record") == pytest.approx(
        independent_epsilon([plan]), rel=0.01
    )


def test_units_are_never_mixed_for_free():
    record, person = (Charge(unit=unit, noise=4, sample_rate=0.1) for unit in ("record", "person"))
    assert epsilon_of([record, person], delta=1e-5, unit="person") == math.inf
    assert epsilon_of([person], delta=1e-5, unit="record") == epsilon_of(
        [Charge(unit="record", noise=2)], delta=1e-5, unit="record"
    )
    assert epsilon_of([], delta=1e-5, unit="person") == 0


def test_the_randomness_is_normal_and_not_repeatable_unless_asked():
    assert stats.kstest(SecretRandom.repeatable(0).normal(50_000), "norm").pvalue > 0.01
    assert SecretRandom.repeatable(0).words(2).tolist() == SecretRandom.repeatable(0).words(2).tolist()
    assert SecretRandom().words(2).tolist() != SecretRandom().words(2).tolist()


@given(st.lists(st.tuples(st.integers(0, 3), st.floats(width=32), st.floats(-9, 9)), min_size=1))
def test_removing_a_unit_moves_a_sum_by_the_bound_at_most(rows):
    units, values = np.array([row[0] for row in rows]), np.array([row[1:] for row in rows])
    rest = units != units[0]
    assert (
        np.linalg.norm(clipped_sum(values, units, 2) - clipped_sum(values[rest], units[rest], 2)) <= 2 + 1e-9
    )


def test_a_persons_records_count_as_one():
    rows = one_hot(np.array([[0], [0], [1], [1], [-1]]), 2)
    assert clipped_sum(rows, np.array([7, 7, 7, 8, 9]), 1) == pytest.approx([2 / 3, 1 / 3 + 1])
