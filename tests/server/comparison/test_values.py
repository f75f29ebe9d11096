import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import spearmanr

from vitalfed.clients.trainers.profile import profile
from vitalfed.datasets import Records
from vitalfed.datasets.dealing import share_out
from vitalfed.protocol.study.profile import TRAITS, SumUp
from vitalfed.recipes import get_recipe
from vitalfed.server.comparison.values import doubts

FEATURES = ("age", "weight", "crp", "smoker", "stage", "dose")


def cohort(people, seed, visits=1):
    """A skewed column, a flag, a code, and one that is mostly zero. A person's visits are nearly alike."""
    rng = np.random.default_rng(seed)
    y = rng.integers(2, size=people)
    columns = [
        rng.normal(55 + 8 * y, 9),
        rng.normal(75 + 9 * y, 13),
        rng.lognormal(y, 1.5),
        rng.random(people) < 0.2 + 0.4 * y,
        rng.integers(1, 4, people) + y,
        rng.exponential(50, people) * (rng.random(people) < 0.1),
    ]
    x, subjects = np.repeat(np.column_stack(columns), visits, axis=0), np.arange(people).astype(str)
    return Records.of(
        x, y.repeat(visits), classes=("0", "1"), features=FEATURES, subjects=subjects.repeat(visits)
    )


def profile_of(records):
    request = SumUp(columns=len(records.features), classes=len(records.classes), traits=True)
    return profile(records, "features", request, min_count=3)


def warnings(sites):
    features = next(iter(sites.values())).features
    return doubts({site: profile_of(own) for site, own in sites.items()}, features, "features")


def changed(records, column, change):
    if column == "label":
        return replace(records, y=change(records.y))
    x, place = records.x.copy(), records.features.index(column)
    x[:, place] = change(x[:, place])
    return replace(records, x=x)


@pytest.mark.parametrize(
    ("column", "change", "words"),
    [
        ("age", lambda x: x * 365, "'age' is about 2"),
        ("weight", lambda x: x * 2.205, "If the units differ"),
        ("crp", lambda x: x / 1000, "'crp' is about 0.00"),
        ("weight", lambda x: 0 * x, "--set missing=weight=0"),
        ("weight", lambda x: 0 * x + 80, "'weight' is always 80"),
        ("smoker", lambda x: x + 1, "'smoker' is 1 or 2 at c"),
        ("smoker", lambda x: 1 - x, "'smoker' falls with the label at c"),
        ("label", lambda y: 1 - y, "may be inverted at c"),
    ],
)
def test_one_fault_gets_one_warning(column, change, words):
    sites = {site: cohort(150, seed) for seed, site in enumerate("abcd")}
    [warning] = warnings(sites | {"c": changed(sites["c"], column, change)})
    assert warning.sites == ["c"]
    assert words in warning.reason
    [warning] = warnings({"a": sites["a"], "c": changed(sites["c"], column, change)})
    assert "c" in warning.sites


@pytest.mark.parametrize(
    ("people", "visits", "sites"), [(40, 1, 4), (60, 30, 3), (600, 1, 2), (600, 1, 20), (12_000, 1, 1000)]
)
def test_sites_dealt_at_random_draw_no_warning(people, visits, sites):
    for seed in range(max(100 // sites, 1)):
        assert not warnings(share_out(cohort(people, seed, visits), sites, seed))


def test_a_few_wild_values_and_another_case_mix_draw_no_warning():
    sites = {site: cohort(200, seed) for seed, site in enumerate("abc")}
    sites["a"].x[:3, 0] = 9999
    sites["b"] = sites["b"].take((sites["b"].y == 1) | (np.arange(200) < 20))
    assert not warnings(sites)


def test_traits_equal_scipys_and_describe_no_small_group():
    records = cohort(80, 0)
    records.x[::7, 0] = records.x[9:, 1] = np.nan
    records.x[np.flatnonzero(records.y == 1)[4:], 2] = np.nan
    traits = dict(zip(TRAITS, profile_of(records).traits, strict=True))
    for column in (0, 3, 4):
        expected = spearmanr(records.x[:, column], records.y, nan_policy="omit").statistic
        assert traits["association"][column] == pytest.approx(expected)
    assert traits["ties"][4] == np.bincount(records.x[:, 4].astype(int)).max() / 80
    assert not any(own[1] for own in traits.values())
    assert (traits["paired"][2], traits["association"][2]) == (0, 0)


def test_the_four_hospitals():
    if not (folder := Path(os.environ.get("VITALFED_DATA", "")) / "heart-disease").is_dir():
        pytest.skip("needs the public data")
    recipe = get_recipe("tabular")
    settings = recipe.settings(label_column="disease")
    sites = {own.name: recipe.read(own, settings) for own in sorted(folder.iterdir()) if own.is_dir()}
    [zeros] = warnings(sites)
    assert zeros.reason.startswith("'chol' is always 0 at switzerland")
    for site, own in sites.items():
        found = warnings(sites | {site: changed(own, "label", lambda y: 1 - y)})
        assert [warning.sites for warning in found if "opposite sign" in warning.reason] == [[site]]
