import shutil
from dataclasses import replace

import numpy as np
import pytest
from sklearn.datasets import make_classification

from harness import free_port, metrics_of, rows_of, vitalfed
from vitalfed.common import InputError
from vitalfed.common.seeds import generator
from vitalfed.datasets import Records
from vitalfed.datasets.splits import hold_out
from vitalfed.recipes import get_recipe, predict, simulate
from vitalfed.server.run_folder import RunFolder

RECIPE = get_recipe("heart-sound")


def study(count, width=12):
    """Only the last two columns, which a host gets, say anything."""
    x, y = make_classification(
        count, width, n_redundant=0, n_clusters_per_class=1, class_sep=1.8, shuffle=False, random_state=1
    )
    ids, names = (
        [f"{n:04}" for n in np.random.default_rng(0).permutation(count)],
        [f"c{n}" for n in range(width)],
    )
    return Records.of(x[:, ::-1], y, classes=("normal", "abnormal"), ids=ids, features=names)


def trees_of(run):
    return {
        name: array.tolist() for name, array in RunFolder(run).load_model().arrays.items() if name != "names"
    }


@pytest.mark.parametrize(
    "values",
    [
        {"supervised": True},
        {"pu_method": "bagging"},
        {"pu_method": "naive"},
        {"pu_method": "naive", "prior": "estimated"},
    ],
)
def test_each_way_of_learning_gains_from_the_hosts_columns(tmp_path, values):
    results = simulate(
        RECIPE, study(900), out=tmp_path, settings=RECIPE.settings(encryption="none", **values)
    )
    metrics = metrics_of(tmp_path)
    assert metrics["test"]["uar"] > 0.85 > 0.7 > metrics["baselines"]["guest_alone"]["uar"]
    assert ("knew the labels of 63 positives" in results.protocol) == ("supervised" not in values)


@pytest.mark.parametrize("importance", ["total_gain", "shap"])
def test_selection_keeps_what_matters_and_never_sees_the_test(tmp_path, importance):
    records, settings = (
        study(600, 60),
        RECIPE.settings(encryption="none", supervised=True, trees=5, top_k=2, importance=importance),
    )
    held = hold_out(records, 0.3, generator(0, "test"))
    simulate(RECIPE, records, out=tmp_path / "real", settings=settings)
    simulate(
        RECIPE,
        replace(records, x=np.where(held[:, None], 0, records.x)),
        out=tmp_path / "blank",
        settings=settings,
    )
    trees = trees_of(tmp_path / "real")
    assert trees == trees_of(tmp_path / "blank")
    used = {
        tuple(pair)
        for pair in np.column_stack([np.ravel(trees["party"]), np.array(trees["split"])[..., 0].ravel()])
        if pair[0] >= 0
    }
    assert len(used) <= 2
    assert metrics_of(tmp_path / "real")["test"]["uar"] > 0.9


def test_a_simulated_model_predicts_from_a_table_of_all_columns(tmp_path):
    records = study(300)
    (tmp_path / "data").mkdir()
    RECIPE.write(records, tmp_path / "data")
    settings = RECIPE.settings(supervised=True, trees=2, key_bits=1024)
    for runtime in ("local", "grpc"):
        simulate(
            RECIPE, tmp_path / "data", out=tmp_path / runtime, settings=settings, sites=2, runtime=runtime
        )
    assert trees_of(tmp_path / "local") == trees_of(tmp_path / "grpc")
    rows = list(predict(tmp_path / "grpc", [tmp_path / "data"]).rows())
    assert [row["id"] for row in rows] == records.ids.tolist()
    assert np.mean([row["prediction"] == row["label"] for row in rows]) > 0.9
    shutil.rmtree(tmp_path / "grpc" / "hosts")
    with pytest.raises(InputError, match="has parts at host-1, host-2"):
        predict(tmp_path / "grpc", [tmp_path / "data"])


def test_a_guest_and_a_host_train_and_then_predict_together(tmp_path, start):
    fed, shares = tmp_path / "fed", RECIPE.shares(study(260), 1, 0)
    vitalfed("init", fed, "--host", f"127.0.0.1:{free_port()}")
    vitalfed("invite", fed, "lab", "--out", tmp_path / "lab.kit")
    rng = np.random.default_rng(0)
    for name, share in shares.items():
        (tmp_path / name).mkdir()
        RECIPE.write(share.take(rng.permutation(260)[:240]), tmp_path / name)
    arguments = ("agent", tmp_path / "lab.kit", "--data", tmp_path / "host-1", "--state", tmp_path / "state")
    agent, server = start(*arguments), ("server", fed, "heart-sound", "--out", tmp_path / "run")

    assert "--data" in vitalfed(*server, code=2).stderr
    server += ("--data", tmp_path / "guest", "--set", "supervised=true", "--set", "trees=3")
    assert "simulation only" in vitalfed(*server, "--set", "encryption=none", code=2).stderr
    vitalfed(*server)
    assert metrics_of(tmp_path / "run")["test"]["uar"] > 0.85
    assert RunFolder(tmp_path / "run").load_results().facts["Encryption"] == "Paillier, 2048 bits"
    assert b"c11" not in b"".join(path.read_bytes() for path in (tmp_path / "run").glob("*.json"))

    agent.process.kill()
    agent.process.wait()
    start(*arguments)
    done = vitalfed("predict", tmp_path / "run", tmp_path / "guest", "--federation", fed)
    rows = rows_of(done)
    assert len(rows) == 240 - done.stderr.count("a host does not have the id") < 240
    assert np.mean([row["prediction"] == row["label"] for row in rows]) > 0.9


def test_cinc2016_from_the_recordings(tmp_path, real_data):
    for source in ("training-c", "training-f"):
        shutil.copytree(real_data / "cinc2016" / source, tmp_path / "data" / source)
    settings = RECIPE.settings(encryption="none", supervised=True, test_source="training-c")
    results = simulate(RECIPE, tmp_path / "data", out=tmp_path / "run", settings=settings)
    assert results.scores["test"].figures["n"] == len(list((tmp_path / "data" / "training-c").glob("*.wav")))
    results = simulate(
        RECIPE, tmp_path / "data", out=tmp_path / "mixed", settings=settings.changed(test_source=None)
    )
    assert {"source_only", "source:training-c", "source:training-f", "new_source:training-c"} < set(
        results.scores
    )
    (row,) = predict(tmp_path / "mixed", [next((tmp_path / "data" / "training-f").glob("*.wav"))]).rows()
    assert 0 < row["score"] < 1
