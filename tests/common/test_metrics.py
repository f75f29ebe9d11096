import numpy as np
import pytest
from sklearn import metrics

from vitalfed.common.metrics import Prediction, Tally, histogram_quantile
from vitalfed.datasets import Records
from vitalfed.datasets.scoring import tally


def guesses(classes, count=500):
    rng = np.random.default_rng(classes)
    truth = rng.choice(classes, count, p=rng.dirichlet([5] * classes))
    scores = np.exp(rng.normal(size=(count, classes)) + np.eye(classes)[truth])
    scores /= scores.sum(axis=1, keepdims=True)
    return truth, Prediction(scores.argmax(axis=1), scores)


@pytest.mark.parametrize("classes", [2, 3, 5])
def test_figures_summed_over_sites_are_scikit_learns(classes):
    truth, prediction = guesses(classes)
    parts = [
        Tally.count(truth[i], prediction.take(i), bins=20_000) for i in np.split(np.arange(500), [40, 300])
    ]
    scores = prediction.scores[:, 1] if classes == 2 else prediction.scores
    assert (parts[0] + parts[1] + parts[2]).figures() == pytest.approx(
        {
            "n": 500,
            "accuracy": metrics.accuracy_score(truth, prediction.labels),
            "uar": metrics.balanced_accuracy_score(truth, prediction.labels),
            "f1_weighted": metrics.f1_score(truth, prediction.labels, average="weighted"),
            "mcc": metrics.matthews_corrcoef(truth, prediction.labels),
            "auc": metrics.roc_auc_score(truth, scores, multi_class="ovr"),
        },
        abs=1e-4,
    )


def test_a_sites_coarse_histogram_costs_little_auc():
    truth, prediction = guesses(2)
    exact = metrics.roc_auc_score(truth, prediction.scores[:, 1])
    assert Tally.count(truth, prediction, bins=100).figures()["auc"] == pytest.approx(exact, abs=0.002)


def test_the_majority_baseline():
    counts = Tally.count(np.array([0, 0, 0, 1]), Prediction.of_two(np.array([0.1, 0.9, 0.2, 0.8])), bins=10)
    baseline = counts.majority_baseline()
    assert (baseline["accuracy"], baseline["uar"], baseline["mcc"], baseline["auc"]) == (0.75, 0.5, 0, 0.5)


def test_undefined_figures_are_none():
    assert (
        Tally.count(np.array([0, 0]), Prediction.of_two(np.array([0.1, 0.9])), bins=10).figures()["auc"]
        is None
    )
    assert Tally.empty(2).figures()["accuracy"] is None


def test_by_subject_every_person_weighs_the_same():
    records = Records.of(np.zeros((5, 1)), [0, 0, 0, 1, -1], classes="ab", subjects=list("ppqqq"))
    counts = tally(records, {"test": Prediction.of_two(np.array([0.1, 0.1, 0.1, 0.1, 0.9]))}, bins=10)
    assert counts["test"].figures()["n"] == 4
    np.testing.assert_array_equal(counts["test_by_subject"].confusion, [[1.5, 0], [0.5, 0]])


def test_quantile_from_a_histogram_is_numpys():
    values = np.random.default_rng(0).normal(size=5000)
    counts, edges = np.histogram(values, 1000, (-5, 5))
    for level in (0.1, 0.5, 0.98):
        assert histogram_quantile(counts, edges, level) == pytest.approx(np.quantile(values, level), abs=0.02)


def test_pooled_by_subject_a_person_has_one_answer_from_their_mean_score():
    records = Records.of(np.zeros((5, 1)), [1, 1, 1, 0, 0], classes="ab", subjects=list("pppqq"))
    prediction = Prediction.of_two(np.array([0.4, 0.4, 0.9, 0.6, 0.1]))
    counts = tally(records, {"test": prediction}, bins=10, pool=True)["test_by_subject"]
    np.testing.assert_array_equal(counts.confusion, [[1, 0], [0, 1]])
