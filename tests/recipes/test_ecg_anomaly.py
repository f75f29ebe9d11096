from dataclasses import replace

import numpy as np
import pytest
from sklearn import metrics

from harness import assert_same_model, metrics_of
from vitalfed.common import RunError
from vitalfed.common.seeds import generator
from vitalfed.common.settings import resolve
from vitalfed.datasets.ecg.synthetic import synthetic_beats
from vitalfed.datasets.splits import hold_out
from vitalfed.recipes import get_recipe, predict, simulate
from vitalfed.runtime import apps
from vitalfed.server.run_folder import RunFolder

RECIPE = get_recipe("ecg-anomaly")
QUICK = RECIPE.settings(rounds=2, epochs=1, features=128)


@pytest.mark.parametrize(("labelled", "floor"), [(False, 0.95), (True, 0.975)])
def test_ecg5000(tmp_path, real_data, labelled, floor):
    settings = RECIPE.settings(labelled_anomalies=labelled, rounds=4)
    simulate(RECIPE, real_data / "ecg5000", out=tmp_path, sites=3, settings=settings)
    stored = metrics_of(tmp_path)
    assert stored["test"]["accuracy"] > floor
    assert stored["test"]["accuracy"] > stored["baselines"]["static_threshold"]["accuracy"] > 0.8
    assert stored["baselines"]["majority_class"]["accuracy"] == pytest.approx(0.584, abs=0.001)

    # The stored model, read back and scored by scikit-learn, gives the reported figures.
    answers = predict(tmp_path, [real_data / "ecg5000"])
    held = hold_out(answers.records, 0.2, generator(0, "test"))
    truth, prediction = answers.records.y[held], answers.prediction.take(held)
    assert stored["test"]["n"] == 1000
    assert stored["test"]["accuracy"] == metrics.accuracy_score(truth, prediction.labels)
    assert stored["test"]["auc"] == pytest.approx(
        metrics.roc_auc_score(truth, prediction.scores[:, 1]), abs=1e-4
    )

    forms = [
        predict(tmp_path, [path]).prediction.scores for path in (real_data / "ecg5000-formats").iterdir()
    ]
    assert len(forms) == 5
    np.testing.assert_allclose(forms, [forms[0]] * 5, atol=1e-3)


def test_mitdb_has_whole_people_as_sites_and_unseen_people_as_the_test(tmp_path, real_data, monkeypatch):
    at_sites = []
    site = apps.Site
    monkeypatch.setattr(apps, "Site", lambda name, share, **rest: at_sites.append(share) or site(name, share))
    settings = QUICK.changed(rounds=1, batch_size=256, bandwidths=[8])
    results = simulate(RECIPE, real_data / "mitdb", out=tmp_path, settings=settings)
    assert [share.subject_count() for share in at_sites] == [1] * 10
    everyone = RECIPE.read(real_data / "mitdb", settings)
    unseen = everyone.take(~np.isin(everyone.subjects, [share.subjects[0] for share in at_sites]))
    assert results.scores["test"].figures["n"] == len(unseen.labelled())
    assert metrics_of(tmp_path)["test_by_subject"]["n"] == unseen.subject_count() == 2


def test_the_model_ignores_test_beats_and_by_default_abnormal_ones(tmp_path):
    records = synthetic_beats(400, 0)
    held = hold_out(records, 0.2, generator(0, "test"))
    spoilt = records.x.copy()
    spoilt[held | (records.y == 1)] *= -1
    for name, data in (("real", records), ("spoilt", replace(records, x=spoilt))):
        simulate(RECIPE, data, out=tmp_path / name, settings=QUICK)
    assert_same_model(tmp_path / "real", tmp_path / "spoilt")
    assert metrics_of(tmp_path / "real")["test"] != metrics_of(tmp_path / "spoilt")["test"]


def test_the_run_folder(ecg_run, beats_folder, tmp_path):
    stored = metrics_of(ecg_run)
    assert (stored["format"], stored["recipe"], stored["sites"], stored["privacy"]) == (
        1,
        "ecg-anomaly",
        2,
        None,
    )
    assert list(stored["test"])[:6] == ["n", "accuracy", "uar", "f1_weighted", "mcc", "auc"]
    assert {"intervals", "calibration", "ppv", "npv", "brier"} < stored["test"].keys()
    assert [entry["sites"] for entry in stored["rounds"]] == [2, 2]
    assert sorted(p.name for p in (ecg_run / "checkpoints").iterdir()) == ["round-0001.npz", "round-0002.npz"]
    assert resolve(RECIPE.settings, config=ecg_run / "settings.toml") == QUICK

    simulate(RECIPE, beats_folder, out=tmp_path, sites=2, settings=QUICK.changed(seed=1))
    first, second = (RunFolder(run).load_model().arrays["boundary.centre"] for run in (ecg_run, tmp_path))
    assert not np.allclose(first, second)


def test_unlabelled_beats_train_a_model_that_is_called_untested(tmp_path):
    beats = synthetic_beats(500, 0)
    normal = beats.take(beats.y == 0)
    settings = QUICK.changed(model="ae", labelled_anomalies=True)
    results = simulate(RECIPE, replace(normal, y=normal.y - 1), out=tmp_path, settings=settings)
    assert metrics_of(tmp_path)["test"]["accuracy"] is None
    assert "Not tested" in (tmp_path / "report.html").read_text()
    assert results.facts["Sphere"] == "one-class"
    scores = RECIPE.predict(RunFolder(tmp_path).load_model().arrays, beats, settings)["test"].scores[:, 1]
    assert metrics.roc_auc_score(beats.y, scores) > 0.8


def test_a_site_with_too_little_is_left_out_and_named(tmp_path):
    beats = synthetic_beats(300, 0)
    records = replace(beats, subjects=np.repeat(["a", "b", "c"], [150, 145, 5]))
    results = simulate(RECIPE, records, out=tmp_path / "run", settings=QUICK.changed(test_fraction=0))
    assert (len(results.sites), len(results.left_out)) == (2, 1)
    assert "was left out: it has fewer than 10" in (tmp_path / "run" / "report.html").read_text()
    with pytest.raises(RunError, match="fewer than 10 normal beats"):
        simulate(RECIPE, beats, out=tmp_path / "none", sites=100, settings=QUICK)


def test_cross_validation_tests_every_record_once(tmp_path):
    beats = synthetic_beats(300, 0)
    records = replace(beats, subjects=np.repeat(["a", "b", "c"], 100))
    results = simulate(RECIPE, records, out=tmp_path, folds="loso", settings=QUICK.changed(rounds=1))
    assert np.sum(results.scores["test"].confusion, axis=1).tolist() == beats.label_counts().tolist()
    assert results.scores["test_by_subject"].figures["n"] == len(results.sites) == 3
