from dataclasses import replace

import numpy as np
import pytest
import soundfile
from sklearn.linear_model import Ridge

from harness import cohort_of
from vitalfed.common.progress import Progress
from vitalfed.datasets import Records
from vitalfed.protocol.run_settings import Job
from vitalfed.recipes import get_recipe, predict, simulate
from vitalfed.reports.tables import score_rows
from vitalfed.server.run_folder import RunFolder
from vitalfed.strategies.trees import linear_score
from vitalfed.strategies.trees.secureboost import Grower

RECIPE = get_recipe("heart-sound")


def clinics(count=900, rates=(0.15, 0.5, 0.85)):
    """The guest's `hum` tells only the clinic. The host's `sign` tells the illness, shifted by clinic."""
    rng, home = np.random.default_rng(0), np.arange(count) % 3
    y = rng.random(count) < np.array(rates)[home]
    x = rng.normal(size=(count, 4))
    x[:, 0] += 5 * home
    x[:, 3] += 2 * y - 0.8 * home
    records = Records.of(
        x,
        y,
        classes=("normal", "abnormal"),
        ids=[f"p{n}" for n in range(count)],
        features=["hum", "u", "v", "sign"],
    )
    return replace(records, sources=np.array([f"/data/{'abc'[own]}/t.csv" for own in home]))


def run(out, data, **values):
    return simulate(RECIPE, data, out=out, settings=RECIPE.settings(**{"encryption": "none"} | values))


def test_both_classes_weigh_the_same_within_a_source():
    y, sources = np.array([1, 0, 0, 0, 1, 1, 1, 0], bool), np.array(list("aaaabbcc"))
    a = np.sqrt(2 * 3 * 1 / 4)
    np.testing.assert_allclose(linear_score.source_weights(y, sources), [a, a / 3, a / 3, a / 3, 0, 0, 1, 1])


def test_the_score_is_scikit_learns_ridge_on_quartiles_of_the_used_records():
    records, (cohort, settings) = clinics(320), cohort_of("heart-sound", {}, encryption="none")
    y, sources, used = records.y == 1, np.array(list("abc") * 107)[:320], np.arange(320) % 5 > 0
    grower = Grower(cohort, tuple(records.ids), records.x, [], settings)
    ours = linear_score.fit(grower, np.where(used, y, ~y), sources, used, supervised=True)
    steps = records.x.argsort(axis=0).argsort(axis=0) // 80
    x, weights = steps / steps[used].std(axis=0), linear_score.source_weights(y[used], sources[used])
    theirs = Ridge(alpha=4 / 0.003).fit(x[used], 4 * y[used] - 2, weights / weights.mean())
    np.testing.assert_allclose(ours.margins, theirs.predict(x), atol=1e-9)


@pytest.mark.parametrize("supervised", [True, False])
def test_the_report_leads_with_new_sources_and_the_model_ignores_the_hum(tmp_path, supervised):
    results = run(tmp_path, clinics(), supervised=supervised, labelled_share=0.5)
    assert [row.title for row in score_rows(results)[:2]] == ["Each source held out in turn", "Held out: a"]
    assert (results.scores["test"].figures["n"], results.scores["random_split"].figures["n"]) == (900, 270)
    assert min(results.scores[f"new_source:{name}"].figures["auc"] for name in "abc") > 0.8
    assert results.scores["guest_alone"].figures["auc"] < 0.6 < results.scores["source_only"].figures["auc"]
    assert "The source predicts the label" in results.warnings[0].reason


def test_a_held_out_sources_labels_do_not_reach_its_model(tmp_path):
    records = clinics(300)
    flipped = replace(records, y=np.where(np.arange(300) % 3 == 0, 1 - records.y, records.y))
    first, second = (
        run(tmp_path / str(n), own, supervised=True).scores["new_source:a"].confusion
        for n, own in enumerate((records, flipped))
    )
    assert first == second[::-1]


@pytest.mark.parametrize(
    ("rates", "values", "expected"),
    [
        ((0.5, 0.5, 0.5), {}, []),
        ((0.2, 0.5, 0.8), {"trees": 2}, ["The source predicts"]),
        ((0, 1, 1), {}, ["The source predicts", "Too few records"]),
        ((0.2, 0.5, 0.8), {"source_column": "none", "method": "linear"}, []),
    ],
)
def test_the_warning_comes_when_the_source_predicts_the_label(tmp_path, rates, values, expected):
    reasons = [own.reason for own in run(tmp_path, clinics(300, rates), supervised=True, **values).warnings]
    assert len(reasons) == len(expected)
    assert all(map(str.startswith, reasons, expected))


@pytest.mark.parametrize("supervised", [True, False])
def test_encryption_changes_nothing(tmp_path, supervised):
    found = []
    for kind in ("none", "paillier"):
        results = run(
            tmp_path / kind,
            clinics(120),
            encryption=kind,
            key_bits=1024,
            supervised=supervised,
            labelled_share=0.6,
        )
        arrays = RunFolder(tmp_path / kind).load_model().arrays
        found.append(
            (results.scores, {name: own.tolist() for name, own in arrays.items() if name != "names"})
        )
    assert found[0] == found[1]
    assert (arrays["party"] == 1).any()


def test_a_column_and_a_split_table_give_known_sources_their_thresholds(tmp_path):
    records = clinics(300)

    def write(name, homes, column="source"):
        rows = zip(records.ids, records.y, records.x, homes, strict=True)
        lines = [f"{key},{y},{','.join(map(str, x))},{home}\n" for key, y, x, home in rows]
        (tmp_path / name).write_text(f"id,label,hum,u,v,sign,{column}\n" + "".join(lines))
        return tmp_path / name

    def margins(data):
        scores = np.array([row["score"] for row in predict(tmp_path / "run", [data]).rows()])
        return np.log(scores / (1 - scores))

    results = run(tmp_path / "run", known := write("known.csv", "ABC" * 100), supervised=True)
    assert results.scores == run(tmp_path / "folders", records, supervised=True).scores
    new = margins(write("new.csv", "z" * 300))
    np.testing.assert_array_equal(new, margins(write("bare.csv", "z" * 300, "note")))
    shifts = (margins(known) - new).reshape(100, 3)
    assert shifts.std(axis=0).max() < 1e-3 < shifts[0, 2] - shifts[0, 1]
    np.testing.assert_allclose(margins(records), margins(known), atol=1e-3)

    shares = RECIPE.shares(records, 1, 0)
    assert shares["host-1"].features == ("v", "sign")
    RECIPE.write(shares["guest"], tmp_path)
    assert (
        run(tmp_path / "split", tmp_path / "visits.csv", supervised=True).facts["Sources"] == "'a', 'b', 'c'"
    )
    RECIPE.write(records, tmp_path)
    np.testing.assert_allclose(margins(tmp_path / "visits.csv"), new, atol=1e-3)


@pytest.mark.parametrize(
    ("values", "method"),
    [
        ({}, "auto"),
        ({"supervised": True, "test_source": "a"}, "auto"),
        (RECIPE.settings().model_dump(), "auto"),
        ({"pu_method": "bagging"}, "trees"),
        ({"feature_set": "builtin"}, "trees"),
        ({"method": "auto", "depth": 2}, "trees"),
        ({"preset": "paper"}, "trees"),
    ],
)
def test_settings_select_the_method_at_the_guest_and_at_a_host(tmp_path, values, method):
    soundfile.write(tmp_path / "a.wav", np.random.default_rng(0).normal(0, 0.1, 4000), 2000)
    settings = RECIPE.settings(**values)
    job = RECIPE.job(settings)
    assert not {"method", "preset", "source_column", "known_sources"} & job.settings.keys()
    at_host = RECIPE.settings(**RECIPE.job_values(job))
    assert settings.method == at_host.method == method
    assert (settings.pu_method == "naive") == (settings.preset == "paper")
    records = RECIPE.prepare(RECIPE.read(tmp_path, at_host), at_host, cache=tmp_path, progress=Progress())
    assert len(records.features) == {"auto": 30, "trees": 165}[method]
    assert RECIPE.job_values(Job(recipe="heart-sound", settings=job.settings))["method"] == "trees"
