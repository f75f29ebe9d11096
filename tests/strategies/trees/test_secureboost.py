import numpy as np
import pytest
import xgboost
from scipy.special import expit
from sklearn.datasets import make_classification

from harness import cohort_of
from vitalfed.datasets import Records
from vitalfed.models.boosting import LEAF
from vitalfed.strategies.trees import positive_unlabelled, split_model
from vitalfed.strategies.trees.secureboost import Grower

RAW, Y = make_classification(500, 9, n_informative=6, n_redundant=0, flip_y=0.1, random_state=0)
# Few distinct values, so that XGBoost has the same splits to choose from.
X = np.where(np.random.default_rng(0).random(RAW.shape) < 0.08, np.nan, RAW.round()).astype(np.float32)
IDS = tuple(f"{n:03}" for n in range(500))


def learner_of(tmp_path, hosts, *, tap=None, x=X, **values):
    own, *others = np.array_split(x, hosts + 1, axis=1)
    shares = {
        f"host-{n}": Records.of(
            part[::-1], classes="ab", ids=IDS[::-1], features=[f"secret{n}{c}" for c in range(part.shape[1])]
        )
        for n, part in enumerate(others)
    }
    cohort, settings = cohort_of(
        "heart-sound", shares, tap=tap, states=tmp_path, **({"encryption": "none"} | values)
    )
    grower = Grower(cohort, IDS, own, [part.shape[1] for part in others], settings)
    return positive_unlabelled.Learner(grower, settings, np.arange(x.shape[1]), lambda *_: None), own


@pytest.fixture(scope="module")
def pooled():
    options = {
        "objective": "binary:logistic",
        "max_depth": 3,
        "eta": 0.3,
        "base_score": 0.5,
        "tree_method": "exact",
        "nthread": 1,
    }
    return xgboost.train(options, xgboost.DMatrix(X, Y), 6)


@pytest.mark.parametrize("hosts", [0, 1, 3])
def test_the_parties_trees_predict_as_pooled_xgboost(tmp_path, pooled, hosts):
    learner, own = learner_of(tmp_path, hosts)
    trees, margins = learner.boost(Y == 1, 6)
    assert set(trees.party.ravel()) == {LEAF, *range(hosts + 1)}
    np.testing.assert_allclose(margins, pooled.predict(xgboost.DMatrix(X), output_margin=True), atol=2e-3)
    model = split_model.store(learner.grower, trees)
    np.testing.assert_allclose(
        split_model.scores(learner.grower.cohort, model, IDS, own), expit(margins), atol=1e-9
    )
    assert not model["cut"][trees.party > 0].any()


@pytest.mark.parametrize("kind", ["weight", "gain", "total_gain", "cover", "total_cover", "shap"])
def test_all_six_importances_are_xgboosts(tmp_path, pooled, kind):
    learner, own = learner_of(tmp_path, 2)
    ours = split_model.importance(learner.grower, learner.boost(Y == 1, 6)[0], own, kind)
    if kind == "shap":
        theirs = np.abs(pooled.predict(xgboost.DMatrix(X), pred_contribs=True)[:, :-1]).mean(axis=0)
    else:
        theirs = [pooled.get_score(importance_type=kind).get(f"f{column}", 0) for column in range(9)]
    np.testing.assert_allclose(ours, theirs, rtol=2e-3)


@pytest.mark.parametrize(
    ("hosts", "values"), [(1, {"supervised": True, "trees": 2}), (2, {"bagged_trees": 10})]
)
def test_encrypted_and_plain_runs_grow_identical_trees(tmp_path, hosts, values):
    plain, encrypted = (
        positive_unlabelled.fit(
            learner_of(tmp_path, hosts, encryption=kind, key_bits=1024, **values)[0], Y == 1
        )
        for kind in ("none", "paillier")
    )
    assert (encrypted.trees.party > 0).any()
    assert encrypted.threshold == plain.threshold
    for name, array in vars(plain.trees).items():
        np.testing.assert_array_equal(getattr(encrypted.trees, name), array)


def test_a_host_sees_ciphertexts_once_a_level_and_shows_no_value_or_name(tmp_path, monkeypatch):
    replies, requests, x = [], [], RAW.astype(np.float32)
    learner, _ = learner_of(
        tmp_path,
        1,
        x=x,
        tap=lambda site, data: replies.append(data) or data,
        encryption="paillier",
        key_bits=1024,
    )
    work = Grower._work
    monkeypatch.setattr(Grower, "_work", lambda *arguments: requests.append(work(*arguments)) or requests[-1])
    trees, _ = learner.boost(Y == 1, 1)
    split_model.store(learner.grower, trees)
    assert sum(request.wanted.any() for request in requests) == 3 >= len(requests) - 1
    gradients = requests[0].gradients
    assert len({gradients[start : start + 256] for start in range(0, len(gradients), 256)}) == 500
    sent, (part,) = b"".join(replies), tmp_path.glob("host-0/models/*.json")
    assert b"secret" not in sent
    assert "secret" in part.read_text()
    assert sum(value.tobytes() in sent for value in x[:, 5:].ravel()) <= 2


def test_the_intersection_is_of_all_parties_and_shows_no_id():
    shares = {
        name: Records.of(np.ones((3, 1)), classes="ab", ids=ids)
        for name, ids in (("a", ["id-1", "id-2", "id-9"]), ("b", ["id-2", "id-3", "id-1"]))
    }
    sent = []
    cohort, _ = cohort_of("heart-sound", shares, tap=lambda site, data: sent.append(data) or data)
    assert split_model.common_records(cohort, ["id-3", "id-2", "id-7", "id-1"]).tolist() == [
        False,
        True,
        False,
        True,
    ]
    assert b"id-9" not in b"".join(sent)


@pytest.mark.parametrize("prior", [0.2, 0.5])
def test_the_prior_is_estimated_where_the_classes_separate(prior):
    rng = np.random.default_rng(0)
    positive = rng.random(20_000) < prior
    known = positive & (rng.random(20_000) < 0.3)
    assert positive_unlabelled.elkan_noto(rng.normal(6 * positive), known) == pytest.approx(prior, abs=0.03)
