import csv
import shutil
from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from harness import free_port, metrics_of, rows_of, vitalfed
from vitalfed.common import InputError
from vitalfed.common.seeds import generator
from vitalfed.datasets import Records
from vitalfed.datasets.hrv.synthetic import write_cohort
from vitalfed.datasets.splits import hold_out
from vitalfed.protocol.general import Evaluate
from vitalfed.recipes import get_recipe, predict, register, simulate
from vitalfed.runtime import apps
from vitalfed.server.run_folder import RunFolder

RECIPE = get_recipe("hrv-clusters")
SHORT = RECIPE.settings(rounds=12, cluster_rounds=12)


def visits_of(folder):
    with (folder / "visits.csv").open() as stream:
        return list(csv.DictReader(stream))


def write(path, rows):
    with path.open("w", newline="") as stream:
        writer = csv.DictWriter(stream, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    return path


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    data, run = tmp_path_factory.mktemp("cohort"), tmp_path_factory.mktemp("run")
    write_cohort(data, seed=7)
    return data, run, simulate(RECIPE, data, out=run, settings=SHORT)


def test_planted_groups_are_found_and_beat_fedavg(planted):
    data, run, results = planted
    truth = {row["subject"]: row["planted_group"] for row in visits_of(data)}
    found = RunFolder(run).load_registrations()
    assert len(found) == 80
    assert adjusted_rand_score([truth[name] for name in found], [c.nearest for c in found.values()]) >= 0.9
    baselines = metrics_of(run)["baselines"]
    assert baselines["labelled_registration"]["accuracy"] >= baselines["fedavg"]["accuracy"] + 0.1
    assert {"local_only", "commonest_label"} < set(baselines)
    # The groups' features are alike, so with no labels a person must get the global model.
    assert results.scores["test"].figures == baselines["fedavg"]
    page = (run / "report.html").read_text()
    for words in (
        "Dendrogram",
        "Cluster sizes",
        "Confusion matrix",
        "Synthetic data.",
        "own update",
    ):
        assert words in page


def test_alike_clients_get_one_cluster_unless_a_cut_is_given(tmp_path):
    write_cohort(tmp_path, seed=7, groups=1)
    data, settings = tmp_path / "visits.csv", SHORT.changed(cluster_rounds=1)
    assert simulate(RECIPE, data, out=tmp_path / "auto", settings=settings).facts["Clusters"].startswith("1")
    assert {choice.cluster for choice in register(tmp_path / "auto", [data]).values()} == {0}
    forced = simulate(
        RECIPE,
        data,
        out=tmp_path / "forced",
        settings=settings.changed(clusters=4, linkage="ward", min_cluster_size=1),
    )
    assert {site.cluster for site in forced.sites} == {1, 2, 3, 4}


def test_a_site_uses_its_clusters_model_only_if_its_validation_records_prefer_it(planted):
    data, run, _ = planted
    model, records = RunFolder(run).load_model().arrays, RECIPE.read(data, SHORT)
    trainer, good = RECIPE.trainer("all", records, SHORT), model["weights"]
    bad = np.random.default_rng(0).normal(size=good.shape).astype(np.float32)

    def scores(**weights):
        request = Evaluate(model={"scaling": model["scaling"], **weights}, part="validation", classes=3)
        return trainer.predict(request, trainer.test)["test"].scores.tolist()

    assert scores(weights=good, cluster=bad) == scores(weights=good) != scores(weights=bad)
    assert scores(weights=bad, cluster=good) == scores(weights=good)


def test_later_labels_never_choose_a_model_and_the_headline_uses_no_label(planted):
    data, run, _ = planted
    records, model = RECIPE.read(data, SHORT), RunFolder(run).load_model().arrays
    held = records.take(hold_out(records, 0.2, generator(0, "test")))
    scored, answers = RECIPE.assess(model, held, SHORT)
    later = np.isin(held.rows, scored.rows)
    for person in set(scored.subjects):
        own = held.subjects == person
        assert held.rows[own & ~later].max() < held.rows[own & later].min()
    _, later_changed = RECIPE.assess(model, replace(held, y=(held.y + later) % 3), SHORT)
    _, all_changed = RECIPE.assess(model, replace(held, y=(held.y + 1) % 3), SHORT)
    for name, answer in answers.items():
        np.testing.assert_array_equal(later_changed[name].scores, answer.scores)
        assert np.array_equal(all_changed[name].scores, answer.scores) == (name in ("test", "fedavg"))


def test_a_later_client_registers_by_command_and_predict_uses_it(planted, tmp_path):
    data, run, _ = planted
    trained = RunFolder(run).load_registrations()
    new = [row for row in visits_of(data) if row["subject"] not in trained]
    seen = {}
    earlier = [
        row
        for row in new
        if seen.setdefault(row["subject"], []).append(row) or len(seen[row["subject"]]) <= 3
    ]
    later = write(tmp_path / "later.csv", [row for row in new if row not in earlier])
    (tmp_path / "run").mkdir()
    shutil.copy(run / "model.npz", tmp_path / "run")

    before = list(predict(tmp_path / "run", [later]).rows())
    choices = rows_of(vitalfed("register", tmp_path / "run", write(tmp_path / "earlier.csv", earlier)))
    after = rows_of(vitalfed("predict", tmp_path / "run", later))
    assert {row["model"] for row in before} == {"global"}
    assert len(choices) == 20
    assert {(row["subject"], row["model"]) for row in after} <= {
        (row["client"], row["model"]) for row in choices
    }
    accuracy = [np.mean([row["prediction"] == row["label"] for row in rows]) for rows in (before, after)]
    assert accuracy[0] < 0.6 < 0.9 < accuracy[1]

    name = choices[0]["client"]
    assert {row["model"] for row in predict(tmp_path / "run", [later], client=name).rows()} == {
        choices[0]["model"]
    }
    with pytest.raises(InputError, match="not registered"):
        predict(tmp_path / "run", [later], client="nobody")
    assert register(tmp_path / "run", [later], client="clinic", use_labels=False)["clinic"].by == "features"
    assert len(RunFolder(tmp_path / "run").load_registrations()) == 21


def shifted_groups(people, visits):
    """Two groups with opposite labels, which the second feature tells apart."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(people) % 2, visits)
    x = rng.normal(size=(len(group), 2)) + np.outer(group, [0, 1.2])
    subjects = np.repeat([f"p{i}" for i in range(people)], visits)
    return Records.of(
        x, (x[:, 0] > 0) ^ group, classes=("healthy", "ill"), subjects=subjects, features=("a", "b")
    )


def test_without_labels_a_person_is_placed_by_their_features(tmp_path, monkeypatch):
    settings = SHORT.changed(model="linear", log_features=False, learning_rate=0.5)
    simulate(RECIPE, shifted_groups(50, 24), out=tmp_path / "together", settings=settings)
    metrics = metrics_of(tmp_path / "together")
    assert metrics["test"]["accuracy"] > 0.85 > 0.65 > metrics["baselines"]["fedavg"]["accuracy"]

    monkeypatch.setattr(apps, "_FEWEST_TOGETHER", 1000)
    simulate(RECIPE, shifted_groups(50, 24), out=tmp_path / "in turn", settings=settings)
    together, in_turn = (RunFolder(tmp_path / name).load_model().arrays for name in ("together", "in turn"))
    np.testing.assert_allclose(together["clusters"], in_turn["clusters"], atol=1e-5)


def test_clusters_between_real_agents(tmp_path, start):
    vitalfed("init", tmp_path / "fed", "--host", f"127.0.0.1:{free_port()}")
    records = shifted_groups(4, 60)
    for person in ("p0", "p1", "p2", "p3"):
        (tmp_path / person).mkdir()
        RECIPE.write(records.take(records.subjects == person), tmp_path / person)
        vitalfed("invite", tmp_path / "fed", person, "--out", tmp_path / f"{person}.kit")
        start("agent", tmp_path / f"{person}.kit", "--data", tmp_path / person)
    quick = ("--set", "model=linear", "--set", "rounds=5", "--set", "learning_rate=0.5")
    quick += ("--set", "classes=healthy,ill")  # a site of one person names no class
    vitalfed("server", tmp_path / "fed", "hrv-clusters", "--out", tmp_path / "run", *quick)
    clusters = [choice.cluster for choice in RunFolder(tmp_path / "run").load_registrations().values()]
    assert clusters in ([1, 2, 1, 2], [2, 1, 2, 1])
    metrics = metrics_of(tmp_path / "run")
    assert metrics["test"]["n"] == 48
    assert metrics["test"]["accuracy"] > metrics["baselines"]["fedavg"]["accuracy"] + 0.1


def test_the_papers_settings_by_name_give_way_to_those_given():
    paper = RECIPE.settings(preset="paper", rounds=3)
    assert (paper.model, paper.rounds, paper.cluster_rounds) == ("cnn", 3, 20)
    assert (paper.optimiser, paper.learning_rate, paper.momentum) == ("sgd", 0.1, 0.5)


def test_hrv_phq9_runs_from_its_two_files(tmp_path, real_data):
    settings = SHORT.changed(
        subject_column="deviceId", label_column="PHQ9_1", bands="phq9", rounds=3, cluster_rounds=2
    )
    results = simulate(RECIPE, real_data / "hrv-phq9", out=tmp_path, settings=settings)
    assert (len(results.sites), metrics_of(tmp_path)["test_by_subject"]["n"]) == (39, 10)
    assert not {"ISI_1", "MEQ", "PHQ9_1", "date", "deviceId"} & set(RunFolder(tmp_path).load_model().features)


def test_heart_failure_from_rr_files(tmp_path, real_data):
    results = simulate(RECIPE, real_data / "rr-heart-failure", out=tmp_path, settings=SHORT)
    assert (results.classes, len(results.sites)) == (["normal", "chf"], 66)
    assert results.scores["test"].figures["uar"] > 0.65
    (choice,) = register(tmp_path, [real_data / "rr-heart-failure/chf/chf201_rr_secs.txt"]).values()
    assert choice.by == "features"
