"""The person-relative method of `ecg-anomaly`, on generated recordings and on MIT-BIH."""

import json
import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

from harness import assert_same_model, free_port, metrics_of, rows_of, vitalfed
from vitalfed.clients.trainers.private.batches import in_even_blocks
from vitalfed.common.beat_measures import KIND, SIGNS, STATUS, Status
from vitalfed.common.errors import InputError, RunError
from vitalfed.common.progress import Progress
from vitalfed.datasets.ecg.relative.comparer import Comparer
from vitalfed.datasets.ecg.relative.windows import cut_windows
from vitalfed.datasets.ecg.synthetic import synthetic_beats
from vitalfed.datasets.records import Records
from vitalfed.models.relative import naming, rule
from vitalfed.models.relative.verdicts import is_relative
from vitalfed.recipes import get_recipe, predict, simulate
from vitalfed.runtime.apps import local_grid
from vitalfed.runtime.run import Run
from vitalfed.runtime.study.conduct import deploy
from vitalfed.server.run_folder import RunFolder
from vitalfed.strategies.svdd_fedavg import SvddFedAvg

RECIPE = get_recipe("ecg-anomaly")
ALONE = RECIPE.settings(beside="none", test_fraction=0)
ANOFED = {"rounds": 1, "epochs": 1, "features": 16, "bandwidths": [8]}
RATE = 250
# Each wave's time, width and height.
USUAL = [(-0.16, 0.02, 0.12), (-0.03, 0.008, -0.1), (0, 0.011, 1), (0.03, 0.009, -0.25), (0.25, 0.04, 0.25)]
WAVES = {"N": USUAL, "A": [(-0.12, 0.02, -0.1), *USUAL[1:]], "V": [(0, 0.035, -1.3), (0.25, 0.06, 0.5)]}


def recording(seed, beats=200, *, jitter=0.02, ectopic=True):
    """A signal, its beats' times, and their symbols: every 11th beat from the 20th is A or V in turn."""
    rng = np.random.default_rng(seed)
    symbols = np.full(beats, "N")
    if ectopic:
        symbols[20::22], symbols[31::22] = "V", "A"
    intervals = rng.uniform(0.75, 0.95) * np.exp(rng.normal(0, jitter, beats).clip(-0.45, 0.45))
    times = 0.5 + np.cumsum(intervals * np.where(symbols == "N", 1, 0.68))
    clock, stretch = np.arange(0, times[-1] + 1.2, 1 / RATE), rng.uniform(0.85, 1.15)
    signal = rng.normal(0, 0.012, len(clock))
    for time, symbol in zip(times, symbols, strict=True):
        near = slice(int((time - 0.5) * RATE), int((time + 0.6) * RATE))
        for at, width, height in WAVES[symbol]:
            signal[near] += height * np.exp(-0.5 * ((clock[near] - time - at) / width / stretch) ** 2)
    return signal, times, symbols


def write(folder, name, signal, times=None, symbols=None):
    folder.mkdir(parents=True, exist_ok=True)
    wfdb.wrsamp(name, RATE, ["mV"], ["II"], p_signal=signal[:, None], fmt=["16"], write_dir=str(folder))
    if times is not None:
        wfdb.wrann(name, "atr", np.round(times * RATE).astype(int), list(symbols), write_dir=str(folder))
    return folder / f"{name}.hea"


def arrays(run):
    return RunFolder(run).load_model().arrays


def words(run, header):
    rows = list(predict(run, [header]).rows())
    return np.array([row["time"] for row in rows]), np.array([row["prediction"] for row in rows])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recordings")
    for seed in range(3):
        write(folder, f"r{seed}", *recording(seed, 300))
    return folder


@pytest.fixture(scope="module")
def beats(folder):
    return RECIPE.read(folder, ALONE)


@pytest.fixture(scope="module")
def run(tmp_path_factory, beats):
    out = tmp_path_factory.mktemp("relative") / "run"
    simulate(RECIPE, beats, out=out, settings=ALONE)
    return out


@pytest.mark.parametrize("gain", [1, -400])
def test_a_new_persons_beats_are_flagged_explained_and_named_at_any_gain(run, tmp_path, gain):
    signal, times, symbols = recording(10)
    rows = list(predict(run, [write(tmp_path, "new", gain * signal + 3)]).rows())
    symbols = symbols[np.abs(np.array([row["time"] for row in rows])[:, None] - times).argmin(axis=1)]
    said = {
        symbol: [row for row, own in zip(rows, symbols, strict=True) if own == symbol] for symbol in "NAV"
    }
    assert [row["prediction"] for row in rows[:8]] == ["warming up"] * 8
    assert {(row["kind"], row["reason"]) for row in said["V"]} == {("ventricular", "early, wide, odd shape")}
    assert {(row["kind"], row["reason"][:5]) for row in said["A"]} == {("supraventricular", "early")}
    assert np.mean([row["prediction"] == "abnormal" for row in said["N"]]) < 0.03


@settings(max_examples=10)
@given(st.lists(st.integers(0, 80), max_size=6))
def test_the_measures_depend_only_on_the_past_however_the_beats_arrive(cuts):
    signal, times, _ = recording(1, 80)
    missing = np.zeros(len(signal), bool)
    whole = Comparer().measure(cut_windows(signal, missing, RATE, times), times)
    comparer, parts = Comparer(), []
    for own in np.split(times, sorted(cuts)):
        heard = int((own.max(initial=1) + 0.45) * RATE)
        parts.append(comparer.measure(cut_windows(signal[:heard], missing[:heard], RATE, own), own))
    np.testing.assert_allclose(np.vstack(parts), whole, atol=1e-5)


@pytest.mark.parametrize("trouble", ["noise", "rail", "flat"])
def test_noise_and_a_loose_lead_are_unreadable_and_not_a_burst_of_alarms(run, tmp_path, trouble):
    signal, _, _ = recording(11, ectopic=False)
    rng, size = np.random.default_rng(0), 30 * RATE
    slow = np.convolve(rng.normal(size=size), np.hanning(20) / 3, "same")
    bursts = slow * np.repeat(rng.normal(size=60), RATE // 2) ** 2
    steps = 3 * np.repeat(rng.choice([-1, 1], 30), RATE)
    signal[60 * RATE : 90 * RATE] = {"noise": bursts, "rail": steps, "flat": 0}[trouble]
    times, said = words(run, write(tmp_path, "loose", signal))
    during = said[(times > 58) & (times < 90)]
    assert "unreadable" in during
    assert (during == "abnormal").sum() <= 3
    assert np.mean(said[times > 100] == "normal") > 0.95


def test_an_irregular_rhythm_is_called_so_and_bigeminy_is_not(run, tmp_path):
    times, said = words(run, write(tmp_path, "af", recording(12, jitter=0.22, ectopic=False)[0]))
    assert np.mean(said[times > 30] == "irregular rhythm") > 0.9
    times = np.cumsum(np.tile([1.1, 0.6], 40))
    shape = np.tile(np.exp(-0.5 * ((np.arange(89) - 35) / 1.5) ** 2), (80, 1))
    assert set(Comparer().measure(shape, times)[8:, STATUS]) == {Status.JUDGED}


def test_the_fit_is_that_of_the_pooled_quartiles_and_resists_abnormal_beats():
    rng = np.random.default_rng(0)
    clean = rng.normal(*rule.USUAL[:, :-1] * [[1], [1.2]], (20_000, len(SIGNS)))
    dirty = clean + 15 * rule.USUAL[1, :-1] * (rng.random((len(clean), 1)) < 0.1)
    places = rule.to_bins(dirty, rule.USUAL[:, :-1], rule.BINS)
    fitted, say = rule.fit(
        np.array([np.bincount(p, minlength=rule.BINS) for p in places.T]), rule.USUAL[:, :-1]
    )
    low, middle, high = np.percentile(dirty, [25, 50, 75], axis=0)
    np.testing.assert_allclose((fitted - [middle, (high - low) / 1.349]) / fitted[1], 0, atol=0.01)
    np.testing.assert_allclose(fitted[1], clean.std(axis=0), rtol=0.2)
    assert say == 1


def test_the_names_are_scikit_learns_regression_on_the_pooled_beats(beats, tmp_path):
    one_each = replace(beats, subjects=np.arange(len(beats)).astype(str))
    simulate(RECIPE, one_each, out=tmp_path, settings=ALONE.changed(validation_fraction=0.004, cut=0.5))
    model = arrays(tmp_path)
    own = rule.Rule.of(model)
    flagged = beats.measures[own.excess(beats.measures) > 0]
    x = naming.inputs(own, flagged)
    pooled = LogisticRegression(C=1 / (0.01 * len(x)), fit_intercept=False, tol=1e-9, max_iter=1000)
    expected = pooled.fit(x, flagged[:, KIND]).predict_proba(x)
    np.testing.assert_allclose(naming.chances(model[naming.NAMING_KEY], x), expected, atol=0.02)


def test_labels_do_not_move_the_rule_and_masking_does_not_move_the_model(run, beats, tmp_path):
    simulate(RECIPE, replace(beats, y=np.full(len(beats), -1)), out=tmp_path / "bare", settings=ALONE)
    simulate(RECIPE, beats, out=tmp_path / "masked", settings=ALONE.changed(secure_aggregation=True))
    assert arrays(run).keys() - arrays(tmp_path / "bare").keys() == {naming.NAMING_KEY}
    for other in ("bare", "masked"):
        for name, value in arrays(tmp_path / other).items():
            np.testing.assert_allclose(value, arrays(run)[name], atol=1e-5)


@pytest.mark.parametrize("unit", ["person", "record"])
def test_with_differential_privacy_few_people_leave_the_built_in_scales(beats, tmp_path, unit):
    results = simulate(RECIPE, beats, out=tmp_path, settings=ALONE.changed(epsilon=3, privacy_unit=unit))
    assert 2.5 < metrics_of(tmp_path)["privacy"]["epsilon"] <= 3
    np.testing.assert_allclose(arrays(tmp_path)[rule.SIGNS_KEY][1], rule.USUAL[1, :-1], rtol=0.05)
    assert any("built-in values" in note for note in results.notes)


def test_a_private_site_with_no_labelled_test_beat_answers_like_any_other(beats, tmp_path):
    unlabelled = replace(beats, y=np.full_like(beats.y, -1))
    run = Run(RECIPE, RECIPE.settings(epsilon=3), tmp_path, runtime="local", progress=Progress())
    results = deploy(run, lambda: local_grid(RECIPE, 0, {"a": unlabelled}, {}), 1, (), None)
    assert not results.left_out and is_relative(arrays(tmp_path))


def test_beats_of_one_shape_keep_their_own_measures_in_a_private_statistic(beats):
    twins = replace(beats.take(np.array([40, 40])), measures=beats.measures[[40, 41]])
    np.testing.assert_array_equal(in_even_blocks(twins, Records.measured), twins.measures)


def test_its_histograms_can_have_shared_noise(beats, tmp_path):
    settings = ALONE.changed(epsilon=3, noise="shared", secure_aggregation=True)
    privacy = simulate(RECIPE, beats, out=tmp_path, sites=3, settings=settings).privacy()
    assert {own["noise_sites"] for own in privacy["sites"].values()} == {3}
    assert 2.5 < privacy["epsilon"] <= 3


@pytest.mark.parametrize(
    ("values", "method"),
    [
        ({}, "auto"),
        ({"epsilon": 3, "seed": 1, "lead": "2"}, "auto"),
        ({"rounds": 6}, "anofed"),
        ({"beat_window": "rr"}, "anofed"),
        ({"method": "auto", "rounds": 6}, "auto"),
        ({"method": "auto", "rounds": 7}, "anofed"),
        ({"method": "relative", "rounds": 7}, "relative"),
    ],
)
def test_anofeds_own_settings_select_it(values, method):
    assert RECIPE.settings(**values).method == method
    assert not {"method", "cut", "beside"} & RECIPE.job(RECIPE.settings(**values)).settings.keys()


def test_tables_of_beats_keep_anofed_and_are_refused_by_this_method(run, beats, beats_folder, tmp_path):
    method = RECIPE.method(ALONE)
    recordings, tables = (
        RECIPE.trainer("a", own, ALONE).describe(None) for own in (beats, synthetic_beats(50, 0))
    )
    assert method.for_sites({"a": recordings}) is method
    assert type(method.for_sites({"a": recordings, "b": tables})).__name__ == "AnoFed"
    with pytest.raises(RunError, match="needs recordings"):
        simulate(RECIPE, beats_folder, out=tmp_path, settings=ALONE.changed(method="relative"))
    with pytest.raises(InputError, match="needs recordings"):
        list(predict(run, [beats_folder]).rows())


@pytest.mark.parametrize("privacy", [{}, {"epsilon": 8, "dp_steps": 1}])
def test_anofed_is_the_same_whether_a_site_has_measures_or_not(beats, tmp_path, privacy):
    for name, own in (("with", beats), ("without", replace(beats, measures=None))):
        simulate(RECIPE, own, out=tmp_path / name, settings=RECIPE.settings(**ANOFED, **privacy))
    assert not is_relative(arrays(tmp_path / "with"))
    assert metrics_of(tmp_path / "with")["privacy"] == metrics_of(tmp_path / "without")["privacy"]
    if not privacy:  # the noise is drawn in another order
        assert_same_model(tmp_path / "with", tmp_path / "without")


def test_the_report_has_anofed_beside_it(beats, tmp_path):
    simulate(RECIPE, beats, out=tmp_path, settings=RECIPE.settings(method="relative", **ANOFED))
    stored = metrics_of(tmp_path)
    assert stored["baselines"]["anofed"]["n"] == stored["test"]["n"] > 0
    assert "AnoFed, trained on up to" in (tmp_path / "report.html").read_text()


def test_the_comparison_fits_one_sphere_and_scores_as_anofed_itself(beats, tmp_path, monkeypatch):
    fitted, fit = [], SvddFedAvg.fit_sphere
    monkeypatch.setattr(SvddFedAvg, "fit_sphere", lambda *given: fitted.append(method) or fit(*given))
    monkeypatch.setenv("VITALFED_CORES", "1")
    for method in ("relative", "anofed"):
        own = RECIPE.settings(method=method, beside="all", **ANOFED | {"rounds": 2})
        simulate(RECIPE, beats, out=tmp_path / method, settings=own)
    assert fitted == ["relative", "anofed", "anofed"]
    beside, itself = metrics_of(tmp_path / "relative")["baselines"], metrics_of(tmp_path / "anofed")
    assert all(beside["anofed"][name] == itself["test"][name] for name in ("n", "accuracy", "uar", "auc"))


def test_a_split_keeps_the_measures_until_its_table_is_edited(beats, tmp_path):
    RECIPE.write(beats, tmp_path)
    again = RECIPE.read(tmp_path, ALONE)
    np.testing.assert_array_equal(again.measures, beats.measures)
    assert again.skipped == ()
    lines = (tmp_path / "beats.csv").read_text().splitlines()
    (tmp_path / "beats.csv").write_text("\n".join(lines[:-1]))
    edited = RECIPE.read(tmp_path, ALONE)
    assert (edited.measures, "has changed" in edited.warnings[0].reason) == (None, True)
    assert Records.join([beats, edited]).measures is None


def test_the_summary_and_the_picture(run, tmp_path):
    signal, times, symbols = recording(13)
    header = write(tmp_path, "new", np.append(signal, np.zeros(len(signal))))
    (row,) = rows_of(vitalfed("predict", run, header, "--summary", "--plot", tmp_path / "flagged.svg"))
    assert float(row["hours"]) == pytest.approx(2 * len(signal) / RATE / 3600, abs=1e-4)
    assert float(row["readable_share"]) == pytest.approx(0.5, abs=0.02)
    assert float(row["heart_rate"]) == pytest.approx(60 / np.diff(times).mean(), abs=0.5)
    assert 0 <= int(row["abnormal"]) - (symbols != "N").sum() <= 5
    assert "usual beat" in (tmp_path / "flagged.svg").read_text()


def test_a_clean_short_strip_is_readable_from_end_to_end(run, tmp_path):
    header = write(tmp_path, "strip", recording(13)[0][: 10 * RATE])
    (row,) = rows_of(vitalfed("predict", run, header, "--summary"))
    assert float(row["readable_share"]) == 1


def test_real_agents_train_it_without_torch_and_resume(folder, tmp_path, start, monkeypatch):
    (tmp_path / "hidden").mkdir()
    (tmp_path / "hidden/torch.py").write_text("raise SystemExit('torch was loaded')")
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path / 'hidden'}:{os.environ.get('PYTHONPATH', '')}")
    federation, out = tmp_path / "federation", tmp_path / "run"
    vitalfed("init", federation, "--host", f"127.0.0.1:{free_port()}")
    vitalfed("invite", federation, "north", "--out", tmp_path / "north.kit")
    start("agent", tmp_path / "north.kit", "--data", folder, "--state", tmp_path / "state")
    vitalfed("server", federation, "ecg-anomaly", "--out", out)
    shutil.copytree(out, tmp_path / "whole")
    for stored in ("metrics.json", "results.json", "model.npz"):
        (out / stored).unlink()
    for checkpoint in sorted(out.glob("checkpoints/*"))[2:]:
        checkpoint.unlink()
    vitalfed("server", federation, "ecg-anomaly", "--out", out, "--resume")
    assert_same_model(out, tmp_path / "whole")
    assert "abnormal" in {row["prediction"] for row in rows_of(vitalfed("predict", out, folder / "r0.hea"))}
    vitalfed("server", federation, "ecg-anomaly", "--out", tmp_path / "private", "--set", "epsilon=8")
    assert 0 < json.loads(vitalfed("privacy", "--state", tmp_path / "state", "--json").stdout)["spent"] <= 8


def test_on_mitdb_it_learns_without_annotations_and_finds_a_new_persons_ventricular_beats(
    real_data, tmp_path
):
    detect = ALONE.changed(beats="detect")
    beats = Records.join(
        [RECIPE.read(real_data / f"mitdb-ds1/{name}.hea", detect) for name in (101, 106, 208)]
    )
    simulate(RECIPE, beats, out=tmp_path, settings=ALONE)
    answers = predict(tmp_path, [real_data / "mitdb-ds1/119.hea"])
    flagged, y = answers.prediction.labels == 1, answers.records.y
    assert (flagged[y == 1].mean() > 0.95, flagged[y == 0].mean() < 0.02) == (True, True)


def test_a_residual_is_a_beat_less_the_median_of_earlier_ones(folder):
    plain, residual = (
        RECIPE.read(folder / "r0.hea", RECIPE.settings(beat_window=w)).x for w in ("centred", "residual")
    )
    np.testing.assert_allclose(residual[203], plain[203] - np.median(plain[72:200], axis=0), atol=1e-6)
    with pytest.raises(ValueError, match="privacy_unit=person"):
        RECIPE.settings(beat_window="residual", epsilon=3)
