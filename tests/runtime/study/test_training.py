"""What a training between real sites offers beyond its rounds."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import confusion_matrix

from harness import assert_same_model
from vitalfed.common.errors import InputError
from vitalfed.recipes import get_recipe, predict, simulate
from vitalfed.reports.page import write_report
from vitalfed.server.run_folder import RunFolder

LOGISTIC = {"model": "logistic"}
NETWORK = {"model": "linear", "rounds": 4}
TREES = {"model": "extra_trees", "trees": 3, "max_depth": 5}
CLUSTERS = NETWORK | {"strategy": "clusters", "clusters": 2, "rounds": 2, "cluster_rounds": 4}


def scores_of(run, file):
    return [(row["score"], row.get("probability")) for row in predict(run, [file]).rows()]


def copy_at(clinics, site):
    (folder,) = (clinics.folder / site / "models").iterdir()
    return folder


def test_each_site_that_trained_can_predict_with_its_copy(clinics):
    clinics.train("run", NETWORK | {"secure_aggregation": True}, sites=("a", "b", "c"))
    expected = scores_of(clinics.folder / "run", clinics.file("d"))
    for site in "abc":
        assert scores_of(copy_at(clinics, site), clinics.file("d")) == expected
    assert not (clinics.folder / "d/models").exists()


def test_a_site_gets_no_other_clusters_model(clinics):
    for site in "cd":
        other = {"ill": "healthy", "healthy": "ill"}
        clinics.rewrite(site, [row | {"label": other[row["label"]]} for row in clinics.rows(site)])
    results = clinics.train("run", CLUSTERS)
    whole = RunFolder(clinics.folder / "run").load_model().arrays
    assert [site.cluster for site in results.sites] in ([1, 1, 2, 2], [2, 2, 1, 1])
    for site in results.sites:
        copy = RunFolder(copy_at(clinics, site.name)).load_model().arrays
        assert copy.keys() == {"weights", "scaling", "own_cluster"}
        np.testing.assert_array_equal(copy["weights"], whole["clusters"][site.cluster - 1])
    rows = list(predict(copy_at(clinics, "d"), [clinics.file("d")]).rows())
    assert {row["model"] for row in rows} == {f"cluster {results.sites[3].cluster}"}
    right = sum(row["label"] == row["prediction"] for row in rows)
    assert np.trace(clinics.validate("run", "again", sites=("d",)).scores["test"].confusion) == right > 90


@pytest.mark.parametrize(
    ("values", "offline"), [(NETWORK, ""), (LOGISTIC, "d"), (TREES, "abcd"), (CLUSTERS, "abcd")]
)
def test_a_stopped_run_is_finished_from_its_last_round(clinics, values, offline):
    whole = clinics.train("whole", values)
    trains = [place for place, (_, kind) in enumerate(clinics.asked) if kind != "evaluate"]
    clinics.stop_at = trains[-17 if values is CLUSTERS else -5]
    with pytest.raises(KeyboardInterrupt):
        clinics.train("run", values)
    clinics.offline = tuple(offline)
    results = clinics.train("run", values, finish=True)
    assert 0 < len(results.rounds) < len(whole.rounds)
    assert f"finished early, after round {len(results.rounds)}" in results.warnings[0].reason
    assert not any(kind.startswith("train") for _, kind in clinics.asked)
    assert results.scores["test"].figures["n"] == sum(
        site.data.test for site in whole.sites if site.name not in offline
    )
    assert len(scores_of(clinics.folder / "run", clinics.file("d"))) == 150
    if values is NETWORK:
        clinics.offline = ()
        clinics.train("short", values | {"rounds": len(results.rounds)})
        assert_same_model(clinics.folder / "run", clinics.folder / "short")


def test_a_private_run_finished_with_no_site_still_states_its_privacy(clinics):
    values = LOGISTIC | {"epsilon": 5, "rounds": 6, "classes": ("healthy", "ill")}
    clinics.stop_at = 30
    with pytest.raises(KeyboardInterrupt):
        clinics.train("run", values)
    clinics.offline = tuple("abcd")
    assert clinics.train("run", values, finish=True).privacy()["epsilon"] == 5
    assert "Not tested" in write_report(clinics.folder / "run").read_text()
    with pytest.raises(InputError, match="holds no run"):
        clinics.train("other", values, finish=True)


def test_a_run_goes_on_from_a_model(clinics):
    # One step on all records in each round, so that the order of the records plays no part.
    values, run = NETWORK | {"batch_size": 500}, clinics.folder / "run"
    clinics.train("whole", values | {"rounds": 6}, sites=("a", "b"))
    clinics.train("run", values, sites=("a", "b"))
    assert not clinics.train("more", values | {"rounds": 2}, sites=("a", "b"), origin=run).warnings
    more, whole = (RunFolder(clinics.folder / name).load_model().arrays for name in ("more", "whole"))
    np.testing.assert_allclose(more["weights"], whole["weights"], atol=1e-5)

    moved = clinics.train("moved", values | {"seed": 1}, sites=("b", "c"), origin=run)
    assert moved.warnings[0].sites == ["b"]
    np.testing.assert_array_equal(
        RunFolder(clinics.folder / "moved").load_model().arrays["scaling"], whole["scaling"]
    )
    assert [site.trained for site in clinics.validate("moved", "all").sites] == [True, True, True, False]
    with pytest.raises(InputError, match="model = 'linear', which must stay"):
        clinics.train("wider", {"model": "mlp"}, origin=run)
    with pytest.raises(InputError, match=r"a, b lack the model's features age\. .* `exclude` must keep"):
        clinics.train("fewer", values | {"exclude": ["age"]}, sites=("a", "b"), origin=run)
    with pytest.raises(InputError, match="only a network"):
        clinics.train("trees", TREES, origin=run)


def test_each_site_is_left_out_in_turn_in_a_federation_and_in_a_simulation(clinics):
    expected = 0
    for site in "abcd":
        fit = LogisticRegression(C=1e12, tol=1e-10, max_iter=1000).fit(*clinics.table(*set("abcd") - {site}))
        x, y = clinics.table(site)
        expected += confusion_matrix(y, fit.predict(x))
        (clinics.folder / "all" / site).mkdir(parents=True)
        (clinics.folder / "all" / site / "t.csv").write_text(clinics.file(site).read_text())
    real = clinics.train("run", LOGISTIC, site_folds=True)
    recipe, out = get_recipe("tabular"), clinics.folder / "simulated"
    options = {"settings": recipe.settings(**LOGISTIC), "folds": "sites"}
    simulated = simulate(recipe, clinics.folder / "all", out=out, sites="folders", **options)
    for results in (real, simulated):
        assert results.scores["test"].confusion == expected.tolist()
        assert {site.name: (site.test["n"], site.data.train) for site in results.sites} == {
            site: (size, size) for site, size in clinics.sizes.items()
        }
    dealt = simulate(recipe, clinics.file("d"), out=clinics.folder / "dealt", **options)
    assert [site.test["n"] for site in dealt.sites] == [50, 50, 50]


def test_a_comparison_is_what_each_site_gets_alone_and_survives_a_stop(clinics):
    results = clinics.train("run", LOGISTIC, compare=True)
    messages = len(clinics.asked)
    assert "pooled" not in results.scores
    assert "no pooled model" in write_report(clinics.folder / "run").read_text()
    assert results.sites[1].standalone == clinics.train("b-alone", LOGISTIC, sites=("b",)).sites[0].test
    clinics.stop_at = messages - 8
    with pytest.raises(KeyboardInterrupt):
        clinics.train("cut", LOGISTIC, compare=True)
    with pytest.raises(InputError, match="began with another --sites"):
        clinics.train("cut", LOGISTIC, resume=True, sites=("a",))
    assert clinics.train("cut", LOGISTIC, resume=True).scores == results.scores
    assert len(clinics.asked) < 20


@pytest.mark.parametrize("option", ["compare", "site_folds"])
def test_comparisons_are_refused_under_masking_and_charged_under_differential_privacy(clinics, option):
    with pytest.raises(InputError, match="secure_aggregation is there to prevent"):
        clinics.train("masked", LOGISTIC | {"secure_aggregation": True}, **{option: True})
    values = LOGISTIC | {"epsilon": 3, "rounds": 2, "classes": ("healthy", "ill")}
    results = clinics.train("run", values, sites=("a", "d"), **{option: True})
    runs = 2 if option == "compare" else 3
    assert results.privacy()["epsilon"] == pytest.approx(3 * runs, rel=0.02)
    assert all(site.standalone if option == "compare" else site.test for site in results.sites)
