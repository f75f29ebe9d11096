import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vitalfed.common.errors import InputError
from vitalfed.datasets.columns.site_rules import SiteRules
from vitalfed.datasets.ecg.reader import BeatOptions, read_beats
from vitalfed.datasets.ecg.text.timing import find_timing
from vitalfed.datasets.hrv.reader import HrvOptions, read_hrv

BEATS = 0.5 + np.cumsum(0.8 + 0.05 * np.sin(np.arange(90)))
START = np.datetime64("2024-03-05T23:59:50.000000")


def ecg(times):
    """Millivolts at these seconds: Q, R, S and T waves at `BEATS`, and noise."""
    since = times[:, None] - BEATS[times.max() + 1 > BEATS]
    waves = ((-0.03, 0.01, -0.15), (0, 0.012, 1.2), (0.03, 0.01, -0.3), (0.25, 0.05, 0.25))
    clean = sum(size * np.exp(-0.5 * ((since - at) / width) ** 2).sum(axis=1) for at, width, size in waves)
    return np.round(clean + np.random.default_rng(0).normal(0, 0.008, len(times)), 4)


def grid(rate, seconds=20):
    return np.arange(round(seconds * rate)) / rate


def dated(times):
    return START + np.round(times * 1e6).astype(int)


def write(folder, lines, name="a.csv"):
    (folder / name).write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    return folder / name


def rows(*columns, mark=","):
    return [mark.join(map(str, row)) for row in zip(*columns, strict=True)]


def check(file, hertz, *, seconds=20, lost=0, within=0.012, **options):
    """Every beat is where it was made, nearly all are there, and nothing is doubted."""
    records = read_beats(file, BeatOptions(**options))
    assert np.abs(records.times[:, None] - BEATS).min(axis=1).max() < within
    assert len(records) >= np.sum(seconds > BEATS) - 2 - lost
    assert (records.read_as[0].rate, records.warnings) == (pytest.approx(hertz, rel=0.004), ())
    return records


@pytest.mark.parametrize(
    ("rate_line", "unit_line", "spell"),
    [
        ("Sample Rate,512 hertz", "Unit,µV", str),
        ("Messrate,512 Hertz", "Einheit,µV", lambda cell: cell.replace(".", ",")),
        ('Fréquence,"512,000\xa0Hz"', "Unité,µV", lambda cell: f'"{cell.replace(".", ",")}"'),
        ("Samplingsfrekvens,512 hertz", "Enhet,µV", lambda c: c.replace(".", ",").replace("-", "\u2212")),
        ("サンプルレート,512ヘルツ", "単位,μV", lambda cell: f"{cell},"),
    ],
)
def test_apple_watch_in_any_language(tmp_path, rate_line, unit_line, spell):
    top = [
        "a,Jane Roe",
        'b,"1 Jan 1970"',
        "c,2024-03-05 10:00:00 +0100",
        "d,e",
        "f,",
        "g,1.90",
        'h,"Watch6,2"',
    ]
    cells = [spell(f"{value:.3f}") for value in 1000 * ecg(grid(512))]
    records = check(write(tmp_path, [*top, rate_line, "", "", "i,I", unit_line, "", *cells]), 512)
    assert "Jane" not in repr(records) and records.read_as[0].format == "Apple Watch ECG"


def test_polar_goes_by_the_straps_clock(tmp_path):
    times = grid(130)
    lines = rows(dated(times // 0.6 * 0.6), (6e17 + times * 1e9).astype(int), 1000 * ecg(times), mark=";")
    check(write(tmp_path, ["Phone timestamp;sensor timestamp [ns];ecg [uV]", *lines]), 130, rate=500)


def test_opensignals_takes_the_ecg_sensor_and_keeps_time_over_lost_samples(tmp_path):
    count = np.delete(np.arange(2000), np.arange(700, 710))
    device = {"sensor": ["EDA", "ECG"], "label": ["A1", "A2"], "column": ["nSeq", "I1", "A1", "A2"]}
    top = [
        "# OpenSignals Text File Format",
        f"# {json.dumps({'x': device | {'sampling rate': 100}})}",
        "# End",
    ]
    lines = rows(count % 16, count * 0, count // 99, 500 + 300 * ecg(count / 100), mark="\t")
    assert check(write(tmp_path, [*top, *lines]), 100, lost=2).read_as[0].columns == (("lead", "ECG A2"),)


@pytest.mark.parametrize(
    ("header", "rate", "stamp"),
    [
        ("time,mV", 360, lambda t: t.round(4)),
        ("t,value", 360, lambda t: (1000 * t).astype(int)),
        ("millis,A0", 1000, lambda t: np.round(1000 * t) + 7),
        ("time,ecg", 800, lambda t: t.round(3)),
        ("time,ecg", 250, lambda t: (1e6 * t).astype(int)),
        ("timestamp,ecg", 1000, lambda t: 1_709_632_800_000 + np.round(1000 * t).astype(int)),
        ("timestamp,ecg", 250, lambda t: 1.7e9 + t // 1),
        ("Time (min),Lead II (mV)", 250, lambda t: t / 60),
        ("when,ecg", 250, dated),
        ("'Elapsed time','MLII'", 250, lambda t: [f"'0:{own:06.3f}'" for own in t]),
        ("time,ecg", 250, lambda t: [str(own)[11:] for own in dated(t)]),
        ("", 250, lambda t: t),
        ("# Sampling rate: 250 Hz\nsample #,MLII", 250, lambda t: np.arange(len(t))),
        ("time,II\ns,mV", 250, lambda t: t),
    ],
)
def test_times_in_any_unit(tmp_path, header, rate, stamp):
    check(write(tmp_path, [header, *rows(stamp(grid(rate)), ecg(grid(rate)))]), rate)


@pytest.mark.parametrize("packet", [1, 10, 73])
@pytest.mark.parametrize("spacing", [0, 2e-5])
def test_bursts_and_gaps_keep_real_time(tmp_path, packet, spacing):
    count = np.arange(130 * 60 // packet * packet)
    late = np.random.default_rng(1).exponential(0.01 * (packet > 1), len(count))[count // packet]
    stamps = np.maximum.accumulate((count // packet + 1) * packet / 130 + late + count % packet * spacing)
    kept = (count < 2190) | (count >= 2920)
    file = write(tmp_path, ["time,ecg", *rows(stamps[kept], ecg(count[kept] / 130))])
    times = check(file, 130, seconds=59, lost=9, within=0.03).times
    assert not ((times > 16.9) & (times < 22.4)).any()


@pytest.mark.parametrize(
    "lines",
    [
        lambda t, v: ["time;ecg", *rows(t, [f"{round(1000 * own):,}" for own in v], mark=";")],
        lambda t, v: ["time,ecg", "-,-", "0,", *rows(t, v)],
        lambda t, v: ["Time (s) ECG (mV)", *rows(t, v, mark=" ")],
        lambda t, v: ["Sample interval: 4 ms", *v],
        lambda t, v: rows((500 + 200 * v).astype(int), np.round(1000 * t).astype(int)),
        lambda t, v: ["time,ecg", *rows(t[::-1], v[::-1])],
        lambda t, v: rows([f"10:00:{own // 0.03 * 0.03:06.3f}" for own in t], v, mark=" -> "),
        lambda t, v: [",".join(map(str, v))],
    ],
)
def test_other_layouts_give_the_same_beats(tmp_path, lines):
    times = grid(250)
    plain = check(write(tmp_path, ["time,mV", *rows(times, ecg(times))]), 250)
    other = check(write(tmp_path, lines(times, ecg(times))), 250, rate=250)
    np.testing.assert_allclose(other.x, plain.x, atol=0.05)


@pytest.mark.parametrize("rate", [50, 100, 1000])
def test_an_ecg_at_any_rate_is_no_series_of_intervals(tmp_path, rate):
    with pytest.raises(InputError, match="not RR intervals"):
        read_hrv(write(tmp_path, (500 + 200 * ecg(grid(rate, 40))).astype(int)), HrvOptions(rr_unit="ms"))


def test_uneven_sampling_is_interpolated(tmp_path):
    steps = np.random.default_rng(2).uniform(0.8, 1.2, 5000) * np.linspace(0.0035, 0.0045, 5000)
    times = np.cumsum(steps) - steps[0]
    check(write(tmp_path, ["time,ecg", *rows(times, ecg(times))]), 250)


def test_rows_that_are_longer_at_a_beat_are_kept(tmp_path):
    values = ecg(grid(130))
    lines = [line + ",75,800" * int(v > 0.8) for line, v in zip(rows(grid(130), values), values, strict=True)]
    check(write(tmp_path, ["time,ecg,hr,rr,marker", *lines]), 130)


@pytest.mark.parametrize("top", [[], ["ECG"], ["Ready", "value"]])
@pytest.mark.parametrize("mark", ".,")
def test_a_bare_column_needs_the_rate(tmp_path, top, mark):
    file = write(tmp_path, [*top, *(f"{1.2 + v:.4f}".replace(".", mark) for v in ecg(grid(200, 62)))])
    for read, options in ((read_beats, BeatOptions()), (read_hrv, HrvOptions())):
        with pytest.raises(InputError, match=r"samples of a .*[Ss]et rate"):
            read(file, options)
    check(file, 200, seconds=62, rate=200)
    found = read_hrv(file, HrvOptions(rate=200, window_seconds=60), features=["heart_rate", "rmssd"])
    rmssd = 1000 * np.sqrt(np.mean(np.diff(BEATS[BEATS < 60], 2) ** 2))
    assert found.x.tolist() == [[pytest.approx(75, abs=0.3), pytest.approx(rmssd, rel=0.05)]]


def test_a_stated_rate_beats_a_guessed_one(tmp_path):
    count, values = np.arange(5120), ecg(grid(256))
    counted = write(tmp_path, ["time,ecg", *rows(count, values)])
    with pytest.raises(InputError, match="only count the samples"):
        read_beats(counted, BeatOptions())
    check(counted, 256, rate=256)
    for top, options in ((["Sample rate,256"], {}), ([], {"rate": 256})):
        ticks = read_beats(
            write(tmp_path, [*top, "time,ecg", *rows(128 * count, values)]), BeatOptions(**options)
        )
        assert ticks.read_as[0].rate == 256 and "its times suggest" in ticks.warnings[0].reason
    own = read_beats(write(tmp_path, ["# fs=256", *values]), BeatOptions(rate=100))
    assert own.read_as[0].rate == 256 and "rate=100" in own.warnings[0].reason


def test_a_wrong_rate_is_doubted(tmp_path):
    records = read_beats(write(tmp_path, ["ecg", *ecg(grid(500))]), BeatOptions(rate=200))
    assert any("30 times a minute" in doubt.reason for doubt in records.warnings)


def test_the_lead_among_other_columns(tmp_path):
    times, pulse = grid(250), np.exp(3 * np.sin(7 * grid(250)))
    file = write(tmp_path, ["time,ppg,I,II", *rows(times, pulse, ecg(times) / 2, ecg(times))])
    assert dict(check(file, 250).read_as[0].columns)["lead"] == "II"
    assert dict(check(file, 250, lead="i").read_as[0].columns)["lead"] == "I"
    file = write(tmp_path, ["time,ppg", *rows(times, pulse)])
    with pytest.raises(InputError, match="none of its columns looks like a continuous ECG"):
        read_beats(file, BeatOptions())
    with pytest.raises(InputError, match="samples of a signal"):
        read_hrv(file, HrvOptions())


def test_a_dead_sensor_and_several_people_are_refused(tmp_path):
    times = grid(250)
    with pytest.raises(InputError, match="dead sensor"):
        read_beats(write(tmp_path, ["time,ecg", *rows(times, times * 0 + 512)]), BeatOptions())
    with pytest.raises(InputError, match="several people"):
        read_beats(
            write(tmp_path, ["patient,time,ecg", *rows(times // 10, times, ecg(times))]), BeatOptions()
        )


def test_a_site_keeps_its_person_column(tmp_path):
    file = write(tmp_path, ["code,time,ecg", *rows(["k7"] * 5000, grid(250), ecg(grid(250)))])
    with SiteRules(person="code").applied():
        assert set(read_beats(file, BeatOptions()).subjects) == {"k7"}


def test_tables_stay_tables(tmp_path):
    rng = np.random.default_rng(3)
    beats = write(tmp_path, rows(np.ones(300, int), *rng.normal(size=(140, 300)).round(3)), "beats.csv")
    records = read_beats(beats, BeatOptions(rate=250))
    assert (len(records), records.read_as[0].format) == (300, "beat table")
    visits = write(tmp_path, ["id,ecg,label", *rows(range(300), rng.integers(3, size=300), ["a", "b"] * 150)])
    assert read_hrv(visits, HrvOptions(rate=250)).features == ("ecg",)


@settings(max_examples=150)
@given(st.lists(st.tuples(st.sampled_from([0, 1e-5, 0.004, 0.5, -3, 900]), st.integers(1, 300)), max_size=8))
def test_any_stamps_give_rising_places(runs):
    stamps = np.cumsum([step for step, count in runs for _ in range(count)])
    if timing := find_timing(stamps):
        assert len(timing.places) == len(stamps) and (np.diff(timing.places) > 0).all() and timing.period > 0


@pytest.mark.parametrize(
    ("top", "form", "person"),
    [
        (["subject,ecg"], "007,{counts}", "007"),
        (["# sampling rate: 250 Hz", "subject,ecg"], "17,{counts}", "17"),
        (["Ward 3", "", "lo,ecg"], "0,{counts}", "a"),
        (["Recorded Monday", "time,ecg"], "{ms},{counts}", "a"),
        (["Sampling rate: 250 Hz"], "{ms},{counts}", "a"),
        (["Monday, 3 May"], "{comma}", "a"),
        (["Roe,Jane", "ECG"], "{comma}", "a"),
        ([], "ecg:{counts}", "a"),
        (["AD8232 ready"], "lo:0,ecg:{counts}", "a"),
        (["Sampling rate: 250 Hz"], "time: {ms} ecg: {counts}", "a"),
    ],
)
def test_titles_and_labels_do_not_change_how_rows_are_split(tmp_path, top, form, person):
    lines = [
        form.format(ms=4 * n, counts=round(200 + 300 * value), comma=f"{value:.3f}".replace(".", ","))
        for n, value in enumerate(ecg(grid(250)))
    ]
    assert set(check(write(tmp_path, [*top, *lines]), 250, rate=250).subjects) == {person}


def test_a_beat_that_the_end_cuts_short_is_a_note_and_no_fault(tmp_path):
    records = read_beats(write(tmp_path, ecg(grid(250, BEATS[20] + 0.3))), BeatOptions(rate=250))
    assert (len(records), records.skipped) == (20, ())
    assert "cuts short" in str(records.read_as)


def test_a_whole_part_that_seldom_changes_is_no_clock(tmp_path):
    values = ecg(grid(250)) - 1.1
    values[110:230:30] += 0.15
    check(write(tmp_path, [f"{value:.3f}".replace(".", ",") for value in values]), 250, rate=250)
