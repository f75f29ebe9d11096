import gzip

import numpy as np
import pytest
import wfdb
from hypothesis import given
from hypothesis import strategies as st

from vitalfed.common.errors import InputError
from vitalfed.datasets.hrv.cleaning import find_clean
from vitalfed.datasets.hrv.features import window_features
from vitalfed.datasets.hrv.reader import FEATURES, HrvOptions, read_hrv
from vitalfed.datasets.tables.reader import write_visits


def sinusoids(duration=600, **amplitudes):
    """Intervals of 800 ms plus sinusoids of so many ms in the middle of each band, in whole ms."""
    hertz, time, intervals = {"vlf": 0.02, "lf": 0.1, "hf": 0.25}, 0.0, []
    while time < duration:
        swing = sum(size * np.sin(2 * np.pi * hertz[band] * time) for band, size in amplitudes.items())
        intervals.append(round(800 + swing) / 1000)
        time += intervals[-1]
    return np.array(intervals)


RR = sinusoids(vlf=20, lf=40, hf=30)
MS = np.round(1000 * RR).astype(int)


def measure(seconds):
    x, starts = window_features(seconds, find_clean(seconds, np.ones(len(seconds), bool)), 300)
    return dict(zip(FEATURES, x.T, strict=True)), starts


def write(file, lines=RR):
    file.parent.mkdir(exist_ok=True)
    file.write_text("".join(f"{line}\n" for line in lines))
    return file


def read(path, features=None, **options):
    return read_hrv(path, HrvOptions(**options), features=features)


def test_sinusoids_give_the_values_worked_on_paper():
    # A sinusoid of amplitude A has power A²/2, and successive differences of amplitude 2A sin(pi f RR).
    found, starts = measure(RR)
    steps = 2 * np.array([20, 40, 30]) * np.sin(np.pi * np.array([0.02, 0.1, 0.25]) * 0.8)
    expected = {"vlf": 200, "lf": 800, "hf": 450, "total_power": 1450, "lf_hf": 800 / 450}
    expected |= {"sdnn": 1450**0.5, "rmssd": np.sqrt((steps**2).sum() / 2), "heart_rate": 75}
    for name, value in expected.items():
        assert found[name] == pytest.approx([value, value], rel=0.03), name
    assert starts.tolist() == [0, 300]


def test_exactly_50_ms_does_not_count():
    assert measure(np.tile([0.80, 0.85], 180))[0]["nn50"].tolist() == [0]
    assert measure(np.tile([0.80, 0.851], 180))[0]["nn50"].tolist() == [359]


def test_values_agree_with_neurokit():
    # From NeuroKit2 0.3.0: `hrv_time` and `hrv_frequency(normalize=False)` of the same beats at 1 kHz.
    found, _ = measure(RR[:373])
    for name, value in {"sdnn": 38.07385, "rmssd": 28.63376, "pnn50": 6.43432}.items():
        assert found[name] == pytest.approx([value]), name
    for name, value in {"lf": 798.337, "hf": 441.129, "lf_hf": 1.80976}.items():
        assert found[name] == pytest.approx([value], rel=0.02), name


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("longer", [170, 230])
def test_thousands_separators_in_milliseconds(tmp_path, mark, longer):
    grouped = write(tmp_path / "a.txt", [f"{ms:,}".replace(",", mark) for ms in MS + longer])
    np.testing.assert_array_equal(read(grouped).x, read(write(tmp_path / "b.txt", MS + longer)).x)


def test_no_difference_is_taken_across_a_removed_beat():
    found, _ = measure(np.array([0.8] * 180 + [0.4] + [0.88] * 170))
    assert (found["rmssd"].tolist(), found["nn50"].tolist()) == ([0], [0])


def test_a_short_window_keeps_its_power():
    assert measure(RR[:280])[0]["hf"] == pytest.approx([450], rel=0.05)


@given(st.dictionaries(st.integers(1, 35), st.sampled_from([0, 0.1, 0.5, 1.2, 1.6, 30, 7427])))
def test_cleaning_removes_the_artefacts_and_nothing_else(artefacts):
    seconds = sinusoids(lf=30, hf=20)
    seconds[[20 * place for place in artefacts]] = list(artefacts.values())
    removed = np.flatnonzero(~find_clean(seconds, np.ones(len(seconds), bool)))
    assert removed.tolist() == sorted(20 * place for place in artefacts)


@given(st.lists(st.tuples(st.floats(0, 3) | st.floats(0, 1e6), st.integers(1, 60)), max_size=12))
def test_any_intervals_give_possible_values(runs):
    seconds = np.array([value for value, count in runs for _ in range(count)])
    x, starts = window_features(seconds, find_clean(seconds, np.ones(len(seconds), bool)), 30)
    assert (np.delete(x, FEATURES.index("lf_hf"), axis=1) >= 0).all()
    assert (np.diff(starts) > 0).all() and ((x[:, -1] > 29.9) & (x[:, -1] < 200.1)).all()


@pytest.mark.parametrize(
    "lines",
    [
        MS,
        ["RR (ms)", *MS],
        ["# exported", "", *RR],
        [str(rr).replace(".", ",") for rr in RR],
        ["# exported", *(f"{rr:.3f}".replace(".", ",") for rr in RR)],
        [f"{ms},0" for ms in MS],
        [f"{i},{ms}" for i, ms in enumerate(MS)],
        [f"{ms},{time}" for ms, time in zip(MS, MS.cumsum(), strict=True)],
        [f"{time:.3f}\t{rr}\tN" for rr, time in zip(RR, RR.cumsum(), strict=True)],
        ["time;HR;IBI", *(f"{time:.0f};75;{ms}" for ms, time in zip(MS, RR.cumsum(), strict=True))],
    ],
)
def test_forms_of_an_rr_file(tmp_path, lines):
    records = read(write(tmp_path / "007.txt", lines))
    np.testing.assert_allclose(records.x, np.array([*measure(RR)[0].values()]).T, rtol=1e-4)
    assert (records.subjects.tolist(), records.classes, records.skipped) == (["007"] * 2, (), ())


def test_gaps_keep_real_time(tmp_path):
    records = read(write(tmp_path / "a.txt", [*RR, 600, *RR]))
    assert records.times.tolist() == [0, 300, 1200, 1500]
    assert [item.reason for item in records.skipped] == ["2 of 6 windows have too few clean beats."]
    ends = np.cumsum([*MS, *MS]) + np.repeat([0, 600_000], len(MS))
    stamps = np.datetime64("2024-01-01T23:50:00.000") + ends
    lines = ["Phone timestamp;RR-interval [ms]", *map("{};{}".format, stamps, [*MS, *MS])]
    assert read(write(tmp_path / "b.txt", lines)).times.tolist() == [0, 300, 1200, 1500]


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (RR[:100], {}, "lower window_seconds"),
        (60 / RR, {}, "not heart rates"),
        (["time,rr", "1,", "2,"], {}, "not RR intervals"),
        (RR.cumsum(), {}, "beat times"),
        (RR, {"rr_unit": "ms"}, "rr_unit"),
        (["subject,rr", *(f"p{i // 300},{rr}" for i, rr in enumerate(RR))], {}, "each person a file"),
    ],
)
def test_mistakes_are_explained(tmp_path, lines, options, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path / "a.txt", lines), **options)


def test_a_visit_table_with_an_rr_column_stays_a_table(tmp_path):
    records = read(write(tmp_path / "a.csv", ["id,RR,label", "p,800,a", "q,900,b"]))
    assert (records.features, records.x.tolist()) == (("RR",), [[800], [900]])


def test_folders_are_labels(tmp_path):
    write(tmp_path / "CHF" / "a.txt")
    assert read(tmp_path).classes == ("chf",)
    write(tmp_path / "normal" / "broken.txt", [])
    (tmp_path / "normal" / "b.txt.gz").write_bytes(gzip.compress(write(tmp_path / "c.txt").read_bytes()))
    records = read(tmp_path)
    assert records.classes == ("normal", "chf")
    assert dict(zip(records.subjects, records.y, strict=True)) == {"a": 1, "b": 0, "c": -1}
    assert [item.path for item in records.skipped] == [str(tmp_path / "normal" / "broken.txt")]


def test_namesakes_in_two_folders_are_two_people(tmp_path):
    write(tmp_path / "ill" / "1.txt")
    write(tmp_path / "well" / "1.txt")
    assert set(read(tmp_path).subjects) == {"ill/1", "well/1"}


def test_a_label_table_labels_recordings_and_a_share_keeps_them(tmp_path):
    data = write(tmp_path / "data" / "labels.csv", ["file,age,hamd", "a.txt,30,20", "b,40,3"]).parent
    write(data / "rr" / "a.txt")
    write(data / "rr" / "b.txt")
    options = {"columns": ["rmssd", "age"], "label_column": "hamd", "window_seconds": 600}
    records = read(data, **options)
    assert (records.y.tolist(), records.x[:, 1].tolist()) == ([2, 0], [30, 40])
    write_visits(records, tmp_path)
    np.testing.assert_array_equal(read(tmp_path / "visits.csv", **options).x, records.x)
    np.testing.assert_array_equal(read(data, ["AGE", "rmssd"], window_seconds=600).x, records.x[:, ::-1])


def test_annotated_ectopic_beats_are_left_out(tmp_path):
    peaks = 200 * np.arange(1, 100)
    peaks[20] -= 20  # too slightly early for the median rule
    signal = np.exp(-0.5 * ((np.arange(20_000)[:, None] - peaks) / 3) ** 2).sum(axis=1, keepdims=True)
    wfdb.wrsamp("rec", 250, ["mV"], ["II"], signal, fmt=["16"], write_dir=str(tmp_path))
    wfdb.wrann("rec", "atr", peaks, ["N"] * 20 + ["V"] + ["N"] * 78, write_dir=str(tmp_path))
    wanted = ["nn50", "heart_rate"]
    assert read(tmp_path / "rec", wanted, window_seconds=80).x.tolist() == [[0, 75]]
    assert read(tmp_path, wanted, window_seconds=80, beats="detect").x.tolist() == [
        [3, pytest.approx(75, 0.01)]
    ]


def test_a_day_long_recording(real_data):
    records = read(real_data / "rr-heart-failure" / "chf" / "chf205_rr_secs.txt")
    assert (len(records), len(records.skipped)) == (269, 1)
    assert np.isfinite(records.x).all()
