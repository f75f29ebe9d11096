import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from harness import assert_same_model, cohort_of, free_port, metrics_of, rows_of, vitalfed, wait_until
from vitalfed import reports
from vitalfed.common.errors import InputError
from vitalfed.common.progress import Progress
from vitalfed.datasets import Records
from vitalfed.datasets.activity.day_to_day import person_rows
from vitalfed.privacy.policy import Policy
from vitalfed.protocol.forest import SumHours
from vitalfed.recipes import export, get_recipe, predict, simulate
from vitalfed.runtime.apps import Responder, local_grid
from vitalfed.runtime.deployment import carry_out
from vitalfed.runtime.evaluation import evaluate
from vitalfed.runtime.site import Site
from vitalfed.runtime.study.orders import TrainOrder
from vitalfed.runtime.study.validation import validate_order
from vitalfed.server.coordinator import Coordinator
from vitalfed.server.run_folder import RunFolder
from vitalfed.server.transport.local_grid import LocalGrid
from vitalfed.strategies.trees import actigraphy

RECIPE = get_recipe("actigraphy")


def people(count, days=6):
    """Patients move half as much, but only from 10 to 12 o'clock."""
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(count) % 2, days)
    rates = np.full((len(labels), 1440), 100.0)
    rates[labels == 1, 600:720] = 50
    subjects, times = (
        np.repeat([f"p{i}" for i in range(count)], days),
        np.tile(np.arange(days) * 86400.0, count),
    )
    return Records.of(
        rng.exponential(rates).round(),
        labels,
        classes=("control", "condition"),
        subjects=subjects,
        times=times,
    )


def irregular(count, days=6):
    """Patients also differ more from one day to the next."""
    records = people(count, days)
    swing = np.random.default_rng(1).normal(size=len(records)) * np.where(records.y, 0.5, 0.05)
    return replace(records, x=(records.x * np.exp(swing)[:, None]).round().astype(np.float32))


@pytest.fixture(scope="module")
def regression(tmp_path_factory):
    out = tmp_path_factory.mktemp("regression") / "run"
    return out, simulate(RECIPE, irregular(8), out=out, settings=RECIPE.settings(test_fraction=0))


def test_masked_one_person_sites_give_the_pooled_regression(regression):
    (run, results), rows = regression, person_rows(irregular(8))
    assert (len(results.sites), results.masked, results.settings["model"]) == (8, True, "logistic")
    assert {"Odds ratios", "Activity through the day"} <= {chart.title for chart in results.charts}
    x = StandardScaler().fit_transform(rows.x.astype(float))
    theirs = LogisticRegression(C=0.1, class_weight="balanced", tol=1e-10).fit(x, rows.y).predict_proba(x)
    answers = list(predict(run, [irregular(8)]).rows())
    assert [row["person_score"] for row in answers] == pytest.approx(np.repeat(theirs[:, 1], 6), abs=1e-4)
    assert len({row["score"] for row in answers[:6]}) == 6


@pytest.mark.parametrize("days", [1, 2, 6])
def test_a_person_of_few_days_gets_a_score_and_a_warning(regression, days):
    answers = predict(regression[0], [irregular(8).take(np.arange(days))])
    assert [0 < row["person_score"] < 1 for row in answers.rows()] == [True] * days
    assert any("fewer than 5 days" in line for line in answers.warnings()) == (days < 5)


def test_counts_of_another_size_are_warned_of(regression):
    days = irregular(8)
    for factor in (1, 1000):
        warnings = predict(regression[0], [replace(days, x=days.x * factor)]).warnings()
        assert any("outside the model's training range" in line for line in warnings) == (factor > 1)


def test_an_exported_regression_scores_days_and_people(regression, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    answers = predict(regression[0], [irregular(2)])
    session = onnxruntime.InferenceSession(str(export(regression[0], tmp_path / "m.onnx").model))
    x, rows = answers.features(), list(answers.rows())
    (scores,) = session.run(["score"], {session.get_inputs()[0].name: np.vstack([x, x[:6].mean(axis=0)])})
    assert scores == pytest.approx([*(row["score"] for row in rows), rows[0]["person_score"]], abs=1e-4)


def test_one_person_sites_learn_under_shared_noise(tmp_path):
    days = irregular(28)
    train = np.isin(days.subjects, [f"p{i}" for i in range(8)]) & (np.arange(len(days)) > 4)
    settings = RECIPE.settings(epsilon=500, noise="shared", rounds=4, test_fraction=0)
    results = simulate(RECIPE, days.take(train), out=tmp_path, settings=settings)
    assert [site.privacy.unit for site in results.sites] == ["person"] * 8
    scores = predict(tmp_path, [days]).prediction.person_scores[48:, 1]
    assert (scores[days.y[48:] == 1, None] > scores[days.y[48:] == 0]).mean() > 0.9


@pytest.mark.parametrize("values", [{"preset": "paper"}, {"trees": 9}, {"day_features": "rhythm"}])
def test_the_trees_settings_select_them(values):
    for settings in (RECIPE.settings(**values), RECIPE.settings().changed(**values)):
        job = RECIPE.job(settings)
        assert RECIPE.with_reading(RECIPE.job_values(job), []).model == settings.model == "extra_trees"
        assert not job.settings.keys() & {"preset", "rounds", "epsilon", "ridge"}
    assert RECIPE.settings().changed(seed=1).fits_logistic
    assert RECIPE.settings(day_features="augmented").model == "extra_trees"
    for other, words in (({"epsilon": 8}, "no differential privacy"), ({"model": "logistic"}, "of trees")):
        with pytest.raises(InputError, match=words):
            RECIPE.settings().changed(**values, **other)


@pytest.mark.parametrize("knows", [True, False])
def test_the_default_takes_the_trees_for_an_agent_that_knows_no_other(tmp_path, monkeypatch, knows):
    def with_reading(values, assignments, own=RECIPE.with_reading):
        if not knows and "rounds" in values:
            raise InputError("unknown setting 'rounds'")
        return own(values, assignments)

    monkeypatch.setattr(RECIPE, "with_reading", with_reading)
    monkeypatch.setattr(reports, "write_report", lambda folder: None)
    settings, days = RECIPE.settings(secure_aggregation=False), irregular(2)
    order = TrainOrder(recipe=RECIPE.name, settings=settings.model_dump(mode="json"), out=tmp_path)
    with local_grid(RECIPE, 0, {"clinic": replace(days, x=days.x * (1 + 99 * days.y[:, None]))}, {}) as grid:
        order.settings["test_fraction"] = 0
        results = carry_out(order, grid, get_recipe, invited=["clinic"], progress=Progress())
    assert results.settings["model"] == ("logistic" if knows else "extra_trees")
    assert any("Upgrade the agent" in note for note in results.notes) != knows
    monkeypatch.undo()
    assert len(list(predict(tmp_path, [days]).rows())) == len(days)
    assert RECIPE.for_older_agents(settings.changed(epsilon=8)) is None


@pytest.mark.parametrize(
    "values", [{}, {"epsilon": 500, "noise": "shared", "rounds": 2}, {"trees": 1, "augmented_days": 9}]
)
def test_devices_train_on_their_files_and_validate(tmp_path, monkeypatch, values):
    def conduct(order):
        return carry_out(order, grid, get_recipe, invited=names, progress=Progress())

    monkeypatch.setattr(reports, "write_report", lambda folder: None)
    days, names, sites = irregular(4), ["p0", "p1", "p2", "p3"], []
    for name, count in zip(names, (6, 6, 2, 1), strict=True):
        (tmp_path / name).mkdir()
        RECIPE.write(days.take(np.flatnonzero(days.subjects == name)[:count]), tmp_path / name)
        policy = Policy(shared_noise=True)
        sites.append(Site(name, tmp_path / name, state=tmp_path / f"{name}.state", policy=policy))
    grid = LocalGrid({site.name: Responder(site, {RECIPE.name: RECIPE}) for site in sites})
    settings = RECIPE.settings(offline_wait=0, quorum_wait=0, **values).model_dump(mode="json")
    assert len(conduct(TrainOrder(recipe=RECIPE.name, settings=settings, out=tmp_path / "run")).sites) == 4
    theirs = conduct(validate_order(get_recipe, tmp_path / "run", tmp_path / "validation"))
    ours = evaluate(get_recipe, tmp_path / "run", [tmp_path / name for name in names])
    assert np.array(theirs.scores["test"].confusion) == pytest.approx(
        np.array(ours.scores["test"].confusion), abs=0.5
    )
    for site in sites:
        site.ledger.close()


def test_a_profile_leaves_out_whom_the_policy_took_out():
    trainer = RECIPE.trainer("site", people(5), RECIPE.settings(test_fraction=0))
    trainer.training = trainer.training.take(trainer.training.y == 0)
    assert trainer.profiled().label_counts().tolist() == [18, 0]


def test_the_forest_of_55_masked_sites_is_that_of_one_site(tmp_path, real_data):
    settings = RECIPE.settings(trees=5, augmented_days=20, test_fraction=0)
    days = RECIPE.read(real_data / "depresjon", settings)
    many = simulate(RECIPE, days, out=tmp_path / "many", settings=settings)
    one = simulate(RECIPE, days, out=tmp_path / "one", settings=settings, sites=1)
    assert (len(many.sites), many.masked, len(one.sites), one.masked) == (55, True, 1, False)
    assert_same_model(tmp_path / "many", tmp_path / "one")
    assert len(RunFolder(tmp_path / "one").load_model().arrays["feature"]) > 200


def test_the_report_finds_the_planted_hours(tmp_path):
    settings = RECIPE.settings(trees=20, augmented_days=30)
    results = simulate(RECIPE, people(12), out=tmp_path, settings=settings)
    charts = {chart.title: np.array([series.y for series in chart.series]) for chart in results.charts}
    assert set(np.argsort(charts["Which hours matter"][0])[-2:]) == {10, 11}
    assert charts["Relative difference"][0, [3, 10]] == pytest.approx([0, -50], abs=8)
    assert charts["Activity through the day"][:, 10] == pytest.approx([100, 100, 55, 55], abs=8)
    assert results.scores["test_by_subject"].figures["accuracy"] == 1
    assert metrics_of(tmp_path)["test"]["n"] == 60


@pytest.mark.parametrize(
    "values", [{"model": "id3"}, {"day_features": "baseline"}, {"day_features": "rhythm"}]
)
def test_other_models_and_features_train_and_predict(tmp_path, values):
    days = people(10)
    days = replace(days, x=days.x / (1 + days.y[:, None]))
    simulate(
        RECIPE,
        days,
        out=tmp_path / "run",
        settings=RECIPE.settings(trees=10, augmented_days=10, min_leaf=2, **values),
    )
    (tmp_path / "data").mkdir()
    RECIPE.write(days, tmp_path / "data")
    rows = rows_of(vitalfed("predict", tmp_path / "run", tmp_path / "data"))
    assert len(rows) == 60
    assert np.mean([row["person_prediction"] == row["label"] for row in rows]) >= 0.9


def test_augmented_days_never_cross_a_split():
    days = people(1, days=10)
    numbered = replace(days, x=np.repeat(np.arange(10, dtype=np.float32), 1440).reshape(10, 1440))
    regression = RECIPE.trainer("device", numbered, RECIPE.settings())
    means = [np.log1p(own).mean() for own in (range(8), (8, 9))]
    assert [*regression.training.x[:, 0], *regression.test.x[:, 0]] == pytest.approx(means)
    trainer = RECIPE.trainer("device", numbered, RECIPE.settings(preset="paper"))
    assert (len(trainer.training), set(trainer.training.x.ravel())) == (100, set(range(8)))
    assert (len(trainer.test), set(trainer.test.x.ravel())) == (100, {8, 9})


@pytest.mark.parametrize("patients", [1, 2, 3])
def test_the_coordinator_gets_hourly_means_only_of_three_or_more(monkeypatch, patients):
    def total(cohort, request, total=actigraphy.total):
        sums.append(total(cohort, request))
        return sums[-1]

    sums, days = [], people(6)
    monkeypatch.setattr(actigraphy, "total", total)
    shares = {f"p{i}": days.take(days.subjects == f"p{i}") for i in (0, 2, 4, 1, 3, 5)[: 3 + patients]}
    cohort, settings = cohort_of("actigraphy", shares, trees=1, augmented_days=5, test_fraction=0)
    Coordinator(cohort.job, 1, 1).conduct(RECIPE.method(settings), cohort._grid)
    for label, size in enumerate((3, patients)):
        if size < 3:
            assert not any(own["means"][label].any() for own in sums)
        else:
            pooled = days.x[days.y == label].reshape(-1, 24, 60).mean(axis=(0, 2))
            assert sums[-1]["means"][label, 0] / 3 == pytest.approx(pooled, abs=0.01)


@pytest.mark.parametrize("among", [None, np.full((2, 2, 24), 99.0)])
@pytest.mark.parametrize(
    ("count", "min_people", "masked", "shown"),
    [
        (5, 1, True, [3, 0]),
        (5, 1, False, [3, 0]),
        (7, 4, True, [4, 0]),
        (1, 1, False, [0, 0]),
        (1, 2, True, [0, 0]),
    ],
)
def test_a_site_withholds_a_small_class_whatever_it_is_told(among, count, min_people, masked, shown):
    settings = RECIPE.settings(augmented_days=2, test_fraction=0, secure_aggregation=masked)
    trainer = RECIPE.trainer("site", replace(people(count), min_people=min_people), settings)
    reply = trainer.sum_hours(SumHours(among=among))
    assert reply.people.max(axis=(1, 2)).tolist() == shown
    assert reply.means.any(axis=(1, 2)).tolist() == [size > 0 for size in shown]


def test_real_agents_stay_light_and_one_may_die(tmp_path, start):
    fed, days, agents = tmp_path / "fed", people(5), []
    vitalfed("init", fed, "--host", f"127.0.0.1:{free_port()}")
    for person in np.unique(days.subjects):
        (tmp_path / person).mkdir()
        RECIPE.write(days.take(days.subjects == person), tmp_path / person)
        vitalfed("invite", fed, person, "--out", tmp_path / f"{person}.kit")
        agents.append(start("agent", tmp_path / f"{person}.kit", "--data", tmp_path / person))
    vitalfed("privacy", "--data", tmp_path / "p0", "--set", "require_masking=true")

    plain = vitalfed(
        "server", fed, "actigraphy", "--out", tmp_path / "plain", "--set", "secure_aggregation=false", code=1
    )
    assert "p0: its policy demands masking" in plain.stderr
    settings = "--set", "preset=paper", "--set", "offline_wait=2"
    server = start("server", fed, "actigraphy", "--out", tmp_path / "run", *settings)
    wait_until(lambda: (tmp_path / "run" / "checkpoints").exists())
    agents.pop().process.send_signal(signal.SIGKILL)
    assert "The run goes on without p4" in server.finish()
    metrics = metrics_of(tmp_path / "run")
    assert (metrics["rounds"][0]["sites"], metrics["rounds"][-1]["sites"]) == (5, 4)
    assert (metrics["test"]["n"], metrics["test"]["accuracy"] > 0.9) == (400, True)
    for agent in agents:
        assert not [area for area in psutil.Process(agent.process.pid).memory_maps() if "torch" in area.path]
        status = Path(f"/proc/{agent.process.pid}/status").read_text()
        assert int(status.split("VmHWM:")[1].split()[0]) < 200_000
