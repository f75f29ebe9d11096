import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from vitalfed.datasets.activity.examples import DayOptions, examples, filled, hourly_means
from vitalfed.datasets.activity.rhythm import clock, texture
from vitalfed.datasets.records import Records

KINDS = ("augmented", "baseline", "rhythm")
MINUTES = np.arange(1440.0)


def days_of(x, subjects="a", y=None):
    return Records.of(np.asarray(x), y, classes=("control", "condition"), subjects=subjects)


@given(st.integers(0, 2**32), st.integers(0, 30), st.sampled_from([0, 0.5, 0.99, 1]))
def test_a_minute_is_drawn_from_near_it_and_missing_only_if_nothing_is(seed, reach, lost):
    known = np.random.default_rng(seed).random((2, 1440)) >= lost
    days = days_of(np.where(known, MINUTES, np.nan))
    options = DayOptions(augmented_days=3, augment_minutes=reach)
    near = np.any([np.roll(known.any(axis=0), shift) for shift in range(-reach, reach + 1)], axis=0)
    for x in (examples(days, options, seed=seed).x, filled(days, options, seed=seed).x):
        assert (np.isnan(x) == ~near).all()
        assert (np.abs((x - MINUTES + 720) % 1440 - 720)[:, near] <= reach).all()
    assert_array_equal(filled(days, options, seed=seed).x[known], days.x[known])


def test_draws_are_even_over_days_and_across_midnight():
    options = DayOptions(augmented_days=3000, augment_minutes=1)
    x = examples(days_of([MINUTES, MINUTES + 2000]), options, seed=0).x
    values, often = np.unique(x[:, 0], return_counts=True)
    assert values.tolist() == [0, 1, 1439, 2000, 2001, 3439]
    assert_allclose(often, 500, rtol=0.15)


@pytest.mark.parametrize("kind", KINDS)
def test_a_person_does_not_depend_on_the_others(kind):
    x = np.random.default_rng(0).poisson(3, (5, 1440)).astype(float)
    x[0, :700] = x[1, 100:900] = x[3, 100:900] = np.nan
    days, options = days_of(x, list("babac"), [1, 0, 1, 0, -1]), DayOptions(day_features=kind)
    together = examples(days, options, seed=1)
    for name, label in zip("abc", (0, 1, -1), strict=True):
        alone = examples(days.take(days.subjects == name), options, seed=1)
        assert_array_equal(alone.x, together.x[together.subjects == name])
        assert set(together.y[together.subjects == name]) == {label}
    assert together.x.dtype == np.float32
    assert kind == "augmented" or np.isfinite(together.x).all()


def test_the_seed_and_the_subject_decide_the_draws():
    a, again, b, other = (
        examples(days_of([MINUTES], name), DayOptions(), seed=seed).x
        for name, seed in (("a", 0), ("a", 0), ("b", 0), ("a", 1))
    )
    assert [np.array_equal(a, x) for x in (again, b, other)] == [True, False, False]


@pytest.mark.parametrize("kind", KINDS)
def test_no_days_give_no_examples_of_the_same_width(kind):
    options = DayOptions(day_features=kind)
    none, some = (examples(days_of(np.zeros((n, 1440))), options, seed=0) for n in (0, 1))
    assert (none.x.shape, none.features) == ((0, some.x.shape[1]), some.features)
    assert len(some.features) == (0 if kind == "augmented" else some.x.shape[1])
    assert np.isfinite(some.x).all()


def test_the_baseline_counts_measured_minutes_only():
    found = examples(days_of([[0, 4, np.nan] * 480]), DayOptions(day_features="baseline"), seed=0)
    assert dict(zip(found.features, found.x[0], strict=True)) == {"mean": 2, "sd": 2, "zero_share": 0.5}


def test_the_rhythm_of_a_square_day():
    x = np.array([[0.0] * 120 + [100.0] * 1080 + [0.0] * 240])
    found = {name: row[0] for name, row in (clock(x) | texture(x)).items()}
    expected = {"l5": 0, "m10": 100, "relative_amplitude": 1, "mean_00_04h": 50, "active_bout_mean": 1080}
    expected |= {"rest_bout_mean": 180, "still_bout_longest": 240, "rmssd": 100 * (2 / 1439) ** 0.5}
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_hourly_means_pass_over_missing_minutes():
    x = MINUTES // 60
    x[:90] = np.nan
    assert_array_equal(hourly_means(days_of([x])), [[np.nan, *range(1, 24)]])
