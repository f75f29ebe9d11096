import numpy as np
import pytest
from scipy.stats import norm

from vitalfed.strategies.radius import Candidate, choose_labelled, choose_one_class

EDGES = np.linspace(-10, 10, 1001)


def bell(mean):
    return 1000 * np.diff(norm.cdf(EDGES, mean))


def candidate(bandwidth, *, drift=0.0, abnormal=5.0):
    return Candidate(
        bandwidth, EDGES, np.stack([bell(0), bell(abnormal)]), np.stack([bell(drift), bell(abnormal)])
    )


def test_one_class_takes_the_narrowest_kernel_that_has_not_memorised():
    choice = choose_one_class(
        [candidate(1, drift=1), candidate(2), candidate(4)], nu=0.05, false_alarm_rate=0.02
    )
    assert choice.index == 1
    assert choice.squared_radius == pytest.approx(norm.ppf(0.98), abs=0.01)
    assert choice.errors[0] == pytest.approx(norm.sf(norm.ppf(0.95) - 1), abs=0.01)


def test_one_class_falls_back_on_the_least_bad():
    drifted = [candidate(1, drift=2), candidate(2, drift=1), candidate(4, drift=3)]
    assert choose_one_class(drifted, nu=0.05, false_alarm_rate=0.02).index == 1


def test_labelled_takes_the_best_separation_and_cuts_halfway():
    choice = choose_labelled([candidate(1, abnormal=1), candidate(2, abnormal=4)])
    assert choice.index == 1
    assert choice.squared_radius == pytest.approx(2, abs=0.03)
