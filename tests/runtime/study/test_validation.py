"""A frozen model's figures, at sites and on local files, against those of its own predictions."""

import json
from dataclasses import replace

import pytest
from sklearn.metrics import confusion_matrix, roc_auc_score

from harness import independent_epsilon, metrics_of
from vitalfed.common.errors import InputError, RunError
from vitalfed.recipes import get_recipe, predict, simulate
from vitalfed.reports.page import write_report
from vitalfed.runtime.evaluation import evaluate

LOGISTIC = {"model": "logistic"}
THREE = {"sites": ("a", "b", "c")}


def confusion_of(clinics, *sites):
    rows = list(predict(clinics.folder / "run", [clinics.file(site) for site in sites]).rows())
    return confusion_matrix([row["label"] for row in rows], [row["prediction"] for row in rows]).tolist()


@pytest.mark.parametrize("values", [LOGISTIC, {"model": "extra_trees", "trees": 3, "max_depth": 3}])
def test_a_site_that_never_trained_scores_all_its_records(clinics, values):
    clinics.train("run", values, **THREE)
    assert {site for site, _ in clinics.asked} == {"a", "b", "c"}
    clinics.rewrite("d", [{"weight": 70 + n % 9} | row for n, row in enumerate(clinics.rows("d"))])
    results = clinics.validate("run", "outside", sites=("d",))
    assert {site for site, _ in clinics.asked} == {"d"}
    assert results.scores["test"].confusion == confusion_of(clinics, "d")
    metrics = metrics_of(clinics.folder / "outside")
    assert (metrics["test"]["n"], metrics["warnings"], results.sites[0].trained) == (150, [], False)
    assert metrics["test"]["intervals"]["auc"][0] < metrics["test"]["auc"]
    with pytest.raises(InputError, match="holds only the figures"):
        predict(clinics.folder / "outside", [clinics.file("d")])


def test_a_site_that_trained_is_named_and_masking_gives_the_same_sum(clinics):
    clinics.train("run", LOGISTIC, sites=("a", "b"))
    clinics.policies = {site: {"require_masking": True} for site in "bcd"}
    with pytest.raises(RunError, match="demands masking"):
        clinics.validate("run", "open", sites=("b", "c", "d"))
    results = clinics.validate("run", "masked", "secure_aggregation=true", sites=("b", "c", "d"))
    assert results.scores["test"].confusion == confusion_of(clinics, "b", "c", "d")
    assert [(site.trained, site.test) for site in results.sites] == [
        (True, None),
        (False, None),
        (False, None),
    ]
    assert results.warnings[0].sites == ["b"]
    assert "b trained this model" in write_report(clinics.folder / "masked").read_text()
    with pytest.raises(InputError, match="secure_aggregation needs 3"):
        clinics.validate("run", "lone", "secure_aggregation=true", sites=("d",))


def test_under_differential_privacy_only_two_noisy_sums_leave_and_are_charged(clinics):
    clinics.train("run", LOGISTIC, **THREE)
    clinics.policies["d"] = {"epsilon_per_run": 4}
    with pytest.raises(RunError, match="demands differential privacy"):
        clinics.validate("run", "open", sites=("d",))
    results = clinics.validate("run", "noisy", "epsilon=8", sites=("d",))
    ledger = [json.loads(line) for line in (clinics.folder / "d/ledger.jsonl").read_text().splitlines()]
    assert [entry["purpose"] for entry in ledger] == ["sizes", "test counts"]
    assert 3.9 < results.privacy()["epsilon"] <= 4
    assert independent_epsilon(entry["charge"] for entry in ledger) == pytest.approx(4, rel=0.03)
    noisy, exact = results.scores["test"].confusion, confusion_of(clinics, "d")
    assert noisy != exact
    assert [*noisy[0], *noisy[1]] == pytest.approx([*exact[0], *exact[1]], abs=14)


def test_the_gate_holds(clinics):
    clinics.train("run", LOGISTIC, **THREE)
    clinics.policies["d"] = {"columns": ("age", "label")}
    with pytest.raises(RunError, match="cannot be read with the model's features"):
        clinics.validate("run", "barred", sites=("d",))
    rows = clinics.rows("d")
    clinics.rewrite("d", [row | {"label": "ill" if n < 3 else "healthy"} for n, row in enumerate(rows)])
    clinics.policies["d"] = {"min_people": 10}
    confusion = clinics.validate("run", "grouped", sites=("d",)).scores["test"].confusion
    assert list(map(sum, confusion)) == [147, 0]


def test_what_cannot_be_right_is_refused(clinics):
    clinics.train("run", LOGISTIC, **THREE)
    with pytest.raises(InputError, match="the model is frozen"):
        clinics.validate("run", "out", "rounds=3")
    with pytest.raises(InputError, match="'e' has no valid invitation"):
        clinics.validate("run", "out", sites=("e",))
    clinics.rewrite("d", [row | {"label": row["label"].replace("ill", "sick")} for row in clinics.rows("d")])
    with pytest.raises(InputError, match="d has the labels sick"):
        clinics.validate("run", "out", sites=("d",))
    assert not (clinics.folder / "out").exists()
    with pytest.raises(InputError, match=r"d\.csv: has the labels .sick."):
        evaluate(get_recipe, clinics.folder / "run", [clinics.file("d")])


def test_evaluate_takes_files_or_records(clinics):
    recipe, run = get_recipe("tabular"), clinics.folder / "run"
    simulate(recipe, clinics.file("a"), out=run, settings=recipe.settings(**LOGISTIC))
    results = evaluate(get_recipe, run, [clinics.file("d")], out=clinics.folder / "local")
    scores = [row["score"] for row in predict(run, [clinics.file("d")]).rows()]
    auc = metrics_of(clinics.folder / "local")["test"]["auc"]
    assert auc == pytest.approx(roc_auc_score(clinics.table("d")[1], scores), abs=1e-4)
    records = recipe.read(clinics.file("d"), recipe.settings())
    turned = records.aligned(records.classes[::-1], records.features[::-1])
    assert evaluate(get_recipe, run, [turned]).scores == results.scores
    with pytest.raises(InputError, match="no record has a label"):
        evaluate(get_recipe, run, [replace(records, y=0 * records.y - 1)])
    remote = clinics.validate("run", "remote", sites=("d",))
    assert remote.scores["test"].confusion == results.scores["test"].confusion
    assert remote.sites[0].trained is None
    assert "simulation" in remote.warnings[0].reason


def test_a_site_whose_values_are_unlike_the_training_data_is_named(clinics):
    clinics.train("run", LOGISTIC, sites=("a", "b"))
    clinics.rewrite("c", [row | {"age": float(row["age"]) * 365} for row in clinics.rows("c")])
    clinics.rewrite("d", [row | {"pressure": 0} for row in clinics.rows("d")])
    warnings = clinics.validate("run", "out", sites=("c", "d")).warnings
    assert any(own.sites == ["c"] and "training range: 'age'" in own.reason for own in warnings)
    assert any(own.sites == ["d"] and "one value of pressure" in own.reason for own in warnings)
