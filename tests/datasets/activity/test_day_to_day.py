from itertools import groupby

import numpy as np
import pytest

from vitalfed.datasets import Records
from vitalfed.datasets.activity.daily import daily_measures
from vitalfed.datasets.activity.day_to_day import SCALES, day_rows, person_rows

pytestmark = pytest.mark.filterwarnings("error")


def days_of(x, subjects="p"):
    return Records.of(np.array(x), classes=("control", "condition"), subjects=subjects)


def row_of(x):
    rows = person_rows(days_of(x))
    return dict(zip(rows.features, rows.x[0], strict=True))


def noise(count, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(100, (count, 1440)) * (rng.random((count, 1440)) < 0.6) * 1.0


def test_a_drawn_day_has_the_measures_worked_out_by_hand():
    hours = np.array([0] * 4 + [10] * 4 + [100] * 10 + [10] * 5 + [0], float)
    found = {name: own[0] for name, own in daily_measures(np.repeat(hours, 60)[None]).items()}
    expected = {
        "log mean": np.log1p(1090 / 24),
        "log peak": np.log(101),
        "log M10": np.log(101),
        "M10 onset": 8,
        "log L5": 0,
        "L5 onset": -1,
        "amplitude": 1,
        "fragmentation": (2 * 10**2 + 2 * 90**2) / 23 / hours.var(),
        "log night/day": np.log1p(20 / 6) - np.log1p(930 / 12),
        "morning share": 120 / 1090,
        "still": 5 / 24,
        "still at night": 4 / 6,
        "still by day": 0,
        "log active bout": np.log(601),
        "log rest bout": np.log(421),
        "log max still": np.log(241),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_a_gap_is_neither_rest_nor_activity():
    x = noise(1)
    x[0, 300:420] = np.nan
    found, known = daily_measures(x), x[~np.isnan(x)]
    runs = [len(list(run)) for still, run in groupby(x[0] == 0) if still]
    assert found["log SD"] == pytest.approx(np.log1p(known.std()))
    assert found["still"] == pytest.approx((known == 0).mean())
    assert found["log still bout"] == pytest.approx(np.log1p(np.mean(runs)))


def test_stability_is_the_textbook_one_less_its_share_by_chance():
    x = noise(4) * np.repeat(np.random.default_rng(1).random((4, 24)) + np.arange(24) / 24, 60, axis=1)
    hours = x.reshape(4, 24, 60).mean(axis=2)
    assert row_of(x)["stability"] == pytest.approx((4 * hours.mean(axis=0).var() / hours.var() - 1) / 3, 1e-4)


@pytest.mark.parametrize("count", [2, 7])
def test_few_days_do_not_lower_a_spread(count):
    levels = np.random.default_rng(0).normal(5, 0.3, 1400)
    people = [f"p{day // count}" for day in range(len(levels))]
    rows = person_rows(days_of(np.repeat(np.expm1(levels)[:, None], 1440, axis=1), people))
    assert rows.x[:, rows.features.index("log mean spread")].mean() == pytest.approx(0.3, rel=0.06)


def test_neither_a_part_of_a_day_nor_another_person_changes_a_row():
    x = noise(6)
    x[0, :900] = np.nan
    both = person_rows(days_of(x, ["a"] * 4 + ["b"] * 2))
    assert both.x[0] == pytest.approx(person_rows(days_of(x[1:4])).x[0], rel=1e-5)


def test_odd_days_give_numbers_or_gaps():
    part = noise(1)
    part[0, 480:] = np.nan
    for x in (noise(1), part, np.zeros((2, 1440)), np.full((2, 1440), 1e15)):
        row = row_of(x)
        assert np.isfinite(row["log mean"])
        assert not np.isinf(list(row.values())).any()
        assert np.isnan(row["log mean spread"]) == (len(x) == 1)
    assert day_rows(days_of(np.zeros((0, 1440)))).features == tuple(SCALES)
