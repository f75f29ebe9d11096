import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from harness import assert_same_model
from vitalfed.common import InputError
from vitalfed.common.errors import PayloadError
from vitalfed.common.settings import resolve
from vitalfed.datasets.hrv.synthetic import write_cohort
from vitalfed.protocol.general import Train, Update
from vitalfed.protocol.quantising import pack, unpack
from vitalfed.recipes import get_recipe, simulate
from vitalfed.reports.standard_charts import learning_curves


def test_a_case_worked_on_paper():
    packed = pack(np.array([7.0, -7.0, 2.4]), bits=4)
    assert (packed["codes"].tolist(), packed["scales"].tolist()) == ([0xE0, 0x97], [1])
    assert unpack(packed, bits=4, length=3).tolist() == [7, -7, 2]


@given(st.integers(1, 700), st.sampled_from([4, 8]), st.sampled_from([0, 1e-30, 1e-4, 1e3]))
def test_the_error_is_at_most_half_a_step(length, bits, size):
    vector = (np.random.default_rng(length).normal(size=length) * size).astype(np.float32)
    error = np.abs(unpack(pack(vector, bits=bits), bits=bits, length=length) - vector)
    assert error.max() <= 0.5001 * np.abs(vector).max() / (2 ** (bits - 1) - 1)


def test_the_rounding_of_the_way_out_is_not_kept():
    request = Train(
        weights=np.random.default_rng(0).normal(size=999).astype("f4"), server_round=1, compress=True
    )
    seen = Train.read(request.content())
    assert 0 < np.abs(seen.weights - request.weights).max() < 0.02
    idle = seen.reply_content(Update(weights=seen.weights, num_examples=1))
    assert request.answer(idle).weights.tolist() == request.weights.tolist()


@pytest.mark.parametrize(
    "packed",
    [
        {},
        pack(np.ones(12), bits=4),
        pack(np.ones(10), bits=8),
        {"codes": np.zeros(5), "scales": np.ones(1, "f4")},
        {"codes": np.zeros(5, "u1"), "scales": np.full(1, 3e38, "f4")},
    ],
)
def test_a_malformed_update_is_the_sites_fault(packed):
    content = Update(weights=np.ones(10), num_examples=1).content_with(weights=None, packed=packed)
    with pytest.raises(PayloadError):
        Train(weights=np.ones(10, "f4"), server_round=1, compress=True).answer(content)


def test_a_compressed_run_sends_far_less_and_learns_as_much(tmp_path):
    write_cohort(tmp_path, seed=0, groups=1)
    recipe, runs = get_recipe("tabular"), {}
    for name, compress in (("plain", False), ("small", True), ("again", True)):
        settings = recipe.settings(rounds=10, compress=compress)
        runs[name] = simulate(recipe, tmp_path / "visits.csv", out=tmp_path / name, settings=settings)
    plain, small = runs["plain"], runs["small"]
    assert small.sites[0].bytes_sent < plain.sites[0].bytes_sent / 3
    assert small.scores["test"].figures["accuracy"] > plain.scores["test"].figures["accuracy"] - 0.02 > 0.8
    curve, bars = (learning_curves(run.rounds)[-1] for run in (plain, small))
    assert (curve.kind, sum(value is not None for value in curve.series[0].y)) == ("points", 5)
    assert (bars.kind, bars.ticks[0]) == (
        "bars",
        f"accuracy {small.rounds[-1].figures['validation_accuracy']:.3f}",
    )
    assert "round 10" in bars.caption
    assert_same_model(tmp_path / "small", tmp_path / "again")
    with pytest.raises(InputError, match="cannot be compressed"):
        resolve(recipe.settings, assignments=["compress=true", "secure_aggregation=true"])


def test_a_compressed_ecg_run_is_four_times_smaller_as_a_whole(tmp_path, beats_folder):
    recipe, sizes, aucs = get_recipe("ecg-anomaly"), [], []
    for compress in (False, True):
        settings = recipe.settings(epochs=1, compress=compress)
        results = simulate(recipe, beats_folder, out=tmp_path / str(compress), sites=2, settings=settings)
        sizes.append(results.sites[0].bytes_sent + results.sites[0].bytes_received)
        aucs.append(results.scores["test"].figures["auc"])
    assert sizes[0] > 4 * sizes[1]
    assert aucs[1] == pytest.approx(aucs[0], abs=0.005)
