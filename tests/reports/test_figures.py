"""Intervals, calibration and probabilities, from the sites' records to the run folder."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import special
from sklearn import metrics

from harness import metrics_of
from vitalfed.clients.trainers.trainer import Trainer
from vitalfed.common.errors import PayloadError
from vitalfed.common.metrics import Prediction, Tally
from vitalfed.common.progress import Progress
from vitalfed.datasets import Records
from vitalfed.datasets.scoring import tally
from vitalfed.protocol.general import Evaluate, Tallies
from vitalfed.recipes import get_recipe, predict, simulate
from vitalfed.reports import write_report
from vitalfed.reports.tables import class_names
from vitalfed.runtime.apps import local_grid
from vitalfed.runtime.run import Run
from vitalfed.runtime.study.conduct import deploy
from vitalfed.server.run_folder import RunFolder

RECIPE = get_recipe("tabular")
QUICK = {"model": "linear", "rounds": 2}


def cohort(people=180, each=3, ill=0.5):
    rng = np.random.default_rng(0)
    y = np.repeat(np.arange(people) < ill * people, each).astype(int)
    x = np.repeat(rng.normal(size=(people, 2)), each, axis=0) + rng.normal(y[:, None], 0.5, (len(y), 2))
    subjects = np.repeat([f"p{n}" for n in range(people)], each)
    return Records.of(x, y, classes=("well", "ill"), features=("a", "b"), subjects=subjects)


def deployed(out, shares=None, **values):
    shares = shares or RECIPE.shares(cohort(), 3, 0)
    run = Run(RECIPE, RECIPE.settings(**QUICK | values), out, runtime="local", progress=Progress())
    deploy(run, lambda: local_grid(RECIPE, 0, shares, {}), len(shares), (), None)
    return metrics_of(out)["test"], (out / "report.html").read_text()


def rows_of(run, folder):
    (folder / "new.csv").write_text("a,b\n-1.5,-0.5\n0.5,0.4\n2.5,1.5\n")
    return list(predict(run, [folder / "new.csv"]).rows())


@pytest.fixture(scope="module", autouse=True)
def without_drawing():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("vitalfed.reports.drawing.data_uri", lambda chart: "")
        yield


@pytest.fixture(scope="module")
def open_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("open") / "run"
    return out, *deployed(out)


def test_the_sites_sums_give_what_their_records_give_in_one_place(open_run):
    out, test, page = open_run
    settings, model = RECIPE.settings(**QUICK), RunFolder(out).load_model()
    shares = RECIPE.shares(cohort(), 3, 0).items()
    held = Records.join([RECIPE.trainer(site, own, settings).test for site, own in shares])
    answers = RECIPE.predict(model.arrays, held, settings)
    whole = tally(held, answers, bins=100)["test"].all_figures()
    assert (test["people"], len(test["intervals"])) == (held.subject_count(), 10)
    for name, ends in whole["intervals"].items():
        assert test["intervals"][name] == pytest.approx(ends)
    scores = answers["test"].scores[:, 1]
    assert test["brier"] == pytest.approx(metrics.brier_score_loss(held.y, scores))
    mended = metrics.brier_score_loss(held.y, model.calibrator(scores))
    assert test["calibration"]["probability"]["brier"] == pytest.approx(mended, abs=0.01)
    for words in ("{:.3f} to {:.3f}".format(*test["intervals"]["auc"]), "at every site?", "as a risk?"):
        assert words in page


def test_masking_changes_no_interval(open_run, tmp_path):
    test, page = deployed(tmp_path / "run", secure_aggregation=True)
    for name, ends in open_run[1]["intervals"].items():
        assert test["intervals"][name] == pytest.approx(ends, abs=1e-4)
    assert test["calibration"]["slope"] == pytest.approx(open_run[1]["calibration"]["slope"], abs=1e-3)
    assert "Masking hides each site" in page


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("method", ["describe", "evaluate"])
def test_a_site_that_sends_no_sums_costs_only_the_intervals(open_run, tmp_path, monkeypatch, masked, method):
    honest = getattr(Trainer, method)

    def older(self, request):
        reply = honest(self, request)
        if self.site != "site-1":
            return reply
        if method == "evaluate":
            return Tallies.of(reply.unpack())
        return reply.model_copy(update={"detailed_tallies": False})

    monkeypatch.setattr(Trainer, method, older)
    test, page = deployed(tmp_path / "run", secure_aggregation=masked)
    assert (test["intervals"], test["calibration"], test["ppv"]) == (
        {},
        None,
        pytest.approx(open_run[1]["ppv"]),
    )
    assert "a site did not send their sums" in page


def test_under_differential_privacy_there_is_no_interval_and_no_probability(tmp_path):
    test, page = deployed(tmp_path / "run", epsilon=8)
    assert (test["intervals"], test["calibration"], test["brier"]) == ({}, None, None)
    assert "no intervals, Brier score or calibration: under differential privacy" in page
    assert "probability" not in rows_of(tmp_path / "run", tmp_path)[0]


def test_one_person_gives_no_interval(tmp_path):
    own = cohort(400, 1).take(np.random.default_rng(0).permutation(400))
    lone = Records.of(own.x, own.y, classes=own.classes, features=own.features, subjects=["p"] * 400)
    test, page = deployed(tmp_path / "run", {"watch": lone})
    assert test["intervals"] == {}
    assert "one person was tested" in test["interval_note"]
    assert test["interval_note"] in page


def test_clusters_finish_where_a_site_has_no_test_record(tmp_path):
    records = cohort(6, 12)
    shares = {f"p{n}": records.take(np.arange(12 * n, 12 * n + (12 if n else 2))) for n in range(6)}
    test, _ = deployed(tmp_path / "run", shares, strategy="clusters", clusters=2, cluster_rounds=1)
    assert test["people"] == 5


def test_the_probability_follows_the_score_and_owes_nothing_to_the_test(open_run, tmp_path, monkeypatch):
    line, rows = RunFolder(open_run[0]).load_model().calibrator, rows_of(open_run[0], tmp_path)
    assert list(rows[0])[-3:] == ["score", "probability", "label"]
    expected = special.expit(line.intercept + line.slope * special.logit([row["score"] for row in rows]))
    assert [row["probability"] for row in rows] == pytest.approx(expected, abs=1e-6)
    honest = Trainer.evaluate

    def with_false_test_labels(self, request):
        if request.part == "test":
            self.test.y[:] = 1 - self.test.y
        return honest(self, request)

    monkeypatch.setattr(Trainer, "evaluate", with_false_test_labels)
    assert deployed(tmp_path / "run")[0]["auc"] < 0.5
    assert RunFolder(tmp_path / "run").load_model().calibrator == line


def test_a_regressions_score_is_its_probability(tmp_path):
    simulate(RECIPE, cohort(), out=tmp_path / "run", settings=RECIPE.settings(model="logistic"))
    assert all(row["probability"] == row["score"] for row in rows_of(tmp_path / "run", tmp_path))


def test_folds_count_each_person_once_and_do_not_judge_the_final_calibrator(tmp_path):
    simulate(RECIPE, cohort(), out=tmp_path / "run", settings=RECIPE.settings(**QUICK), folds=2)
    found = metrics_of(tmp_path / "run")
    assert (found["test"]["people"], found["warnings"]) == (180, [])
    assert "probability" not in found["test"]["calibration"]


def test_a_class_of_few_people_gets_a_warning_however_many_records_they_have(tmp_path):
    simulate(RECIPE, cohort(100, 20, ill=0.1), out=tmp_path / "run", settings=RECIPE.settings(**QUICK))
    (warning,) = metrics_of(tmp_path / "run")["warnings"]
    assert "'ill' (40 records of 2 people)" in warning["reason"]
    assert "'well'" not in warning["reason"]


def test_a_stored_run_says_that_it_has_no_intervals(tmp_path):
    stored = next((Path(__file__).parents[1] / "stored/format-1/runs").glob("*/results.json")).parent
    run = shutil.copytree(stored, tmp_path / "run")
    assert "stored without the sums" in write_report(run).read_text()
    assert "probability" not in next(predict(run, [run / "input"]).rows())


@pytest.mark.parametrize(
    "change",
    [
        {"products": {}},
        {"error": {"test": -np.ones(1)}},
        {"people": {"test": np.ones(9)}},
        {"error": {"test": np.full(1, 1e9)}},
    ],
    ids=["missing", "negative", "shape", "too large"],
)
def test_sums_that_cannot_be_right_are_refused(change):
    own = Tally.count(np.arange(2), Prediction.of_two(np.array([0.2, 0.7])), bins=100, people=np.arange(2))
    request, reply = (
        Evaluate(model={}, part="test", classes=2, detailed=True),
        Tallies.of({"test": own}, detailed=True),
    )
    request.check_size(request.answer(reply.content()), 2)
    with pytest.raises(PayloadError):
        request.check_size(request.answer(reply.model_copy(update=change).content()), 2)


@pytest.mark.parametrize(("column", "name"), [("disease", "disease 1"), ("auto", "class 1")])
def test_a_numbered_class_goes_by_its_column_if_that_was_named(column, name):
    assert class_names(["ill", "1"], {"label_column": column}) == ["ill", name]
