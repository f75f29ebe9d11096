import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from sklearn.svm import OneClassSVM

from vitalfed.models.svdd import LaplaceFeatures, fit_centre, solve_dual

RNG = np.random.default_rng(0)
NORMAL = RNG.normal(size=(300, 6))
PROBES = RNG.normal(size=(400, 6)) * np.linspace(0.5, 2.5, 400)[:, None]
BANDWIDTH, NU = 4.0, 0.1


def laplace(a, b):
    return np.exp(-cdist(a, b) / BANDWIDTH)


def exact():
    return OneClassSVM(kernel="precomputed", nu=NU, tol=1e-8).fit(laplace(NORMAL, NORMAL))


def test_a_case_worked_on_paper():
    # The smallest interval around -1, 0 and 3 has its centre at 1, halfway between the outer two.
    points = np.array([[-1.0], [0.0], [3.0]])
    assert solve_dual(points @ points.T, np.zeros(3), np.ones(3)) == pytest.approx([0.5, 0, 0.5], abs=1e-5)


def test_on_the_exact_kernel_the_solver_finds_scikit_learns_solution():
    machine, expected = exact(), np.zeros(300)
    expected[machine.support_] = machine.dual_coef_[0] / (NU * 300)
    weights = solve_dual(laplace(NORMAL, NORMAL), np.zeros(300), np.full(300, 1 / (NU * 300)))
    assert weights == pytest.approx(expected, abs=1e-4)


def test_random_features_approach_the_kernel():
    images = LaplaceFeatures.draw(inputs=6, features=16384, seed=1)(NORMAL[:50], BANDWIDTH)
    assert images @ images.T == pytest.approx(laplace(NORMAL[:50], NORMAL[:50]), abs=0.04)
    assert np.linalg.norm(images, axis=1) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("sites", [1, 3])
def test_averaged_random_feature_spheres_decide_as_the_exact_pooled_one(sites):
    features = LaplaceFeatures.draw(inputs=6, features=4096, seed=1)
    shares = np.split(features(NORMAL, BANDWIDTH), sites)
    centre = np.mean([fit_centre(s, s[:0], nu=NU, penalty=1, max_share=0.1) for s in shares], axis=0)
    radius = np.quantile(features.squared_distances(NORMAL, BANDWIDTH, centre), 1 - NU)
    distances = features.squared_distances(PROBES, BANDWIDTH, centre)
    decision = exact().decision_function(laplace(PROBES, NORMAL))
    assert np.corrcoef(distances, -decision)[0, 1] > 0.98
    assert ((distances > radius) == (decision < 0)).mean() > 0.93


def test_with_negative_examples_the_dual_meets_the_primal():
    rng = np.random.default_rng(3)
    points = np.vstack([rng.normal(size=(14, 2)), rng.normal(1.5, size=(6, 2))])
    sign, cost, margin = np.repeat([1, -1], [14, 6]), 0.4, 1.0

    def violations(centre, squared_radius):
        return sign * (((points - centre) ** 2).sum(axis=1) - squared_radius) + margin * (sign < 0)

    primal = minimize(
        lambda v: v[2] + cost * v[3:].sum(),
        np.r_[0, 0, 1, np.full(20, 20.0)],
        constraints={"type": "ineq", "fun": lambda v: v[3:] - violations(v[:2], v[2])},
        bounds=[(None, None)] * 3 + [(0, None)] * 20,
        tol=1e-10,
    )
    weights = solve_dual(
        points @ points.T, -cost * (sign < 0), cost * (sign > 0), margins=margin * (sign < 0)
    )
    assert weights @ points == pytest.approx(primal.x[:2], abs=0.01)


@pytest.mark.parametrize("abnormal", [0, 1])
def test_no_point_dominates_a_centre_whatever_the_settings(abnormal):
    points = LaplaceFeatures.draw(inputs=6, features=512, seed=1)(PROBES[::20], 30.0)
    centre = fit_centre(points[abnormal:], points[:abnormal], nu=1e-6, penalty=1e4, max_share=0.1)
    weights = np.abs(np.linalg.lstsq(points.T.astype(float), centre)[0])
    assert weights.max() / weights.sum() <= 0.1001
