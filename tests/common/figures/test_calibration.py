import numpy as np
import pytest
from scipy import special
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import brier_score_loss

from vitalfed.common.figures.calibration import Calibrator
from vitalfed.common.metrics import Prediction, Tally


def overconfident(rng, people, each=1):
    """The true log-odds are -0.5 + 0.5 times the score's. A person's records are copies."""
    logits = rng.normal(0, 3, people)
    truth = (rng.random(people) < special.expit(-0.5 + 0.5 * logits)).astype(int)
    return (np.repeat(own, each) for own in (truth, special.expit(logits), np.arange(people)))


def counted(truth, scores, people=None, bins=100):
    return Tally.count(np.array(truth), Prediction.of_two(np.array(scores)), bins=bins, people=people)


@pytest.mark.parametrize(("bins", "within"), [(100, 0.01), (20_000, 0.001)])
def test_slope_and_intercept_are_scikit_learns(bins, within):
    truth, scores, _ = overconfident(np.random.default_rng(0), 600)
    parts = [counted(truth[i::2], scores[i::2], bins=bins) for i in (0, 1)]
    found = (parts[0] + parts[1]).calibration()
    fit = LogisticRegression(C=1e12, tol=1e-9).fit(special.logit(scores)[:, None], truth)
    assert (found["slope"], found["intercept"]) == pytest.approx(
        (fit.coef_[0, 0], fit.intercept_[0]), abs=within
    )
    shifted = special.expit(special.logit(scores) + found["in_the_large"])
    assert shifted.mean() == pytest.approx(truth.mean(), abs=within)
    sizes = [point["n"] for point in found["curve"]]
    assert (len(sizes), sum(sizes)) == (10, 600)
    for name, values in (("predicted", scores), ("observed", truth)):
        mean = np.average([point[name] for point in found["curve"]], weights=sizes)
        assert mean == pytest.approx(values.mean(), abs=within)


def test_the_intervals_of_the_line_cover_the_truth():
    rng = np.random.default_rng(1)
    found = [counted(*overconfident(rng, 200, each=4)).calibration()["intervals"] for _ in range(500)]
    for name, true in (("slope", 0.5), ("intercept", -0.5)):
        assert 0.92 <= np.mean([own[name][0] <= true <= own[name][1] for own in found]) <= 0.98


def test_a_calibrator_mends_the_scores_of_other_records():
    rng = np.random.default_rng(2)
    calibrator = Calibrator.fit(counted(*overconfident(rng, 5000)).logits)
    assert (calibrator.slope, calibrator.intercept) == pytest.approx((0.5, -0.5), abs=0.07)
    truth, scores, _ = overconfident(rng, 5000)
    found = counted(truth, scores).calibration(calibrator)["probability"]
    assert (found["slope"], found["intercept"]) == pytest.approx((1, 0), abs=0.12)
    assert found["brier"] == pytest.approx(brier_score_loss(truth, calibrator(scores)), abs=5e-4)
    assert found["brier"] < brier_score_loss(truth, scores)


def test_scores_that_part_the_classes_have_no_slope_but_a_modest_calibrator():
    tally = counted([0] * 8 + [1] * 8, [0.0] * 8 + [1.0] * 8)
    assert tally.calibration()["slope"] is None
    assert Calibrator.fit(tally.logits)(np.array([0.0, 1.0])) == pytest.approx([0.1, 0.9])


@pytest.mark.parametrize(
    ("truth", "scores"),
    [
        ([0] * 9 + [1] * 4, np.linspace(0, 1, 13)),
        ([1] * 9 + [0] * 9, np.linspace(0, 1, 18)),
        ([0, 1] * 9, [0.3] * 18),
    ],
    ids=["too few", "backwards", "constant"],
)
def test_no_calibrator_is_fitted_to_scores_that_cannot_give_one(truth, scores):
    assert Calibrator.fit(counted(truth, scores).logits) is None


def test_with_more_classes_it_is_of_the_predicted_class():
    rng = np.random.default_rng(3)
    scores = rng.dirichlet([0.5] * 4, 8000)
    truth = (rng.random((8000, 1)) > scores.cumsum(axis=1)).sum(axis=1)
    found = Tally.count(truth, Prediction.of(scores), bins=100).calibration()
    assert (found["slope"], found["intercept"]) == pytest.approx((1, 0), abs=0.1)
