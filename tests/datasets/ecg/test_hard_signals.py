import numpy as np
import pytest
import wfdb
from wfdb import processing

from vitalfed.common.errors import InputError
from vitalfed.datasets import remarks
from vitalfed.datasets.ecg.qrs import detect_qrs
from vitalfed.datasets.ecg.quality.mending import mend
from vitalfed.datasets.ecg.quality.polarity import turned
from vitalfed.datasets.ecg.reader import BeatOptions, read_beats
from vitalfed.datasets.ecg.recordings import open_lead
from vitalfed.datasets.hrv.reader import HrvOptions, read_hrv

RATE = 250
TIME = np.arange(40 * RATE) / RATE


def waves(peaks, shapes, time=TIME):
    signal = np.random.default_rng(0).normal(0, 0.01, len(time))
    for centre, width, height in shapes:
        signal += height * np.exp(-(((time[:, None] - peaks - centre) / width) ** 2) / 2).sum(axis=1)
    return signal


def ecg(pulse=70, t_wave=0.3, rate=RATE, r_wave=1):
    rr = 60 / pulse
    peaks = np.arange(1.5, 39, rr)
    peaks += 0.02 * rr * np.sin(peaks)
    pace = min(rr, 1.3) ** 0.5
    p, t = (-0.17 * pace, 0.022 * pace, 0.12), (0.28 * pace, 0.045 * pace, t_wave)
    shapes = [p, (0, 0.011, r_wave), (0.026, 0.009, -0.2 * r_wave), t]
    return waves(peaks, shapes, np.arange(40 * rate) / rate), peaks


def write(folder, signal, name="rec", lead="II"):
    scale = {"fmt": ["16"], "adc_gain": [1000], "baseline": [0]}
    wfdb.wrsamp(name, RATE, ["mV"], [lead], signal[:, None], write_dir=str(folder), **scale)
    return folder / f"{name}.hea"


def read(path, **options):
    return read_beats(path, BeatOptions(**options))


@pytest.mark.parametrize("rate", [128, 500])
@pytest.mark.parametrize("t_wave", [0.3, 1, 2, -1.5])
@pytest.mark.parametrize("pulse", [40, 60, 133, 210])
def test_each_beat_is_found_once_whatever_the_pulse_and_the_t_wave(pulse, t_wave, rate):
    signal, peaks = ecg(pulse, t_wave, rate)
    found = detect_qrs(signal, rate)
    np.testing.assert_allclose(found, peaks, atol=0.04)  # on the R wave, or the S wave
    np.testing.assert_allclose(np.diff(found), np.diff(peaks), atol=0.01)


def test_xqrs_agrees_under_tall_t_waves():
    signal, _ = ecg(60, 1.5)
    theirs = processing.xqrs_detect(signal, RATE, verbose=False) / RATE
    np.testing.assert_allclose(detect_qrs(signal, RATE), theirs, atol=0.02)


@pytest.mark.parametrize("coupling", [0.4, 0.5])
def test_the_blunt_beats_of_bigeminy_are_not_taken_for_t_waves(coupling):
    peaks = np.arange(1, 38, 1.6)
    shapes = [(0, 0.011, 1), (0.26, 0.045, 0.25), (coupling, 0.035, -1.3), (coupling + 0.25, 0.06, 0.4)]
    found = detect_qrs(waves(peaks, shapes), RATE)
    np.testing.assert_allclose(found, np.sort([*peaks, *(peaks + coupling)]), atol=0.03)


def test_a_short_stretch_gives_the_beats_of_the_whole():
    signal, peaks = ecg(90, 1.5)
    for start in range(2, 30, 3):
        found = start + detect_qrs(signal[start * RATE : (start + 8) * RATE], RATE)
        inner = [times[(times > start + 1) & (times < start + 7.4)] for times in (found, peaks)]
        np.testing.assert_allclose(*inner, atol=0.01)


@pytest.mark.parametrize(("hertz", "size"), [(50, 1), (60, 3), (49.8, 0.4), (60.2, 1)])
def test_hum_is_removed_and_named(tmp_path, hertz, size):
    signal, _ = ecg()
    hum = size * (np.sin(2 * np.pi * hertz * TIME) + 0.3 * np.sin(6 * np.pi * hertz * TIME))
    clean, humming = read(write(tmp_path, signal)), read(write(tmp_path, signal + hum))
    np.testing.assert_allclose(humming.times, clean.times, atol=0.005)
    same = humming.times == clean.times  # a tip between two samples may go to either
    assert same.mean() > 0.9
    np.testing.assert_allclose(humming.x[same], clean.x[same], atol=0.15)
    assert f"mains hum at {round(hertz)} Hz removed" in humming.read_as[-1].notes
    assert clean.read_as[-1].notes == ("beats detected",)


def test_hum_is_removed_only_where_it_is():
    signal, _ = ecg()
    mended = mend(signal + (TIME > 25) * np.sin(2 * np.pi * 50 * TIME), RATE).signal
    np.testing.assert_array_equal(mended[TIME < 20], signal[TIME < 20])
    np.testing.assert_allclose(mended[TIME > 26], signal[TIME > 26], atol=0.05)


@pytest.mark.parametrize("rate", [62, 100, 128, 360])
@pytest.mark.parametrize("ceiling", [0.7, 9])
def test_a_clean_or_clipped_signal_is_left_alone(rate, ceiling):
    signal = np.minimum(ecg(rate=rate)[0], ceiling).round(2)
    np.testing.assert_array_equal(mend(signal, rate).signal, signal)


@pytest.mark.parametrize("stand_in", [np.nan, 0, -20, 20])
@pytest.mark.parametrize("samples", [1, 2, 5])
def test_drop_outs_cost_only_the_beats_whose_qrs_they_hide(tmp_path, stand_in, samples):
    signal, peaks = ecg()
    clean = read(write(tmp_path, signal := signal + 2))
    lost = np.arange(len(signal)) % 173 >= 173 - samples
    records = read(write(tmp_path, np.where(lost, stand_in, signal)))
    spared = np.abs(peaks[:, None] - TIME[lost]).min(axis=1) > 0.06
    assert np.abs(records.times[:, None] - peaks).min(axis=1).max() < 0.02
    assert set(np.flatnonzero(spared) + 1) <= set(records.rows)
    np.testing.assert_allclose(records.x[spared[records.rows - 1]], clean.x[spared], atol=0.3)


NOISE = np.random.default_rng(1).normal(size=len(TIME))
DEAD = {
    "flat": np.full(len(TIME), 0.5),
    "last bit": np.round(0.16 * NOISE) / 1000,
    "drift": np.round(5 * np.sin(TIME / 3) + 0.05 * NOISE) / 1000,
    "noise": NOISE / 10,
    "bursts": NOISE * np.exp(0.7 * NOISE[:80]).repeat(125) / 10,
    "hum": np.sin(2 * np.pi * 50 * TIME) + NOISE / 200,
    "rails": np.sign(np.sin(4 * TIME)),
}


@pytest.mark.parametrize("kind", DEAD)
def test_a_dead_lead_gives_no_records_even_with_annotations(tmp_path, kind):
    header = write(tmp_path, DEAD[kind])
    with pytest.raises(InputError, match="no beat was found"):
        read(header)
    with pytest.raises(InputError, match="clean"):
        read_hrv(header, HrvOptions(window_seconds=30))
    ticks = (ecg()[1] * RATE).astype(int)
    wfdb.wrann("rec", "atr", ticks, ["N"] * len(ticks), write_dir=str(tmp_path))
    with pytest.raises(InputError, match="dead"):
        read(header)


def test_swapped_electrodes_are_named_file_by_file_and_a_setting_mends_them(tmp_path):
    upright = read(write(tmp_path, ecg(80)[0], "swapped"))
    swapped, other = write(tmp_path, -ecg(80)[0], "swapped"), write(tmp_path, ecg()[0], "other")
    (warning,) = read(tmp_path).warnings
    assert warning.path == str(swapped)
    assert "swapped electrodes" in warning.reason
    assert "polarity=auto" in warning.reason
    mended = read(tmp_path, polarity="auto")
    assert mended.warnings == ()
    np.testing.assert_allclose(mended.x[mended.subjects == "swapped"], upright.x, atol=1e-5)
    np.testing.assert_array_equal(mended.x[mended.subjects == "other"], read(other).x)
    assert [own.path for own in read(tmp_path, polarity="flip").warnings] == [str(other)]


def test_a_qrs_that_points_down_by_nature_gives_no_warning(tmp_path):
    write(tmp_path, -ecg()[0], "avr", lead="aVR")
    write(tmp_path, ecg(80, t_wave=-0.2, r_wave=-1)[0], "infarct")
    assert read(tmp_path).warnings == ()


def test_mit_bih_is_neither_turned_nor_mended(real_data):
    for header in [*(real_data / "mitdb").glob("*.hea"), real_data / "mitdb-ds1/207.hea"]:
        lead = open_lead(header)
        assert turned(lead, "auto") is lead
        np.testing.assert_array_equal(mend(signal := lead.read(0, 108_000), 360).signal, signal)


def test_both_recipes_say_how_a_lead_was_read_and_draw_it(tmp_path):
    signal, peaks = ecg()
    header = write(tmp_path, signal)
    for reading in (lambda: read(header), lambda: read_hrv(header, HrvOptions(window_seconds=30))):
        with remarks.tracing(1) as traces:
            (how,) = reading().read_as
        assert (how.format, how.rate, how.seconds, how.units) == ("WFDB record", RATE, 40, "mV (stated)")
        assert (how.columns, how.notes) == ((("lead", "II"),), ("beats detected",))
        np.testing.assert_allclose(traces[header].beats, peaks[peaks < traces[header].x[-1]], atol=0.01)
        np.testing.assert_allclose(
            traces[header].lines["II"], np.interp(traces[header].x, TIME, signal), atol=1e-3
        )


def test_where_a_beat_is_marked_does_not_depend_on_much_later_beats():
    early, late = np.arange(1, 15, 0.8), np.arange(15.4, 39, 0.8)
    signal = waves(early, [(0, 0.011, 1), (0.04, 0.011, -0.9)]) + waves(late, [(0, 0.011, -1)])
    for seconds in (15, 40):
        assert detect_qrs(signal[: seconds * RATE], RATE)[: len(early)] == pytest.approx(early, abs=0.01)
