import numpy as np
import pytest
from scipy.interpolate import interp1d

from vitalfed.common.errors import InputError
from vitalfed.datasets.hrv.reader import HrvOptions, read_hrv
from vitalfed.datasets.remarks import tracing

RNG = np.random.default_rng(0)
MS = np.round(850 + 30 * np.sin(np.arange(760) / 2) + RNG.normal(0, 14, 760)).astype(int)
ENDS = MS.cumsum() / 1000
ONES = np.ones(len(MS), int)
FIRST = MS[ENDS - MS / 2000 < 300]


def dated(seconds):
    return np.datetime64("2024-03-05T23:55:00.000") + np.round(1000 * seconds).astype(int)


def read(folder, header, *columns, mark=",", **options):
    lines = [*[header] * bool(header), *(mark.join(map(str, row)) for row in zip(*columns, strict=True))]
    (folder / "a.csv").write_text("\n".join(lines))
    return read_hrv(folder / "a.csv", HrvOptions(**options), features=["rmssd", "heart_rate"])


def check(records, rel=1e-4):
    expected = [np.sqrt(np.mean(np.diff(FIRST) ** 2)), 60_000 / FIRST.mean()]
    assert records.x[0] == pytest.approx(expected, rel=rel)
    assert (records.times.tolist(), records.warnings) == ([0, 300], ())


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("1709632800.000000, IBI", (ENDS, MS / 1000)),
        ("2024-03-05 10:00:00, IBI", (ENDS + 145, MS / 1000)),
        ("timestamp, rr, since_start ", (1_709_632_800_000 + MS.cumsum(), MS, MS.cumsum())),
        ("date, rr, since start", (dated(ENDS // 1), MS, MS.cumsum())),
        ("duration,offline", (MS, ["false"] * len(MS))),
        ("Time,RtoR", ([f"05/03/2024 10:{t // 60:02.0f}:{t % 60:06.3f}" for t in ENDS], MS)),
        ("Timestamp,HR,RR_ms,Contact", (dated(ENDS // 5 * 5), 60_000 // MS, MS, ONES)),
        ("time,rr,speed,cadence,power,altitude", (ENDS, MS, ONES, ONES, ONES, ONES)),
        ("time,rr", ([str(own)[11:16] for own in dated(ENDS)], MS)),
        ("time,value", (ENDS, MS)),
        ("time,rr", (np.round(360 * ENDS), MS)),
        ("beat,RR (us)", (range(len(MS)), 1000 * MS)),
        (
            "Phone timestamp,PP-interval [ms],blocker,contact,contact",
            (dated(ENDS // 5 * 5), MS, 0 * MS, ONES, MS),
        ),
    ],
)
def test_logs_give_the_same_windows(tmp_path, header, columns):
    check(read(tmp_path, header, *columns))


@pytest.mark.parametrize("spell", [lambda own: " ".join(map(str, own)), lambda own: f'"{own}"'])
def test_a_row_a_second_with_any_number_of_beats(tmp_path, spell):
    seconds = np.arange(0, ENDS[-1], 0.8)
    cells = [spell(MS[(start <= ENDS) & (start + 0.8 > ENDS)].tolist()) for start in seconds]
    check(read(tmp_path, "time,hr,rr", dated(seconds), [70] * len(cells), cells))
    cells = [spell(MS[second == ENDS // 1].tolist()) for second in range(int(ENDS[-1]))]
    check(read(tmp_path, "time,rr", dated(np.arange(len(cells))), cells))


def test_bluetooth_ticks_are_known_by_the_clock(tmp_path):
    check(read(tmp_path, "time,rr", dated(ENDS // 1), np.round(1.024 * MS)), rel=0.01)


def test_zephyrs_held_values_give_their_beats(tmp_path):
    times = np.arange(ENDS[0], ENDS[-1], 0.056)
    beat = np.searchsorted(ENDS, times, "right") - 1
    check(read(tmp_path, "Time,RtoR", dated(times), (-1) ** beat * MS[beat] / 1000))


def test_what_a_device_distrusts_or_leaves_out_is_not_measured(tmp_path):
    odd = np.arange(len(MS)) % 20 == 10
    steps = np.diff(FIRST)[~(odd[1:] | odd[:-1])[: len(FIRST) - 1]]
    blocked = read(tmp_path, "Phone timestamp,PP-interval [ms],blocker", dated(ENDS), MS, 1 * odd)
    missing = read(tmp_path, "1709632800.0, IBI", ENDS[~odd], MS[~odd] / 1000)
    assert [blocked.x[0, 0], missing.x[0, 0]] == pytest.approx([np.sqrt(np.mean(steps**2))] * 2, rel=1e-4)


@pytest.mark.parametrize("tick", [0.001, 1, 5])
def test_gaps_show_in_any_clock_but_a_running_sum(tmp_path, tick):
    times = np.append(ENDS, ENDS + ENDS[-1] + 554) // tick * tick
    records = read(tmp_path, "sum,time,rr", np.tile(MS, 2).cumsum(), dated(times), np.tile(MS, 2))
    assert (records.times.tolist(), records.warnings) == ([0, 300, 1200, 1500], ())


@pytest.mark.parametrize("kind", ["previous", "linear", "cubic"])
@pytest.mark.parametrize(("hertz", "timed"), [(1, True), (4, True), (4, False)])
def test_a_resampled_series_is_refused(tmp_path, kind, hertz, timed):
    times = np.arange(1, ENDS[-1], 1 / hertz)
    values = interp1d(ENDS, MS, kind)(times).round(1)
    with pytest.raises(InputError, match="resampled"):
        read(tmp_path, *(("time,rr", times) if timed else ("rr",)), values)


def test_a_few_missing_beats_are_doubted(tmp_path):
    kept = np.arange(len(MS)) % 20 != 10
    (doubt,) = read(tmp_path, "time,rr", np.arange(kept.sum()) * 0.9, MS[kept]).warnings
    assert "Beats are missing" in doubt.reason


@pytest.mark.parametrize(
    ("header", "values", "message"),
    [
        ("", np.round(500 + 9 * np.exp(3 * np.sin(np.arange(6000) / 13))), "pulse wave"),
        ("", [512] * 6000, "dead sensor"),
        ("EDA", MS / 1000, "names a signal"),
        ("1709632800.000000\n4.000000", MS / 1000, "Give IBI.csv"),
        ("Phone timestamp;HR [bpm];HRV [ms]", ["2024-03-05T10:00:00;70;25"] * 9, "Polar file with no"),
    ],
)
def test_other_signals_are_refused(tmp_path, header, values, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, header, values)


@pytest.mark.parametrize("every", [2, 3, 25, 50])
def test_regular_ectopic_beats_are_no_ecg(tmp_path, every):
    values = np.tile(MS, 3)
    values[:-1:every] -= 60 if every < 4 else 300
    values[1::every] += 60 if every < 4 else 300
    records = read(tmp_path, "", values, rate=250)
    assert (len(records), records.warnings) == (6, ())


def test_empty_cells_account_for_their_time(tmp_path):
    cells = np.where(np.arange(len(MS)) % 10 == 5, "", MS.astype(str))
    records = read(tmp_path, "time,rr", dated(ENDS // 1), cells)
    assert (len(records), records.warnings) == (2, ())


@pytest.mark.parametrize(
    ("header", "first", "last"),
    [
        ("time,rr,steps", 60 * np.arange(760), MS[::-1]),
        ("time,rr,steps", 300 * np.arange(760), MS[::-1]),
        ("time,rr,sdnn", dated(300 * np.arange(760)), MS[::-1]),
        ("quality,rr,label", MS[::-1], MS % 2),
        ("age,rmssd,label", np.sort(MS), MS % 2),
    ],
)
def test_long_tables_of_visits_stay_tables(tmp_path, header, first, last):
    (tmp_path / "a.csv").write_text("\n".join([header, *map("{},{},{}".format, first, MS, last)]))
    assert len(read_hrv(tmp_path / "a.csv", HrvOptions())) == len(MS)


def test_a_sensors_noise_is_doubted(tmp_path):
    (doubt,) = read(tmp_path, "", np.random.default_rng(1).normal(512, 3, 6000).round()).warnings
    assert "never drift" in doubt.reason


def test_what_was_chosen_is_shown_and_drawn(tmp_path):
    with tracing(1) as traces:
        (chosen,) = read(tmp_path, "time,hr,RR (ms)", ENDS, 60_000 // MS, MS).read_as
    assert (chosen.format, chosen.units, chosen.seconds) == ("RR log", "ms, stated", pytest.approx(ENDS[-1]))
    assert dict(chosen.columns) == {"intervals": "RR (ms)", "time": "time"}
    (drawn,) = traces.values()
    assert drawn.windows == [(0, 300), (300, 600)] and drawn.lines["clean intervals"] == pytest.approx(MS)


@pytest.mark.parametrize("name", ["hr", "Heart Rate", "HR (bpm)"])
def test_a_log_of_heart_rates_is_no_table_of_visits(tmp_path, name):
    with pytest.raises(InputError, match="log of the heart rate"):
        read(tmp_path, f"time,{name}", dated(np.arange(len(MS))), 60_000 // MS)
    daily = zip(dated(86_400 * np.arange(len(MS))), 60_000 // MS, strict=True)
    (tmp_path / "a.csv").write_text("\n".join([f"time,{name}", *(f"{day},{rate}" for day, rate in daily)]))
    assert len(read_hrv(tmp_path / "a.csv", HrvOptions())) == len(MS)
