import numpy as np
import pytest
import wfdb

from vitalfed.common.errors import InputError
from vitalfed.datasets.ecg.qrs import detect_qrs
from vitalfed.datasets.ecg.r_peaks import find_r_peaks
from vitalfed.datasets.ecg.reader import BeatOptions, read_beats
from vitalfed.datasets.ecg.recordings import open_lead
from vitalfed.datasets.formats import lead

PEAKS = np.arange(1, 19.1, 0.8)


def ecg(rate, peaks=PEAKS, seed=0):
    time = np.arange(20 * rate) / rate
    signal = 0.3 * np.sin(time) + np.random.default_rng(seed).normal(0, 0.01, len(time))
    for centre, width, height in [(-0.16, 0.02, 0.15), (0, 0.012, 1), (0.26, 0.045, 0.3)]:
        signal += height * np.exp(-(((time[:, None] - peaks - centre) / width) ** 2) / 2).sum(axis=1)
    return signal


def write(folder, name="rec", rate=250, signals=None, fmt="16"):
    signals = signals or {"II": ecg(rate)}
    n = len(signals)
    folder.mkdir(exist_ok=True)
    samples = np.column_stack(list(signals.values()))
    scale = {"fmt": [fmt] * n, "adc_gain": [500] * n, "baseline": [0] * n}
    wfdb.wrsamp(name, rate, ["mV"] * n, list(signals), samples, write_dir=str(folder), **scale)
    return folder / f"{name}.hea"


def annotate(folder, symbols, peaks=PEAKS, rate=250):
    wfdb.wrann(
        "rec", "atr", np.round(peaks * rate).astype(int), list(symbols), fs=rate, write_dir=str(folder)
    )


def read(path, **options):
    return read_beats(path, BeatOptions(**options))


@pytest.mark.parametrize("rate", [62, 128, 257, 360, 1000, 8000])
def test_beats_are_found_and_cut_alike_at_any_rate(tmp_path, rate):
    records = read(write(tmp_path, rate=rate))
    np.testing.assert_allclose(records.times, PEAKS, atol=0.01)
    assert set(records.x.argmax(axis=1)) <= {79, 80, 81}
    np.testing.assert_allclose(records.x.std(axis=1), 1, atol=1e-5)
    assert (set(records.y), set(records.subjects)) == ({-1}, {"rec"})


@pytest.mark.parametrize("fmt", ["212", "516"])
@pytest.mark.parametrize("name", ["rec.hea", "rec.dat", "rec", "."])
def test_ways_to_name_a_record(tmp_path, name, fmt):
    write(tmp_path / "ward [1] é", fmt=fmt)
    records = read(tmp_path / "ward [1] é" / name)
    assert (len(records), records.skipped) == (len(PEAKS), ())


def test_annotations_give_labels_at_their_own_resolution(tmp_path):
    header = write(tmp_path)
    annotate(tmp_path, "NLRejVAF/Q+~N", PEAKS[:13], rate=2000)
    records = read(header)
    assert records.y.tolist() == [0, 0, 0, 0, 0, 1, 1, 1, 1, -1, 0]
    np.testing.assert_allclose(records.times, [*PEAKS[:10], PEAKS[12]])
    assert len(read(header, beats="detect")) == len(PEAKS)


def test_missing_or_cut_annotations_are_explained(tmp_path):
    header = write(tmp_path)
    with pytest.raises(InputError, match="beats=detect"):
        read(header, beats="annotations")
    annotate(tmp_path, "N" * len(PEAKS))
    (tmp_path / "rec.atr").write_bytes((tmp_path / "rec.atr").read_bytes()[:-10])
    with pytest.raises(InputError, match=r"rec\.atr.*cut short"):
        read(header)


def test_a_premature_beat_looks_premature(tmp_path):
    peaks = PEAKS - 0.3 * (np.arange(len(PEAKS)) == 10)
    header = write(tmp_path, signals={"II": ecg(250, peaks)})
    assert np.flatnonzero(read(header).x[:, :30].max(axis=1) > 3).tolist() == [10]
    records = read(header, beat_window="rr")
    assert records.rows[0] == 2
    assert (records.x[:, [0, -1]] > 3).all()


def test_blocks_do_not_show(tmp_path, monkeypatch):
    header = write(tmp_path)
    whole = read(header)
    monkeypatch.setattr(lead, "BLOCK_SECONDS", 1)
    pieces = read(header)
    np.testing.assert_allclose(pieces.times, whole.times, atol=1e-6)
    np.testing.assert_allclose(pieces.x, whole.x, atol=0.01)


def test_the_choice_of_lead(tmp_path):
    header = write(tmp_path, signals={name: ecg(250) for name in ("ABP", "V1", "MLII")})
    assert [open_lead(header, lead).name for lead in ("auto", "ii", "v1", "1")] == [
        "MLII",
        "MLII",
        "V1",
        "ABP",
    ]
    with pytest.raises(InputError, match=r"no lead 'V5'.*'MLII'"):
        open_lead(header, "V5")


def test_a_gap_costs_only_its_own_beats(tmp_path):
    signal = ecg(250)
    signal[1500:3000] = np.nan
    records = read(write(tmp_path, signals={"II": signal}))
    np.testing.assert_allclose(records.times, PEAKS[(PEAKS < 5.5) | (PEAKS > 12.7)], atol=0.01)
    assert "have no beat" in records.skipped[-1].reason


def test_segments_count_once(tmp_path):
    for seed, name in enumerate("ab"):
        write(tmp_path, name, signals={"II": ecg(250, seed=seed)})
    (tmp_path / "day.hea").write_text("day/3 1 250 11000\na 5000\n~ 1000\nb 5000\n")
    records = read(tmp_path)
    assert set(records.subjects) == {"day"}
    np.testing.assert_allclose(records.times, [*PEAKS, *(PEAKS + 24)], atol=0.01)


def test_a_header_need_not_give_a_length_or_a_name(tmp_path):
    header = write(tmp_path)
    header.write_text("rec 1 250\nrec.dat 16\n")
    assert len(read(header)) == len(PEAKS)


def test_records_of_one_name_are_different_people(tmp_path):
    for seed, folder in enumerate("ab"):
        write(tmp_path / folder, signals={"II": ecg(250, seed=seed)})
    assert set(read(tmp_path).subjects) == {"a/rec", "b/rec"}


@pytest.mark.parametrize(
    ("suffix", "damage", "reason"),
    [
        (".dat", lambda data: data[:5001], "shorter than the header"),
        (".dat", lambda data: b"", "shorter than the header"),
        (".dat", lambda data: bytes(len(data)), "no beat"),
        (".hea", lambda data: data.replace(b"5000", b"many", 1), "not a valid WFDB header"),
        (".hea", lambda data: data.replace(b"5000", b"5000000000000", 1), "more than 60 days"),
        (".hea", lambda data: data.replace(b"5000", b"50000000", 1), "shorter than the header"),
        (".hea", lambda data: data.replace(b"250", b"10", 1), "10 Hz"),
        (".hea", lambda data: data.replace(b" II", b" PLETH"), "no ECG lead"),
        (".hea", lambda data: data.replace(b"bad.dat", b"lost.dat"), "lost.dat cannot be read"),
        (".hea", lambda data: b"", "not a valid WFDB header"),
    ],
)
@pytest.mark.parametrize("fmt", ["16", "212"])
def test_a_broken_record_is_skipped_with_its_reason(tmp_path, suffix, damage, reason, fmt):
    write(tmp_path)
    header = write(tmp_path, "bad", fmt=fmt)
    broken = header.with_suffix(suffix)
    broken.write_bytes(damage(broken.read_bytes()))
    records = read(tmp_path)
    assert set(records.subjects) == {"rec"}
    assert [reason in item.reason for item in records.skipped if item.path == str(header)] == [True]
    with pytest.raises(InputError, match=reason):
        read(header)


def test_a_signal_file_without_its_header(tmp_path):
    write(tmp_path).unlink()
    with pytest.raises(InputError, match=r"Put rec\.hea beside it"):
        read(tmp_path / "rec.dat")


@pytest.mark.timeout(30)
def test_an_hour_of_noise_ends_soon_with_next_to_no_beats():
    assert len(detect_qrs(np.random.default_rng(0).normal(size=3600 * 360), 360)) < 50


def test_mit_bih_annotations_and_detection(real_data):
    hits = annotated = detected = 0
    for header in sorted((real_data / "mitdb").glob("*.hea")):
        lead = open_lead(header)
        truth, found = find_r_peaks(lead), find_r_peaks(lead, "detect").times
        reference = wfdb.rdann(str(header.with_suffix("")), "atr")
        beats = np.isin(reference.symbol, list("NLRBAaJSVrFejnE/fQ?"))
        np.testing.assert_allclose(truth.times * 360, reference.sample[beats])
        assert truth.symbols.tolist() == np.array(reference.symbol)[beats].tolist()
        distance = np.abs(truth.times[:, None] - found)
        hits += len(set(distance.argmin(axis=1)[distance.min(axis=1) < 0.15]))
        annotated, detected = annotated + len(truth.times), detected + len(found)
    assert hits / annotated > 0.99
    assert hits / detected > 0.99


def test_physionet_samples(real_data):
    records = read(real_data / "wfdb-samples")
    names = {
        "03700181",
        "041s",
        "a103l",
        "s0010_re",
        "s25047-2704-05-04-10-44",
        "test01_00s",
        "test01_00s_skewframe",
    }
    assert set(records.subjects) == names
    assert (records.subjects == "s0010_re").sum() == 51
    assert np.isfinite(records.x).all()


def write_edf(path, signals):
    """Each signal is a name, a rate and samples in mV."""
    pyedflib = pytest.importorskip("pyedflib")
    headers = [
        pyedflib.highlevel.make_signal_header(name, "mV", rate, physical_min=-4, physical_max=4)
        for name, rate, _ in signals
    ]
    pyedflib.highlevel.write_edf(str(path), [samples for *_, samples in signals], headers)
    return path


def test_edf_gives_the_beats_of_the_same_signal_in_wfdb(tmp_path):
    signals = [("EEG Fpz", 100, np.zeros(2000)), ("ECG I", 250, ecg(250, seed=1)), ("ECG II", 250, ecg(250))]
    records, twin = read(write_edf(tmp_path / "007.EDF", signals)), read(write(tmp_path / "twin"))
    np.testing.assert_allclose(records.times, twin.times)
    np.testing.assert_allclose(records.x, twin.x, atol=0.02)
    assert set(records.subjects) == {"007"}


def test_edf_takes_labels_from_an_annotation_file(tmp_path):
    write_edf(tmp_path / "rec.edf", [("EKG", 250, ecg(250))])
    annotate(tmp_path, "V" + "N" * (len(PEAKS) - 1))
    records = read(tmp_path)
    assert (records.y.tolist(), records.skipped) == ([1] + [0] * (len(PEAKS) - 1), ())


def test_a_gap_in_discontinuous_edf_moves_the_later_beats(tmp_path):
    path = write_edf(tmp_path / "rec.edf", [("ECG", 250, ecg(250))])
    data = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    for second in range(10, 20):
        data = data.replace(b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + 50))
    path.write_bytes(data)
    times = read(path).times
    np.testing.assert_allclose(times[times < 9.5], PEAKS[PEAKS < 9.5], atol=0.01)
    np.testing.assert_allclose(times[times > 61], PEAKS[PEAKS > 11] + 50, atol=0.01)


def test_broken_edf_files_are_skipped_with_their_reasons(tmp_path):
    good = write_edf(tmp_path / "good.edf", [("ECG", 250, ecg(250))])
    (tmp_path / "cut.edf").write_bytes(good.read_bytes()[:-3000])
    (tmp_path / "words.edf").write_text("no recording")
    write_edf(tmp_path / "sleep.edf", [("EEG Fpz", 100, np.zeros(2000))])
    for stray in (".DS_Store", "._good.edf", "Thumbs.db"):
        (tmp_path / stray).write_bytes(b"\0\5\x16\7")
    records = read(tmp_path)
    assert len(records) == len(PEAKS)
    reasons = {item.path.rpartition("/")[2]: item.reason for item in records.skipped}
    assert sorted(reasons) == ["cut.edf", "sleep.edf", "words.edf"]
    assert "cut short" in reasons["cut.edf"]
    assert "no ECG lead" in reasons["sleep.edf"]
    assert "not a valid EDF" in reasons["words.edf"]
