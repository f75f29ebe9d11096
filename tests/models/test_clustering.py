import numpy as np
import pytest
from sklearn.cluster import AgglomerativeClustering
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import StandardScaler, normalize

from vitalfed.models.clustering import Gate, best_cut, build_tree, cut, nearest_cluster
from vitalfed.models.scaling import Scaling, moments, transform

RNG = np.random.default_rng(0)
GROUPS = np.repeat([0, 1, 2, 3], [12, 9, 6, 3])
UPDATES = RNG.normal(size=(4, 40))[GROUPS] + 0.4 * RNG.normal(size=(30, 40))


@pytest.mark.parametrize(
    ("metric", "linkage"),
    [
        ("cosine", "average"),
        ("cosine", "ward"),
        ("euclidean", "ward"),
        ("cityblock", "complete"),
        ("cosine", "single"),
    ],
)
def test_the_tree_is_scikit_learns_and_the_best_cut_finds_the_groups(metric, linkage):
    tree, distances = build_tree(UPDATES, metric=metric, linkage=linkage)
    points, name = (
        (normalize(UPDATES), "euclidean") if (metric, linkage) == ("cosine", "ward") else (UPDATES, metric)
    )
    reference = AgglomerativeClustering(7, metric=name, linkage=linkage).fit_predict(points)
    assert adjusted_rand_score(reference, cut(tree, 7, min_size=1)) == 1
    assert best_cut(tree, distances) == 4
    assert cut(tree, 4, min_size=4).tolist() == [1] * 12 + [2] * 9 + [3] * 6 + [0] * 3


def test_the_nearest_cluster_is_by_angle_not_distance():
    assert nearest_cluster(np.array([1.0, 0]), np.array([[1.0, 1], [90, 0]])) == (2, pytest.approx(1))


@pytest.mark.parametrize("count", [2, 3])
def test_a_gate_is_kept_only_if_features_tell_the_clusters_apart(count):
    clusters, noise = np.arange(60) % count + 1, RNG.normal(size=(60, 5))
    assert Gate.fit(noise, clusters, count)[0] is None
    gate, recall = Gate.fit(noise + 5 * np.eye(5)[clusters], clusters, count)
    assert recall > 0.9
    assert [gate.choose(5 * np.eye(5)[k])[0] for k in (1, 2)] == [1, 2]
    assert gate.choose(2.5 * (np.eye(5)[1] + np.eye(5)[2]))[0] == 0


def test_scaling_from_summed_moments_is_the_pooled_standard_scaler():
    x = RNG.normal([0, 1000, 5], [1, 0.5, 0], size=(90, 3))
    x[::7, 1] = np.nan
    values = transform(x, log=False)
    summed = sum(moments(part, min_count=3) for part in np.split(values, [10, 50]))
    scaling = Scaling.fit(summed, np.array([60, 30, 0]), balance=True)
    np.testing.assert_allclose(scaling(values), np.nan_to_num(StandardScaler().fit_transform(x)), atol=1e-5)
    assert scaling.class_weights.tolist() == [0.75, 1.5, 1]


def test_a_feature_with_too_few_values_is_withheld():
    values = np.array([[1, 7], [2, 8], [3, np.nan]])
    assert moments(values, min_count=3).tolist() == [[3, 0], [6, 0], [14, 0]]
