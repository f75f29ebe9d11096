import csv
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression

from harness import cohort_of, metrics_of
from vitalfed.common import InputError, RunError
from vitalfed.datasets import Records
from vitalfed.datasets.tables.reader import write_visits
from vitalfed.models.logistic.model import Logistic
from vitalfed.privacy.policy import Policy
from vitalfed.recipes import get_recipe, predict, simulate
from vitalfed.runtime.preview import preview
from vitalfed.server.coordinator import Coordinator
from vitalfed.server.journal import Journal, Start

RECIPE = get_recipe("tabular")
NAMES = ("age", "dose", "smoker", "ward = a", "ward = b", "ward = c")
FREE = [0, 1, 2, 4, 5]


def study(*, rows_each=1, classes=2, people=360):
    """Three sites of unlike risk. One dose lies far beyond 6 deviations, and the classes are uneven."""
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(people), rows_each)
    n, home = len(person), person % 3
    x = np.column_stack(
        [
            rng.normal(55 + 4 * home, 9),
            rng.normal(0.003, 0.001, n),
            rng.random(n) < 0.3,
            np.eye(3)[rng.integers(3, size=n)],
        ]
    ).astype(np.float32)
    x[5, 1] = 0.02
    risk = x @ [0.05, 100, 0.8, 0, 0.4, -0.5] - 4.5 + 0.5 * home + rng.normal(size=people)[person]
    y = np.searchsorted([0, 1.2][: classes - 1], risk + rng.logistic(size=n))
    subjects = [f"p{own}" for own in person] if rows_each > 1 else ""
    return Records.of(x, y, classes=("0", "1", "2")[:classes], features=NAMES, subjects=subjects), home


def conduct(records, home, *, journal=None, **values):
    shares = {f"s{site}": records.take(home == site) for site in np.unique(home)}
    cohort, settings = cohort_of("tabular", shares, **{"model": "logistic", "test_fraction": 0} | values)
    return Coordinator(cohort.job, 1, 1, journal=journal).conduct(RECIPE.method(settings), cohort._grid)


def table_of(outcome):
    rows = outcome.findings.tables["coefficients.csv"][1:]
    return [row[0] for row in rows], np.array([row[1:6] for row in rows], float)


def pooled_fit(x, y, groups=None, kind=sm.Logit):
    robust = {} if groups is None else {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    return kind(y, x.astype(float)).fit(disp=0, **robust)


def assert_equals(numbers, fit, rows=slice(None)):
    np.testing.assert_allclose(numbers[:, 0], fit.params.ravel("F")[rows], rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(numbers[:, 1], fit.bse.ravel("F")[rows], rtol=1e-6, atol=1e-7)


def with_column(records, name, values):
    x = np.column_stack([records.x, values]).astype(np.float32)
    return replace(records, x=x, features=(*records.features, name))


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("rows_each", [1, 3])
def test_it_equals_the_pooled_fit_with_errors_clustered_by_person(masked, rows_each):
    records, home = study(rows_each=rows_each)
    outcome = conduct(records, home, secure_aggregation=masked)
    names, numbers = table_of(outcome)
    x = sm.add_constant(records.x[:, FREE])
    fit = pooled_fit(x, records.y, np.arange(len(x)) // rows_each if rows_each > 1 else None)
    assert names == ["(intercept)", "age", "dose", "smoker", "ward = b", "ward = c"]
    assert_equals(numbers, fit)
    np.testing.assert_allclose(np.log(numbers[:, 2:]), np.c_[fit.params, fit.conf_int()], rtol=1e-5)
    np.testing.assert_allclose(Logistic.of(outcome.model).scores(records.x)[:, 1], fit.predict(), atol=1e-7)
    assert not outcome.findings.warnings
    assert len(outcome.rounds) < 10


def test_three_classes_equal_the_multinomial_fit():
    records, home = study(classes=3)
    outcome = conduct(records, home)
    fit = pooled_fit(sm.add_constant(records.x[:, FREE]), records.y, kind=sm.MNLogit)
    assert_equals(table_of(outcome)[1], fit)
    assert [row[-1] for row in outcome.findings.tables["coefficients.csv"]] == ["class", *"111111222222"]
    with pytest.raises(RunError, match="site_intercepts needs two classes"):
        conduct(records, home, site_intercepts=True)


@pytest.mark.parametrize(("masked", "rows_each"), [(False, 1), (False, 3), (True, 3)])
def test_an_intercept_a_site_equals_a_fit_with_site_indicators(masked, rows_each):
    records, home = study(rows_each=rows_each)
    outcome = conduct(records, home, site_intercepts=True, secure_aggregation=masked)
    names, numbers = table_of(outcome)
    groups = np.arange(len(home)) // rows_each if rows_each > 1 else None
    fit = pooled_fit(np.column_stack([records.x[:, FREE], np.eye(3)[home]]), records.y, groups)
    assert names[6:] == ([] if masked else ["(intercept) s0", "(intercept) s1", "(intercept) s2"])
    assert_equals(numbers[1:], fit, slice(len(names) - 1))
    assert Logistic.of(outcome.model).scores(records.x)[:, 1].mean() == pytest.approx(records.y.mean())


def test_site_intercepts_with_a_site_of_one_class_and_a_column_that_names_the_site():
    records, home = study()
    records = with_column(replace(records, y=np.where(home == 2, 1, records.y)), "altitude", home**2)
    outcome = conduct(records, home, site_intercepts=True)
    x = np.column_stack([records.x[:, FREE], np.eye(3)[home][:, :2]])
    assert_equals(table_of(outcome)[1][1:6], pooled_fit(x[home < 2], records.y[home < 2]), slice(5))
    assert "'altitude' does not vary within a site" in outcome.findings.warnings[0]
    with pytest.raises(RunError, match="No site has records of every class"):
        conduct(records, records.y, site_intercepts=True)


@pytest.mark.parametrize("balance", [False, True])
def test_ridge_and_class_weights_equal_scikit_learn(balance):
    records, home = study()
    x = records.x[:, FREE].astype(float)
    theirs = LogisticRegression(C=1 / 20, tol=1e-12, class_weight="balanced" if balance else None)
    theirs.fit((x - x.mean(axis=0)) / x.std(axis=0), records.y)
    numbers = table_of(conduct(records, home, ridge=20, balance_classes=balance))[1]
    np.testing.assert_allclose(numbers[1:, 0], theirs.coef_[0] / x.std(axis=0), rtol=1e-4)


def test_missing_values_count_as_the_mean_or_their_records_are_left_out():
    records, home = study()
    x = records.x.copy()
    x[::7, 0] = x[::11, 3:] = np.nan
    records, known = replace(records, x=x), ~np.isnan(x).any(axis=1)
    outcome = conduct(records, home)
    filled = np.where(np.isnan(x), np.nanmean(x.astype(float), axis=0), x)
    assert_equals(table_of(outcome)[1], pooled_fit(sm.add_constant(filled[:, FREE]), records.y))
    assert "age 14.4%, ward 9.2%" in outcome.findings.notes[0]
    complete = pooled_fit(sm.add_constant(x[known][:, FREE]), records.y[known])
    assert_equals(table_of(conduct(records, home, complete_cases=True))[1], complete)


@pytest.mark.parametrize("masked", [False, True])
def test_a_site_uses_no_feature_of_which_it_has_two_values_and_the_run_says_so(masked):
    records, home = study()
    x = records.x.copy()
    x[home == 0, 0] = np.nan
    without = conduct(replace(records, x=x), home, secure_aggregation=masked)
    x[[0, 3], 0] = 40, 90
    outcome = conduct(replace(records, x=x), home, secure_aggregation=masked)
    np.testing.assert_array_equal(table_of(outcome)[1], table_of(without)[1])
    assert not without.findings.warnings
    (warning,) = outcome.findings.warnings
    assert "not exactly the pooled fit: a site has fewer than 3 values of 'age'," in warning


@pytest.mark.parametrize("model", ["logistic", "extra_trees"])
def test_a_run_without_labels_names_the_setting(model):
    records, home = study()
    with pytest.raises(RunError, match="--set label_column=COLUMN"):
        conduct(replace(records, y=np.full(len(home), -1)), home, model=model)


def test_separation_is_named_and_ridge_mends_it():
    records, home = study()
    leaky = with_column(records, "stent", records.y * 3 + np.arange(len(home)) % 2)
    outcome = conduct(leaky, home)
    assert "Complete separation: the features, above all 'stent'," in outcome.findings.warnings[0]
    assert np.isnan(table_of(outcome)[1]).all()
    mended = conduct(leaky, home, ridge=1)
    assert not mended.findings.warnings
    assert np.isfinite(table_of(mended)[1][:, :2]).all()

    rare = (records.y == 1) & (np.arange(len(home)) < 30)
    outcome = conduct(with_column(records, "shock", rare), home)
    assert "Quasi-complete separation: at some values of 'shock'," in outcome.findings.warnings[0]
    numbers = table_of(outcome)[1]
    assert np.isnan(numbers[-1]).all()
    assert_equals(numbers[:-1], pooled_fit(sm.add_constant(records.x[~rare][:, FREE]), records.y[~rare]))


def test_a_wild_value_is_neither_cut_off_nor_taken_for_separation():
    records, home = study()
    records.x[np.flatnonzero(records.y)[0], 0] = 99_999
    outcome = conduct(records, home)
    assert not outcome.findings.warnings
    assert_equals(table_of(outcome)[1], pooled_fit(sm.add_constant(records.x[:, FREE]), records.y))


def test_collinearity_is_named():
    records, home = study()
    outcome = conduct(with_column(records, "score", 0.1 * records.x[:, 0] + records.x[:, 2]), home)
    (warning,) = outcome.findings.warnings
    assert "'score' follows exactly from 'age', 'smoker'" in warning
    assert "--set exclude=score" in warning
    assert_equals(table_of(outcome)[1][:-1], pooled_fit(sm.add_constant(records.x[:, FREE]), records.y))
    (warning,) = conduct(with_column(records, "years", records.x[:, 0].round()), home).findings.warnings
    assert "each of 'age', 'years' follows almost exactly" in warning


def test_a_fit_that_is_cut_short_says_so_and_a_resumed_one_ends_the_same(tmp_path):
    records, home = study(rows_each=2)
    short = conduct(records, home, rounds=2)
    assert "before it converged" in short.findings.warnings[0]
    assert np.isnan(table_of(short)[1][:, 1]).all()
    whole = conduct(records, home, journal=Journal(tmp_path, Start(recipe="tabular", settings={})))
    for path in sorted((tmp_path / "checkpoints").iterdir())[2:]:
        path.unlink()
    resumed = conduct(records, home, journal=Journal.open(tmp_path))
    assert resumed.findings.tables == whole.findings.tables
    assert resumed.rounds[:2] == whole.rounds[:2]


def test_settings_that_cannot_go_together_are_refused_and_hrv_gets_plain_defaults():
    hrv = get_recipe("hrv-clusters").settings(model="logistic")
    assert (hrv.strategy, hrv.log_features, hrv.balance_classes) == ("fedavg", False, False)
    assert not {"ridge", "site_intercepts", "pool_by_person"} & RECIPE.job(RECIPE.settings()).settings.keys()
    for values, reason in (
        ({"strategy": "clusters"}, "needs strategy = 'fedavg'"),
        ({"site_intercepts": True, "epsilon": 1}, "no differential privacy"),
        ({"pool_by_person": True, "epsilon": 1}, "privacy_unit"),
        ({"model": "mlp", "ridge": 1}, "ridge needs model = 'logistic'"),
    ):
        with pytest.raises(InputError, match=reason):
            hrv.changed(**values)


def test_from_files_to_coefficients_predictions_and_a_preview(tmp_path):
    records = replace(study(rows_each=2)[0], features=("=age", *NAMES[1:]))
    write_visits(records, tmp_path)
    data, run = tmp_path / "visits.csv", tmp_path / "run"
    settings = RECIPE.settings(model="logistic", pool_by_person=True)
    results = simulate(RECIPE, data, out=run, settings=settings)
    with (run / "coefficients.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert list(rows[0]) == ["feature", "coefficient", "standard_error", "odds_ratio", "low", "high"]
    assert rows[1]["feature"] == "'=age"
    assert [series.name for series in results.charts[0].series][:2] == [
        "=age, +10",
        "dose, +0.001",
    ]
    assert metrics_of(run)["test"]["n"] < 2 * 72

    weights = np.array([float(row["coefficient"]) for row in rows])
    found = predict(run, [data])
    first, second, *rest = found.rows()
    chances = 1 / (
        1 + np.exp(-weights[0] - np.vstack([records.x[0], records.x[:2].mean(0)])[:, FREE] @ weights[1:])
    )
    assert len(rest) == len(records) - 2
    assert (first["score"], first["person_score"]) == pytest.approx(chances, abs=1e-5)
    assert second["person_score"] == first["person_score"] != second["score"]
    assert not found.warnings()

    shown = preview(RECIPE, RECIPE.settings(model="logistic"), data, Policy(min_people=5))
    assert (shown.refusal, shown.stopped) == (None, None)
    assert {"gradient", "hessian", "spread"} <= shown.replies["train.logistic"].keys()

    write_visits(replace(records, x=records.x * [365, 1, 1, 1, 1, 1]), tmp_path)
    assert "outside the model's training range: '=age'" in predict(run, [data]).warnings()[0]


def test_neither_training_nor_predicting_loads_torch(tmp_path):
    write_visits(study()[0], tmp_path)
    program = """
import sys
from vitalfed.recipes import get_recipe, predict, simulate
import vitalfed.reports
vitalfed.reports.write_report = lambda folder: None
recipe = get_recipe("tabular")
for name, values in ("exact", {}), ("private", {"epsilon": 8, "rounds": 2}):
    simulate(recipe, "visits.csv", out=name, settings=recipe.settings(model="logistic", **values))
    predict(name, ["visits.csv"]).warnings()
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True, timeout=300)


def test_the_level_for_other_values_has_a_row_only_if_a_record_has_it():
    records, home = study()
    named = replace(records, features=(*NAMES[:-1], "ward = (other)"))
    assert table_of(conduct(named, home))[0][-1] == "ward = (other)"
    outcome = conduct(with_column(records, "ward = (other)", np.zeros(len(records))), home)
    names, numbers = table_of(outcome)
    assert names == ["(intercept)", *(NAMES[place] for place in FREE)]
    assert_equals(numbers, pooled_fit(sm.add_constant(records.x[:, FREE]), records.y))
    assert "(other)" not in " ".join(outcome.findings.notes)
