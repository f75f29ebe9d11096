import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from harness import cohort_of
from vitalfed.clients.agent.gate.names import Declared, Holders, noisy_names
from vitalfed.common import InputError
from vitalfed.common.progress import Progress
from vitalfed.common.settings import first_values, resolve
from vitalfed.datasets.pooling import pooled
from vitalfed.datasets.records import task_of
from vitalfed.protocol.general import Describe
from vitalfed.recipes import get_recipe, predict, simulate
from vitalfed.server.agreement import agree
from vitalfed.server.run_folder import RunFolder
from vitalfed.strategies.classifier import GlobalClassifier

RECIPE = get_recipe("imu-balance")
STORED = Path(__file__).parents[1] / "stored"
RELEASED = STORED / "format-1/runs/imu-balance"


def write_trial(path, rng, hertz, *, seconds=10, scale=1):
    time = np.arange(seconds * 50) / 50
    axes = rng.normal(0, 0.02, (3, len(time))) + rng.uniform(0.1, 0.2, (3, 1)) * np.sin(6.283 * hertz * time)
    np.savetxt(path, np.vstack([time, scale * axes]).T, "%.4f", ",", header="time,x,y,z", comments="")
    return path


def write_study(folder, people, seed=0, tasks=("Rest", "Hold"), column="task"):
    """Patients shake at 4 Hz in the first task and at 8 in the second, and controls the other way round."""
    rng, lines = np.random.default_rng(seed), [f"file,subject,label,{column}"]
    folder.mkdir(parents=True)
    for person in range(people):
        for trial, task in enumerate(tasks):
            write_trial(folder / f"{person}-{trial}.csv", rng, 4 if (person + trial) % 2 else 8)
            lines.append(f"{person}-{trial}.csv,{person:03},{('control', 'patient')[person % 2]},{task}")
    (folder / "labels.csv").write_text("\n".join(lines))
    return folder


def prepared(path, **values):
    settings = RECIPE.settings(**values)
    return RECIPE.prepare(RECIPE.read(path, settings), settings, cache=path, progress=Progress())


def tasks_in(features):
    return set(map(task_of, features)) - {""}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study") / "data", 24)


@pytest.fixture(scope="module")
def run(study):
    simulate(RECIPE, study, out=study.parent / "run", settings=RECIPE.settings(test_fraction=0), sites=2)
    return study.parent / "run"


@pytest.mark.parametrize(
    ("assignments", "method"),
    [
        ("", "auto"),
        ("seed=3 rounds=9 rate=40 secure_aggregation=true strategy=fedavg weights=none", "auto"),
        ("method=auto hidden=100 model=mobilenet_v2", "auto"),
        *((own, "spectral") for own in ("epsilon=8", "ridge=1", "tasks=a", "model=logistic")),
        *((own, "images") for own in ("preset=paper", "weights=w.pt", "model=cnn", "model=mobilenet_v2")),
        *((own, "images") for own in ("transform=mel", "amplitude=none", "strategy=median", "epochs=2")),
        *((own, "images") for own in ("compress=true", "method=images epsilon=8", "method=auto hidden=9")),
    ],
)
def test_the_method_follows_the_settings_and_reaches_the_sites(assignments, method):
    settings = resolve(RECIPE.settings, assignments=assignments.split())
    assert settings.method == method and settings.changed() == settings
    job = RECIPE.job(settings)
    assert RECIPE.with_reading(RECIPE.job_values(job), []) == settings.model_copy(update={"weights": None})
    released = re.search(r"imu_balance:ImuSettings\(.*", (STORED / "api-1/names.txt").read_text())[0]
    assert all(f" {name}=" in released for name in job.settings) == (method != "spectral")


def test_privacy_is_for_people_and_what_was_stored_stays_as_it_was():
    for new in (RECIPE.settings(epsilon=8), RECIPE.settings().changed(epsilon=8)):
        assert (new.privacy_unit, new.rounds, new.dp_clip) == ("person", 30, 0.5)
    assert not RECIPE.settings(epsilon=8, privacy_unit="record").pool_by_person
    stored = RunFolder(RELEASED).load_model().settings | {"model": "mobilenet_v2"}
    old = RECIPE.with_reading(first_values(RECIPE.settings) | stored, [])
    assert (old.method, old.pretrained, RECIPE.settings(**stored).method) == (
        "images",
        "torchvision",
        "images",
    )
    with pytest.raises(InputError, match="ridge needs"):
        resolve(RECIPE.settings, assignments=["ridge=1", "model=cnn"])


def test_sites_that_all_make_images_get_the_network(study):
    job = RECIPE.job(RECIPE.settings())
    assert RECIPE.with_reading(RECIPE.job_values(job), ["weights=w.pt"]).method == "images"
    sites = cohort_of("imu-balance", {"a": study}, model="cnn")[0].ask(Describe())
    assert isinstance(RECIPE.method(RECIPE.settings()).for_sites(sites), GlobalClassifier)


def test_the_persons_score_is_that_of_scikit_learn_and_rows_stay_windows(study, run, tmp_path):
    new = write_study(tmp_path / "new", 6, 1, tasks=("rest", " HOLD"))
    train, test = pooled(prepared(study)), pooled(prepared(new))
    used = train.x.std(axis=0) > 0
    x, unseen = ((own.x - train.x.mean(axis=0))[:, used] / train.x.std(axis=0)[used] for own in (train, test))
    expected = LogisticRegression(C=0.1, tol=1e-9).fit(x, train.y).predict_proba(unseen)[:, 1]
    found = predict(run, [new])
    rows = list(found.rows())
    np.testing.assert_allclose([row["person_score"] for row in rows], np.repeat(expected, 2), atol=1e-3)
    assert [row["person_prediction"] for row in rows] == [row["label"] for row in rows]
    assert not found.warnings()


def test_predict_warns_of_absent_tasks_and_strange_values_and_refuses_other_sensors(run, tmp_path):
    rng = np.random.default_rng(0)
    usual, tiny = (
        " ".join(predict(run, [write_trial(tmp_path / "a.csv", rng, 4, scale=scale)]).warnings())
        for scale in (1, 0.01)
    )
    assert "none of the model's tasks, 'hold', 'rest'" in usual and "total power" not in usual
    assert "outside the model's training range" in tiny
    with pytest.raises(InputError, match="holds acceleration"):
        predict(run, [tmp_path / "a.csv"], assignments=["unit=g"])
    with pytest.raises(InputError, match="2 of 3 axes"):
        predict(run, [tmp_path / "a.csv"], assignments=["axes=x,y"])


def test_a_person_who_lacks_a_state_that_the_model_knows_is_doubted(tmp_path):
    study = write_study(tmp_path / "data", 12, column="note")
    rng, settings = np.random.default_rng(0), RECIPE.settings(test_fraction=0)
    for file in study.glob("*-1.csv"):
        write_trial(file, rng, 1, scale=10)
    simulate(RECIPE, study, out=tmp_path / "run", settings=settings, sites=1)
    assert not predict(tmp_path / "run", [study]).warnings()
    assert "still in every window" in predict(tmp_path / "run", [study / "0-0.csv"]).warnings()[-1]


def test_a_short_trial_keeps_its_frequencies(tmp_path):
    records = prepared(write_trial(tmp_path / "a.csv", np.random.default_rng(0), 6, seconds=6))
    assert records.x[0, records.features.index("tremor frequency, still")] == pytest.approx(6, abs=0.1)


def test_sites_may_differ_in_tasks_and_a_rare_one_stays_at_its_site(tmp_path):
    data = tmp_path / "data"
    folders = {
        "a": write_study(data / "a", 10),
        "b": write_study(data / "b", 10, 1, tasks=("REST", "Walk"), column="Exercise"),
        "c": write_study(data / "c", 10, 2, column="note"),
    }
    table = data / "a/labels.csv"
    table.write_text(table.read_text().replace("Hold", "Mrs Smith's own", 1))
    sites = cohort_of("imu-balance", folders)[0].ask(Describe())
    assert [tasks_in(own.features) for own in sites.values()] == [{"rest", "hold"}, {"rest", "walk"}, set()]
    assert tasks_in(agree(sites)["features"]) == {"rest", "hold", "walk"}
    results = simulate(RECIPE, data, out=tmp_path / "run", settings=RECIPE.settings(), sites="folders")
    assert tasks_in(RunFolder(tmp_path / "run").load_model().features) == {"rest", "hold", "walk"}
    assert any("1 of its tasks" in own.reason for own in results.warnings)
    assert not any(b"smith" in file.read_bytes().lower() for file in (tmp_path / "run").glob("*.*"))


def test_with_epsilon_only_declared_tasks_are_named(study, tmp_path):
    assert not tasks_in(prepared(study, epsilon=8).features)
    records = prepared(study)
    names = noisy_names(
        records, Declared(records.classes, tasks=["rest"]), Holders(records), lambda votes: ()
    )
    assert tasks_in(names.features) == {"rest"}
    settings = RECIPE.settings(epsilon=100, tasks=("Rest", "Hold", "Walk"), test_fraction=0.5)
    results = simulate(RECIPE, study, out=tmp_path, settings=settings, sites=1)
    assert tasks_in(RunFolder(tmp_path).load_model().features) == {"rest", "hold", "walk"}
    assert results.scores["test"].figures["auc"] > 0.9


def test_the_task_column_is_no_other_column_and_survives_a_split(study, tmp_path):
    assert not tasks_in(prepared(study, task_column="none").features)
    with pytest.raises(InputError, match="names the file, person or label"):
        prepared(study, task_column="subject")
    RECIPE.write(RECIPE.read(study, RECIPE.settings()), tmp_path)
    np.testing.assert_array_equal(prepared(tmp_path).x, prepared(study).x)


def test_it_loads_neither_torch_nor_scipys_signal_package(study, tmp_path):
    program = (
        "import sys; from vitalfed.recipes import get_recipe, predict, simulate; data, out = sys.argv[1:];"
        "recipe = get_recipe('imu-balance'); simulate(recipe, data, out=out, settings=recipe.settings());"
        "predict(out, [data]).warnings(); sys.exit(bool({'torch', 'scipy.signal'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", program, study, tmp_path / "run"], check=True)
