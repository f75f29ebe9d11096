import numpy as np
import pytest
from scipy.stats import entropy
from sklearn.datasets import load_digits, make_classification
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.tree import DecisionTreeClassifier

from vitalfed.models import forest
from vitalfed.models.candidates import Plan
from vitalfed.models.cuts import CUTS, LEVELS, count_values, quantile_cuts, refine, to_bins
from vitalfed.models.scaling import RANGE_EDGES


def cuts_of(x):
    edges = np.tile(RANGE_EDGES, (x.shape[1], 1))
    for _ in range(2):
        edges = refine(edges, count_values(x, edges))
    return quantile_cuts(edges, count_values(x, edges))


def fit(x, y, plan, *, forgetful=False):
    classes = y.max() + 1
    state, weights = (
        forest.plant(cuts_of(x), trees=plan.trees, classes=classes, records=len(x)),
        np.ones(classes),
    )
    counter, level = None, 0
    while len(state["open"]):
        level += 1
        if forgetful or not counter:
            counter = forest.Counter(x, y, state["cuts"], plan, classes=classes)
        state = forest.grow(state, counter.count(state, level), plan, level, weights=weights)
    return state, forest.finish(state, trees=plan.trees, weights=weights)


def test_cuts_are_the_quantiles_at_any_scale_and_keep_ties_together():
    rng = np.random.default_rng(0)
    x = np.column_stack(
        [
            rng.normal(36.6, 0.3, 5000),
            rng.lognormal(0, 3, 5000),
            rng.normal(size=5000),
            rng.integers(0, 2, 5000),
        ]
    )
    x[::50, 2] = np.nan
    cuts = cuts_of(x)
    for column, own in zip(x.T[:3], cuts, strict=False):
        shares = (column[~np.isnan(column), None] <= own).mean(axis=0)
        assert shares == pytest.approx(LEVELS, abs=0.02)
    bins = to_bins(x, cuts)
    assert len(np.unique(bins[:, 3])) == 2
    assert (bins[::50, 2] == CUTS).all()


@pytest.mark.parametrize("data", ["digits", "narrow", "wide"])
def test_extra_trees_are_as_accurate_as_scikit_learns(data):
    width = {"narrow": 4, "wide": 200}.get(data)
    x, y = (
        make_classification(1800, width, n_informative=4, n_redundant=0, random_state=0)
        if width
        else load_digits(return_X_y=True)
    )
    theirs = ExtraTreesClassifier(40, random_state=0).fit(x[::2], y[::2]).score(x[1::2], y[1::2])
    _, model = fit(x[::2], y[::2], Plan(0, x.shape[1], 40, max(round(x.shape[1] ** 0.5), 4), 1))
    assert (forest.class_scores(model, x[1::2]).argmax(axis=1) == y[1::2]).mean() > theirs - 0.025


def test_every_id3_node_is_split_as_well_as_scikit_learn_splits_its_records():
    # Whole trees cannot be compared: scikit-learn chooses at random between equally good splits.
    x, y = make_classification(3000, 6, n_informative=4, random_state=1)
    state, model = fit(x, y, Plan(0, 6, 1, None, 60))
    bins, scores = to_bins(x, state["cuts"]), forest.class_scores(model, x)
    coarse = to_bins(x, state["cuts"][:, LEVELS.searchsorted(np.arange(1, 8) / 8)])

    def entropy_left(rows, sides):
        return sum(
            (sides == side).mean() * entropy(np.bincount(y[rows][sides == side])) for side in np.unique(sides)
        )

    waiting = [(0, np.arange(len(x)))]
    while waiting:
        node, rows = waiting.pop()
        stump = DecisionTreeClassifier(criterion="entropy", max_depth=1, min_samples_leaf=60, random_state=0)
        theirs = stump.fit(coarse[rows], y[rows]).apply(coarse[rows])
        if model["feature"][node] < 0:
            ours = np.zeros(len(rows), bool)
            np.testing.assert_allclose(scores[rows, 1], y[rows].mean(), atol=1e-6)
        else:
            ours = bins[rows, model["feature"][node]] > model["cut"][node]
            waiting += [(model["left"][node], rows[~ours]), (model["left"][node] + 1, rows[ours])]
        assert entropy_left(rows, ours) == pytest.approx(entropy_left(rows, theirs), abs=1e-12)


def test_leaves_keep_their_minimum_and_a_restarted_counter_changes_nothing():
    x, y = make_classification(400, 8, n_informative=2, n_redundant=0, shuffle=False, random_state=0)
    plan = Plan(3, 8, 10, 4, 7)
    (state, _), (restarted, _) = (fit(x, y, plan, forgetful=again) for again in (False, True))
    leaves = state["counts"][state["feature"] < 0].sum(axis=1)
    assert (leaves.min(), leaves.sum()) == (7, 4000)
    assert all(np.array_equal(state[name], restarted[name]) for name in state)
    assert forest.importances(state, np.ones(2))[:2].sum() > 0.7


@pytest.mark.parametrize(
    ("records", "features", "size"), [(0, 2, 5), (1, 1, 1), (1100, 40, 127), (30, 3, 255)]
)
def test_bins_and_histograms_are_those_of_plain_comparisons(records, features, size):
    rng = np.random.default_rng(0)
    values = np.array([*range(-9, 9), np.nan, np.inf, -np.inf], np.float32)
    x, edges = rng.choice(values, (records, features)), np.sort(rng.integers(-8, 8, (features, size)) / 1.0)
    bins = (~(x[:, :, None] <= edges)).sum(axis=2)
    np.testing.assert_array_equal(to_bins(x, edges), bins)
    in_bin = (np.minimum(bins, size - 1)[:, :, None] == np.arange(size)) & ~np.isnan(x)[:, :, None]
    np.testing.assert_array_equal(count_values(x, edges), in_bin.sum(axis=0))


@pytest.mark.parametrize("random", [None, 7, 8, 300])
def test_counts_are_those_of_plain_comparisons(random):
    x, y = make_classification(2000, 6, n_informative=4, n_classes=3, random_state=0)
    plan = Plan(0, 6, 1, random, 5)
    state = forest.plant(cuts_of(x), trees=1, classes=3, records=len(x))
    counter, bins = forest.Counter(x, y, state["cuts"], plan, classes=3), to_bins(x, state["cuts"])
    for level in range(1, 6):
        counts = counter.count(state, level)
        nodes = forest.descend(state, bins, np.arange(len(x)), np.zeros(len(x), int))
        for node, own, features, cuts in zip(state["open"], counts, *plan.draw(state, level), strict=True):
            left = np.column_stack([bins[:, features] <= cuts, np.ones(len(x))])
            np.testing.assert_array_equal(
                own, [left[(nodes == node) & (y == c)].sum(axis=0) for c in range(3)]
            )
        state = forest.grow(state, counts, plan, level, weights=np.ones(3))
