import numpy as np
import pytest
from scipy import special, stats
from sklearn import metrics

from vitalfed.common.metrics import Prediction, Tally
from vitalfed.datasets import Records
from vitalfed.datasets.scoring import add_tallies, tally

STUDIES = 500


def study(rng, people, *, classes=2, mixed=False, skill=1.5):
    """People have about 6 records, whose scores share half of their variance. Mixed ones have any class."""
    person = np.repeat(np.arange(people), 1 + rng.poisson(rng.gamma(4, 1.25, people)))
    shares = [0.6, 0.4] if classes == 2 else [0.45, 0.3, 0.25]
    truth = rng.choice(classes, people, p=shares)[person]
    if mixed:
        truth = np.where(rng.random(len(person)) < 0.5, truth, rng.choice(classes, len(person), p=shares))
    noise = (rng.normal(size=(people, classes))[person] + rng.normal(size=(len(person), classes))) / 2
    return truth, Prediction.of(special.softmax(noise + skill * np.eye(classes)[truth], axis=1)), person


def by_scikit_learn(truth, prediction):
    labels, scores = prediction.labels, prediction.scores
    two = scores.shape[1] == 2
    figures = {
        "accuracy": metrics.accuracy_score(truth, labels),
        "uar": metrics.balanced_accuracy_score(truth, labels),
        "f1_weighted": metrics.f1_score(truth, labels, average="weighted"),
        "mcc": metrics.matthews_corrcoef(truth, labels),
        "auc": metrics.roc_auc_score(truth, scores[:, 1] if two else scores, multi_class="ovr"),
        "brier": metrics.brier_score_loss(truth, scores[:, 1] if two else scores),
    }
    if two:
        figures["specificity"], figures["sensitivity"] = metrics.recall_score(truth, labels, average=None)
        figures["npv"], figures["ppv"] = metrics.precision_score(truth, labels, average=None)
    return figures


def at_sites(truth, prediction, person, sites, bins=100):
    parts = (person % sites == site for site in range(sites))
    tallies = [Tally.count(truth[i], prediction.take(i), bins=bins, people=person[i]) for i in parts]
    return sum(tallies[1:], tallies[0])


def coverage(people, seed=0, studies=STUDIES, **kind):
    rng = np.random.default_rng(seed)
    true = by_scikit_learn(*study(rng, 40_000, **kind)[:2])
    found = [at_sites(*study(rng, people, **kind), 2).all_figures()["intervals"] for _ in range(studies)]
    return {
        name: np.mean([name in own and own[name][0] <= value <= own[name][1] for own in found])
        for name, value in true.items()
    }


@pytest.mark.parametrize(
    ("people", "kind"), [(40, {}), (200, {}), (40, {"mixed": True}), (40, {"classes": 3})], ids=str
)
def test_intervals_cover_the_truth_95_times_in_100(people, kind):
    covered = coverage(people, **kind)
    assert {name: share for name, share in covered.items() if not 0.92 <= share <= 0.98} == {}


@pytest.mark.parametrize("classes", [2, 3])
def test_figures_summed_over_sites_are_scikit_learns(classes):
    truth, prediction, person = study(np.random.default_rng(0), 100, classes=classes)
    figures = at_sites(truth, prediction, person, 3, bins=20_000).all_figures()
    expected = by_scikit_learn(truth, prediction)
    assert {name: figures[name] for name in expected} == pytest.approx(expected, abs=1e-4)
    ppv, sensitivity, _, n = metrics.precision_recall_fscore_support(truth, prediction.labels)
    for name, values in (("ppv", ppv), ("sensitivity", sensitivity), ("n", n)):
        assert [own[name] for own in figures["classes"]] == pytest.approx(values)


def test_the_intervals_do_not_depend_on_how_people_are_dealt_to_sites():
    data = study(np.random.default_rng(1), 30)
    whole, dealt = (at_sites(*data, sites).all_figures()["intervals"] for sites in (1, 30))
    assert len(whole) == 10
    for name, ends in whole.items():
        assert dealt[name] == pytest.approx(ends)


def test_the_intervals_are_as_wide_as_a_bootstrap_of_people():
    rng = np.random.default_rng(2)
    truth, prediction, person = study(rng, 300)
    draws = []
    for _ in range(400):
        weights = np.bincount(rng.integers(300, size=300), minlength=300)[person]
        draws.append(_auc(truth, prediction.scores[:, 1], weights))
    ends = at_sites(truth, prediction, person, 3).all_figures()["intervals"]["auc"]
    assert np.ptp(ends) == pytest.approx(2 * 1.96 * np.std(draws), rel=0.12)


def _auc(truth, scores, weights):
    return metrics.auc(*metrics.roc_curve(truth, scores, sample_weight=weights)[:2])


def figures_of(truth, scores, subjects, name="test", **options):
    records = Records.of(np.zeros((len(truth), 1)), truth, classes="ab", subjects=subjects)
    parts = [tally(records, {"test": Prediction.of_two(np.asarray(scores))}, bins=100, **options)]
    return add_tallies(parts)[name].all_figures()


@pytest.mark.parametrize(
    ("name", "pool"), [("test", False), ("test_by_subject", False), ("test_by_subject", True)]
)
def test_copies_of_a_persons_record_do_not_narrow_an_interval(name, pool):
    rng = np.random.default_rng(3)
    truth = np.arange(60) % 2
    scores, names = special.expit(rng.normal(2 * truth - 1, 1.5)), np.arange(60).astype(str)
    unnamed = figures_of(truth, scores, [""] * 60)
    copied = figures_of(*(np.repeat(own, 25) for own in (truth, scores, names)), name, pool=pool)
    assert (unnamed["people"], unnamed["unknown_people"], copied["people"]) == (60, 60, 60)
    for figure, ends in unnamed["intervals"].items():
        assert copied["intervals"][figure] == pytest.approx(ends, abs=1e-6)


def test_one_person_gives_no_interval_and_one_in_a_class_none_that_rests_on_it():
    truth, scores = [0, 0, 0, 0, 1, 1], [0.1, 0.7, 0.2, 0.3, 0.9, 0.4]
    assert figures_of(truth, scores, list("pppppp"))["intervals"] == {}
    assert figures_of(truth, scores, list("abcdpp"))["intervals"].keys() == {
        *("accuracy", "f1_weighted", "brier", "specificity", "ppv", "npv")
    }


def test_a_faultless_test_still_leaves_doubt():
    truth = np.repeat(np.arange(20) % 2, 50)
    figures = figures_of(truth, 0.1 + 0.8 * truth, np.repeat(np.arange(20), 50).astype(str))
    wilson = stats.binomtest(10, 10).proportion_ci(method="wilson")
    for name in ("sensitivity", "uar", "auc"):
        assert figures["intervals"][name] == pytest.approx([wilson.low, 1], abs=1e-3)


def test_a_part_without_the_sums_leaves_the_whole_without_intervals():
    whole = at_sites(*study(np.random.default_rng(4), 20), 1)
    assert (whole + Tally(whole.confusion, whole.histograms)).all_figures()["intervals"] == {}
    nothing = Tally(0 * whole.confusion, 0 * whole.histograms)
    assert (nothing + whole).all_figures() == whole.all_figures()


def test_a_single_mistake_does_not_blow_an_interval_up():
    truth = np.arange(100) % 2
    figures = figures_of(truth, np.append(0.6, 0.1 + 0.8 * truth[1:]), [""] * 100)
    wilson = stats.binomtest(99, 100).proportion_ci(method="wilson")
    assert figures["intervals"]["accuracy"][0] == pytest.approx(wilson.low, abs=0.005)
