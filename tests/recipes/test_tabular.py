import csv
from dataclasses import replace

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from harness import assert_same_model, cohort_of, metrics_of, rows_of, vitalfed
from vitalfed.common import InputError, RunError
from vitalfed.common.seeds import generator
from vitalfed.datasets import Records
from vitalfed.datasets.splits import hold_out
from vitalfed.recipes import get_recipe, predict, register, simulate
from vitalfed.server.coordinator import Coordinator
from vitalfed.server.run_folder import RunFolder

RECIPE = get_recipe("tabular")
CANCER = load_breast_cancer()
RECORDS = Records.of(
    CANCER.data, 1 - CANCER.target, classes=("benign", "malignant"), features=CANCER.feature_names.tolist()
)


def write(path, header, rows):
    with path.open("w", newline="") as stream:
        csv.writer(stream).writerows([header, *rows])
    return path


def conduct(shares, **values):
    cohort, settings = cohort_of("tabular", shares, **values)
    return Coordinator(cohort.job, 1, 1).conduct(RECIPE.method(settings), cohort._grid)


def test_every_strategy_matches_pooled_logistic_regression_and_each_is_different(tmp_path):
    held = hold_out(RECORDS, 0.2, generator(0, "test"))
    pooled = make_pipeline(StandardScaler(), LogisticRegression()).fit(RECORDS.x[~held], RECORDS.y[~held])
    models = set()
    for strategy in ("fedavg", "fedprox", "fedadam", "median", "trimmed_mean"):
        settings = RECIPE.settings(strategy=strategy, rounds=20)
        results = simulate(RECIPE, RECORDS, out=tmp_path / strategy, sites=5, settings=settings)
        assert (
            results.scores["test"].figures["accuracy"] > pooled.score(RECORDS.x[held], RECORDS.y[held]) - 0.03
        )
        models.add(RunFolder(tmp_path / strategy).load_model().arrays["weights"].tobytes())
    assert len(models) == 5


def test_full_batch_fedavg_equals_pooled_gradient_descent():
    whole = replace(RECORDS, subjects=np.repeat(["a", "b", "c"], [100, 169, 300]))
    shares = {name: whole.take(whole.subjects == name) for name in "abc"}
    values = {"test_fraction": 0, "batch_size": 1000, "rounds": 10}
    np.testing.assert_allclose(
        conduct(shares, **values).model["weights"],
        conduct({"all": whole}, **values).model["weights"],
        atol=1e-5,
    )


def test_sites_with_one_class_each_and_their_own_column_order_agree():
    ill, well = RECORDS.take(RECORDS.y == 1), RECORDS.take(RECORDS.y == 0)
    alone = {
        "a": replace(ill, y=ill.y * 0, classes=("malignant",)),
        "b": replace(well, x=well.x[:, ::-1], features=well.features[::-1], classes=("benign",)),
    }
    outcome = conduct(alone, rounds=5)
    assert (outcome.classes, outcome.features) == (RECORDS.classes, RECORDS.features)
    np.testing.assert_allclose(
        outcome.model["weights"], conduct({"a": ill, "b": well}, rounds=5).model["weights"], atol=1e-6
    )


def test_different_features_are_named_before_training():
    renamed = replace(RECORDS, features=("radius", *RECORDS.features[1:]))
    with pytest.raises(RunError, match="a and b has the features 'mean radius', 'radius'"):
        conduct({"a": RECORDS, "b": renamed})


def test_sites_too_small_for_the_minimum_count_send_no_sums():
    shares = {str(i): RECORDS.take(np.array([i, 19 + i])) for i in range(3)}
    with pytest.raises(RunError, match="no site has 3 values"):
        conduct(shares, test_fraction=0)
    with pytest.raises(InputError, match="min_count"):
        RECIPE.settings().changed(min_count=2)


def test_a_users_table_from_file_to_prediction_on_both_runtimes(tmp_path):
    rng = np.random.default_rng(0)
    dose, smoker = rng.normal(size=300), rng.choice(["yes", "no"], 300)
    outcome = np.where(dose + 2 * (smoker == "yes") > 1, "ill", "healthy")
    rows = [(f"{i // 2:03}", dose[i] if i % 50 else "", smoker[i], outcome[i]) for i in range(300)]
    data = write(tmp_path / "study.csv", ["Patient ID", "dose", "smoker", "outcome"], rows)
    arguments = ("--data", data, "--sites", 2, "--set", "label_column=outcome", "--set", "categories=smoker")
    for runtime in ("local", "grpc"):
        vitalfed("simulate", "tabular", *arguments, "--runtime", runtime, "--out", tmp_path / runtime)
    assert_same_model(tmp_path / "local", tmp_path / "grpc")
    assert metrics_of(tmp_path / "local")["test"]["accuracy"] > 0.9

    new = write(tmp_path / "new.csv", ["note", "SMOKER", "dose"], [("x", "no", 3), ("y", "no", -1)])
    first, second = rows_of(vitalfed("predict", tmp_path / "local", new))
    assert (first["prediction"], second["prediction"]) == ("ill", "healthy")
    assert float(first["score"]) > 0.5 > float(second["score"])
    with pytest.raises(InputError, match=r"short\.csv.*dose"):
        predict(tmp_path / "local", [write(tmp_path / "short.csv", ["smoker", "age"], [("no", 1)])])
    with pytest.raises(InputError, match="no clusters"):
        register(tmp_path / "local", [data])
