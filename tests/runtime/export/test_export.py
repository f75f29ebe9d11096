"""ONNX Runtime must answer as `predict` does, from a table that the test reads for itself."""

import csv
import hashlib
import json
import shutil
import sys
from dataclasses import replace

import numpy as np
import onnx
import pytest
from typer.testing import CliRunner

from harness import ROOT
from vitalfed.cli.main import app
from vitalfed.common import InputError
from vitalfed.common.figures.calibration import Calibrator
from vitalfed.datasets import Records
from vitalfed.models.logistic.model import Logistic
from vitalfed.recipes import Tabular, export, get_recipe, predict, simulate
from vitalfed.runtime.export.exporter import Exporter
from vitalfed.server.run_folder import RunFolder

onnxruntime = pytest.importorskip("onnxruntime")

STORED = ROOT / "tests/stored/format-1/runs"
TABULAR = get_recipe("tabular")
NAMES = ["<b>age</b>", "tiny", "huge", "constant", "größe"]


def sample(n, classes, seed, width=5):
    rng = np.random.default_rng(seed)
    y = rng.integers(classes, size=n)
    x = rng.normal(size=(n, width)) + y[:, None]
    x[:, :4] *= (10, 1e-9, 1e7, 0)
    x[rng.random(x.shape) < 0.1] = np.nan
    return x.astype(np.float32), y


def table(path, x, y=None, visits=1):
    names = [*NAMES, *(f"f{n}" for n in range(5, x.shape[1]))]
    with path.open("w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows(
            [
                ["subject", *names, "label"],
                *(
                    [f"PERSON{n // visits:04}", *row, "" if y is None else ("no", "yes <i>", "z")[y[n]]]
                    for n, row in enumerate(x.tolist())
                ),
            ]
        )
    return path


def trained(folder, classes=2, width=5, visits=1, sites=2, **values):
    data = table(folder / "train.csv", *sample(300, classes, 0, width), visits)
    simulate(TABULAR, data, out=folder / "run", sites=sites, settings=TABULAR.settings(**values))
    return folder / "run"


def answers(file, x):
    session = onnxruntime.InferenceSession(file)
    names = [output.name for output in session.get_outputs()]
    return dict(zip(names, session.run(None, {"features": x}), strict=True))


def assert_same(file, x, predictions):
    theirs, rows = answers(file, x), list(predictions.rows())
    assert theirs["prediction"].tolist() == [row["prediction"] for row in rows]
    np.testing.assert_allclose(theirs["scores"], predictions.prediction.scores, rtol=0, atol=1e-5)
    assert ("probability" in theirs) == ("probability" in rows[0])
    for name in theirs.keys() & {"score", "probability"}:
        np.testing.assert_allclose(theirs[name], [row[name] for row in rows], rtol=0, atol=1e-5)


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("vitalfed.reports.write_report", lambda run: None, raising=False)


@pytest.fixture
def run(tmp_path):
    return trained(tmp_path, model="logistic")


@pytest.mark.parametrize(
    ("classes", "width", "values"),
    [
        (2, 5, {"model": "mlp", "rounds": 3}),
        (3, 5, {"model": "linear", "rounds": 3, "log_features": True}),
        (3, 5, {"model": "cnn", "rounds": 2}),
        (2, 27, {"model": "cnn", "rounds": 2}),
        (2, 5, {"model": "logistic", "missing": ("-99", "größe=0", "refused")}),
        (2, 5, {"model": "logistic", "ranges": ("größe=-0.1..1.7", "HUGE=..0")}),
        (3, 5, {"model": "logistic", "log_features": True}),
        (3, 5, {"model": "extra_trees", "trees": 10}),
        (2, 5, {"model": "id3"}),
    ],
)
def test_onnx_runtime_matches_predict(tmp_path, classes, width, values):
    run = trained(tmp_path, classes, width, **values)
    x = sample(200, classes, 1, width)[0]
    x[:20] *= 50
    x[20:28] = np.array([-0.1, 1.7, np.nan, 0, -99, np.inf, -np.inf, 1e30])[:, None]
    if (cuts := RunFolder(run).load_model().arrays.get("cuts")) is not None:
        x = np.vstack([x, cuts.T, np.nextafter(cuts.T, np.inf), np.nextafter(cuts.T, -np.inf)])
    done = export(run, tmp_path / "new/model.onnx")
    assert_same(done.model, x, predict(run, [table(tmp_path / "new.csv", x)]))
    assert [len(answers(done.model, x[:n])["score"]) for n in (0, 1)] == [0, 1]


def test_a_private_regression_and_a_flat_calibrator(tmp_path, run):
    folder, x = RunFolder(run), sample(200, 2, 1)[0]
    model = folder.load_model()
    own = Logistic.of(model.arrays)
    limits = np.stack([own.centre - abs(own.centre), own.centre + abs(own.centre)])
    arrays = replace(own, limits=limits, unit_length=True, weights=8 * own.weights).arrays()
    folder.save_model(replace(model, arrays=arrays, calibrator=Calibrator(0.2, 0.4)))
    x[0] = np.nan
    assert_same(export(run, tmp_path / "m.onnx").model, x, predict(run, [table(tmp_path / "new.csv", x)]))


@pytest.mark.parametrize("name", ["tabular", "hrv-clusters", "actigraphy"])
def test_stored_runs(tmp_path, name):
    run = shutil.copytree(STORED / name, tmp_path / name)
    (run / "registrations.json").unlink(missing_ok=True)
    done, predictions = export(run, tmp_path / "m.onnx"), predict(run, [run / "input"])
    assert_same(done.model, predictions.features(), predictions)
    assert ("No test figures" in done.card.read_text()) == (name != "hrv-clusters")


@pytest.mark.parametrize("day_features", ["augmented", "baseline", "rhythm"])
def test_days_with_gaps(tmp_path, day_features):
    recipe, rng = get_recipe("actigraphy"), np.random.default_rng(0)
    y = np.repeat(np.arange(12) % 2, 3)
    x = rng.poisson(50 - 5 * y[:, None], (36, 1440)).astype(float)
    x[::4, 100:200] = np.nan
    days = Records.of(x, y, classes=recipe.fixed_classes, subjects=[f"p{n // 3}" for n in range(36)])
    settings = recipe.settings(day_features=day_features, trees=4, augmented_days=4, secure_aggregation=False)
    simulate(recipe, days, out=tmp_path / "run", sites=2, settings=settings)
    (tmp_path / "days").mkdir()
    recipe.write(days, tmp_path / "days")
    done, predictions = (
        export(tmp_path / "run", tmp_path / "m.onnx"),
        predict(tmp_path / "run", [tmp_path / "days"]),
    )
    assert_same(done.model, predictions.features(), predictions)
    assert "one day" in done.warnings[0]


def test_each_clusters_model(tmp_path):
    run = trained(
        tmp_path, visits=60, rounds=1, cluster_rounds=2, strategy="clusters", clusters=2, min_cluster_size=1
    )
    x, seen = sample(30, 2, 1)[0], []
    for cluster in range(3):
        clients = {"her": {"cluster": cluster, "nearest": cluster, "by": "labels"}}
        (run / "registrations.json").write_text(json.dumps({"format": 1, "clients": clients}))
        done = export(run, tmp_path / "m.onnx", cluster=cluster)
        assert_same(done.model, x, predict(run, [table(tmp_path / "new.csv", x)], client="her"))
        assert ("not tested alone" in done.card.read_text()) == bool(cluster) != bool(done.warnings)
        seen.append(answers(done.model, x)["score"].tobytes())
    assert len(set(seen)) == 3
    model = RunFolder(run).load_model()
    RunFolder(tmp_path).save_model(replace(model, arrays=TABULAR.model_for(model.arrays, 2)))
    handed = export(tmp_path, tmp_path / "m.onnx")
    assert answers(handed.model, x)["score"].tobytes() == seen[2]
    assert "cluster 2" in handed.card.read_text()
    with pytest.raises(InputError, match="has the clusters 1 to 2"):
        export(run, tmp_path / "m.onnx", cluster=3)


def test_the_names_and_the_card(tmp_path):
    for number, site in enumerate(("SITEANNA", "SITEBERT")):
        (tmp_path / "data" / site).mkdir(parents=True)
        x, y = sample(150, 2, number)
        x[:9, 4] = 999
        table(tmp_path / "data" / site / "SECRETFILE.csv", x, y)
    settings = TABULAR.settings(model="logistic", exclude=("PERSON0001",), units=("huge=mg/dL",))
    results = simulate(TABULAR, tmp_path / "data", out=tmp_path / "run", sites="folders", settings=settings)
    assert any("SECRETFILE" in warning.reason for warning in results.warnings)
    done = CliRunner().invoke(app, ["export", str(tmp_path / "run"), "--out", str(tmp_path / "a.b.onnx")])
    assert done.exit_code == 0, done.output

    content, card = (tmp_path / "a.b.onnx").read_bytes(), (tmp_path / "a.b.card.html").read_text()
    model = onnx.load_from_string(content)
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    assert json.loads(metadata["feature_names"]) == NAMES
    assert json.loads(metadata["feature_units"]) == ["", "", "mg/dL", "", ""]
    assert json.loads(metadata["class_names"]) == ["no", "yes <i>"]
    assert all(value.doc_string for value in (*model.graph.input, *model.graph.output))
    test = json.loads((tmp_path / "run/metrics.json").read_text())["test"]
    assert "{:.3f} ({:.3f} to {:.3f})".format(test["auc"], *test["intervals"]["auc"]) in card
    assert hashlib.sha256(content).hexdigest() in card
    assert "&lt;b&gt;age" in card and "<b>" not in card and "<i>" not in card
    assert "no differential privacy" in card and "The run&#39;s report has" in card
    for secret in ("PERSON0", "SITEANNA", "SECRETFILE", tmp_path.name):
        assert secret not in card and secret.encode() not in content


@pytest.mark.parametrize("noise", ["local", "shared"])
def test_the_card_claims_no_more_privacy_than_there_is(tmp_path, noise):
    run = trained(
        tmp_path, model="logistic", epsilon=5, rounds=2, noise=noise, secure_aggregation=True, sites=4
    )
    card = export(run, tmp_path / "m.onnx").card.read_text()
    assert "this model is not protected" in card
    assert ("real and honest sites" in card) == (noise == "shared")
    assert "<td>about 0</td>" not in card


@pytest.mark.parametrize("name", ["ecg-anomaly", "heart-sound", "imu-balance"])
def test_other_models_are_refused(tmp_path, name):
    with pytest.raises(InputError, match=f"this model of {name} cannot be exported"):
        export(STORED / name, tmp_path / "m.onnx")
    assert not list(tmp_path.iterdir())


def test_a_recipe_that_does_more_than_its_model_is_refused(tmp_path, run):
    class Doubling(Tabular):
        def predict(self, model, records, settings):
            return super().predict(model, replace(records, x=2 * records.x), settings)

    with pytest.raises(InputError, match="would differ"):
        Exporter(lambda name: Doubling()).export(run, tmp_path / "m.onnx")


def test_bad_arguments(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"ends in \.onnx"):
        export(STORED / "tabular", tmp_path / "model.npz")
    with pytest.raises(InputError, match="no clusters"):
        export(STORED / "tabular", tmp_path / "m.onnx", cluster=1)
    with pytest.raises(InputError, match="not a run folder"):
        export(tmp_path, tmp_path / "m.onnx")
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(InputError, match="export extra"):
        export(STORED / "tabular", tmp_path / "m.onnx")
