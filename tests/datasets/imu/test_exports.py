"""Files as sensors and their apps write them. Each holds one known tremor."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vitalfed.common.errors import InputError
from vitalfed.datasets import remarks
from vitalfed.datasets.columns.site_rules import SiteRules
from vitalfed.datasets.imu.bursts import spread_bursts
from vitalfed.datasets.imu.reader import ImuOptions, read_imu

T = np.arange(1200) / 100
DEGREES = 180 / np.pi


def tremor(seconds):
    return np.stack([size * np.sin(2 * np.pi * hz * seconds) for size, hz in ((0.3, 5), (0.1, 3), (0.05, 2))])


def save(path, header="time,x,y,z", *columns):
    rows = zip(*(columns or (T, *tremor(T))), strict=True)
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n", encoding="utf-8")
    return path


def read(path, **values):
    return read_imu(path, ImuOptions().changed(**values))


def said(records):
    return " ".join(f"{item.path}: {item.reason}" for item in records.warnings)


def assert_tremor(records, scale=1.0, warning=""):
    assert len(records) == 1 and all("columns' units" in item.reason for item in records.skipped)
    assert warning in said(records) if warning else not records.warnings
    expected = tremor(np.arange(500) / 50)
    np.testing.assert_allclose(records.x[0, :, 5:-5] / scale, expected[:, 5:-5], atol=0.02)


def ticks(start, each_second, size=2**63, seconds=T):
    return [(start + round(t * each_second)) % size for t in seconds]


@pytest.mark.parametrize(
    ("header", "stamps", "values", "scale"),
    [
        ("SampleTimeFine,Gyr_X,Gyr_Y,Gyr_Z", ticks(81_234, 1e4), {}, 1),
        ("SampleTimeFine,Gyr_X,Gyr_Y,Gyr_Z", ticks(2**32 - 3_000_000, 1e6, 2**32), {}, DEGREES),
        ("// Update Rate: 100.0Hz\ntime,x,y,z", ticks(7, 1e4), {}, 1),
        ("# fs = 0.1 kHz\n# Low-pass frequency: 20 Hz\ntime,x,y,z", ticks(7, 1e7), {}, 1),
        ("Sampling rate (Hz),100\ntime,x,y,z", ticks(0, 100), {}, 1),
        ("time,x,y,z", ticks(638_449_000_000_000_000, 1e7), {}, 1),
        ("time,x,y,z", ticks(133_500_000_000_000_000, 1e7), {}, 1),
        ("ticks,x,y,z", ticks(5, 32_768, 2**16), {"source_rate": 100}, 1),
        ("time,x,y,z", ticks(60_000, 1e3, 2**16), {}, 1),
        ("time,x,y,z", [45_352.5 + t / 86_400 for t in T], {"source_rate": 100}, 1),
        ("time,x,y,z", [f"13:10:{int(t):02d}:{round(t % 1 * 1000):03d}" for t in T], {}, 1),
        ("time,x,y,z", [f"13:10:{int(t):02d}:{round(t % 1 * 1000)}" for t in T], {}, 1),
        ("time,x,y,z", [f"13:10:{int(t):02d}:{round(t % 1 * 100):02d}" for t in T], {}, 1),
        ("time,x,y,z", [f"2024-03-01 13:10:{int(t):02d}:{round(t % 1 * 1000):03d}" for t in T], {}, 1),
        ("time,x,y,z", [f"23:59:{55 + t:05.2f}" if t < 5 else f"00:00:{t - 5:05.2f}" for t in T], {}, 1),
        ("Zeit (s),Gyroskop x (°/s),Gyroskop y (°/s),Gyroskop z (°/s)", T, {}, DEGREES),
        ("t,acc_x_g,acc_y_g,acc_z_g", T, {}, 1 / 9.80665),
        ("t,x\uff08deg/s\uff09,y,z", T, {}, DEGREES),
        ("t,x,y,z\ns,deg/s,deg/s,deg/s", T, {}, DEGREES),
        ("# Units: dps\nt,x,y,z", T, {}, DEGREES),
        ("t,x,y,z", T, {"unit": "°/s"}, DEGREES),
        ("t,x (rad/s),y (rad/s),z (rad/s)", T, {"unit": "deg/s"}, 1),
        ("t,x (deg/s),y (deg/s),z (deg/s)", T, {"unit": "none"}, 1),
    ],
)
def test_clocks_and_units(tmp_path, header, stamps, values, scale):
    records = read(save(tmp_path / "a.csv", header, stamps, *tremor(T) * scale), **values)
    assert_tremor(records)
    assert (records.read_as[0].rate, records.read_as[0].seconds) == pytest.approx((100, 12), rel=1e-3)


def test_makers_are_named(tmp_path):
    dot = "sep=,\nDeviceTag:,1\nOutputRate:,100Hz\nStartTime: ,2025-07-11_20:06:00_086\n© Movella\n\n"
    xsens, counter = "PacketCounter,SampleTimeFine,Gyr_X,Gyr_Y,Gyr_Z", ticks(65_000, 100, 2**16)
    meta = "epoch (ms),time (01:00),elapsed (s),x-axis (deg/s),y-axis (deg/s),z-axis (deg/s)"
    phyphox = ",".join(['"Time (s)"', *(f'"Gyroscope {axis} (rad/s)"' for axis in "xyz")])
    for name, header, times, scale in [
        ("Xsens DOT", dot + xsens, (counter, ticks(5, 1e6)), DEGREES),
        ("Xsens MT", f"// Update Rate: 100.0Hz\n{xsens}", (counter, [""] * 1200), 1),
        ("MetaMotion", meta, (ticks(1_547_476_969_165, 1e3), ["2019-01-14T14:22"] * 1200, T), DEGREES),
        ("phyphox", phyphox, (T,), 1),
    ]:
        records = read(save(tmp_path / "a.csv", header, *times, *tremor(T) * scale))
        assert_tremor(records)
        assert records.read_as[0].format == name


def test_a_stated_rate_and_the_times(tmp_path):
    seconds = np.arange(12 * 256) / 256
    path = save(tmp_path / "a.csv", "time,x,y,z", ticks(0, 32_768, seconds=seconds), *tremor(seconds))
    assert "7.81 Hz" in said(read(path))
    assert_tremor(read(path, source_rate=256))
    path = save(tmp_path / "a.csv", "time,x,y,z", ticks(0, 4000), *tremor(T))
    assert_tremor(read(path, source_rate=100), warning="100 Hz, which was used, but its times give 25 Hz")
    path = save(tmp_path / "a.csv", "# Sample rate: 50 Hz\ntime (s),x,y,z")
    assert_tremor(read(path), warning="states 50 Hz, but its times give 100 Hz")
    path = save(tmp_path / "a.csv", "# Sample rate: 50 Hz\nx,y,z", *tremor(T))
    assert read(path).read_as[0].rate == 50
    assert_tremor(read(path, source_rate=100), warning="states 50 Hz, but source_rate is 100")


@pytest.mark.parametrize(
    ("size", "apart"), [(2, 1e-3), (3, 0), (10, 3e-4), (10, 3e-3), (25, 1e-4), (100, 1e-4)]
)
def test_bursts(tmp_path, size, apart):
    places = np.arange(1200)
    late = np.random.default_rng(0).uniform(0, 0.002 * min(size, 10), 1200)[places // size] * (apart == 0)
    stamps = np.round(1e6 * (places // size * size / 100 + places % size * apart + late)).astype(int)
    assert_tremor(read(save(tmp_path / "a.csv", "time,x,y,z", stamps, *tremor(T))))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(4, 20), st.integers(0, 100), st.sampled_from([0, 5]))
def test_late_packets_of_any_size_keep_the_rate_and_a_pause(size, seed, pause):
    random = np.random.default_rng(seed)
    counts = random.integers(size - 1, size + 2, 200)
    arrivals = np.cumsum(counts) / 100 + random.uniform(0, 0.02, 200) + pause * (np.arange(200) >= 100)
    steps = np.diff(spread_bursts(np.repeat(arrivals, counts) + np.arange(counts.sum()) * 1e-7)[0])
    assert np.abs(steps[steps < 1] / 0.01 - 1).max() < 0.15
    assert steps[steps >= 1].sum() == pytest.approx(pause, abs=0.05)


def test_a_sensor_that_sleeps_between_trials_is_not_in_bursts(tmp_path):
    seconds = (T + 60 * np.arange(6)[:, None]).ravel()
    records = read(save(tmp_path / "a.csv", "time,x,y,z", seconds, *tremor(seconds)))
    np.testing.assert_allclose(records.times, 60 * np.arange(6), atol=0.01)


def woven(path, column, levels, packet):
    order = np.argsort(np.tile(np.arange(1200) // packet, 2), kind="stable")
    values = np.hstack([tremor(T), -tremor(T) + np.array([[0], [0], [9.8 * (packet > 1)]])])
    return save(
        path, f"time,{column},x,y,z", np.tile(T, 2)[order], np.repeat(levels, 1200)[order], *values[:, order]
    )


@pytest.mark.parametrize("packet", [1, 20, 1200])
@pytest.mark.parametrize(
    ("column", "levels"), [("Device name", ["L", "R"]), ("kind", ["g", "a"]), ("n", [4, 1])]
)
def test_two_sensors_in_rows(tmp_path, column, levels, packet):
    path = woven(tmp_path / "a.csv", column, levels, packet)
    with pytest.raises(InputError, match=f"'{column}' holds.*'{levels[1]}'.*keep_rows={column}="):
        read(tmp_path)
    assert_tremor(read(path, keep_rows=[f"{column}={levels[0]}"]))
    with pytest.raises(InputError, match="no row with 'other'"):
        read(path, keep_rows=[f"{column}=other"])


@pytest.mark.parametrize("name", ["M", "magnetometer"])
def test_a_second_sensor_with_few_rows(tmp_path, name):
    rare = np.arange(1200) % 100 == 0
    values = tremor(T) + 40 * rare * (name == "M")
    with pytest.raises(InputError, match=f"'tag' holds.*'{name}'"):
        read(save(tmp_path / "a.csv", "t,tag,x,y,z", T, np.where(rare, name, "gyro"), *values))


def test_bursts_in_part_of_a_recording(tmp_path):
    stamps = np.where(T < 7, T, np.arange(1200) // 10 / 10 + 0.0873 + np.arange(1200) % 10 * 3e-4)
    assert_tremor(read(save(tmp_path / "a.csv", "time,x,y,z", stamps, *tremor(T))))


def test_other_columns_are_no_sensors(tmp_path):
    others = np.where(T < 6, "rest", "walk"), np.arange(1200) % 4, ["A1"] * 1200, (T == 3).astype(int)
    assert_tremor(read(save(tmp_path / "a.csv", "t,x,y,z,task,slot,device,marker", T, *tremor(T), *others)))


def test_two_sensors_that_no_column_tells_apart(tmp_path):
    assert "alternate" in said(read(woven(tmp_path / "a.csv", "n", [1, 1], 1)))
    path = save(tmp_path / "a.csv", "t,x,y,z,gx,gy,gz", T, *tremor(T), *tremor(T))
    assert_tremor(read(path), warning="'gx' may be another sensor")
    with pytest.raises(InputError, match="different sensors"):
        read(save(path, "t,acc_x,gyro_y,gyro_z"))


def test_a_run_cannot_choose_rows_by_a_column_that_the_site_keeps(tmp_path):
    path = woven(tmp_path / "a.csv", "patient", ["A", "B"], 1)
    with SiteRules().applied(), pytest.raises(InputError, match="names a person"):
        read(path, keep_rows=["patient=A"])


def test_a_dead_sensor_gives_no_window(tmp_path):
    seconds = np.arange(3400) / 100
    path = save(
        tmp_path / "a.csv", "t,x,y,z", seconds, *tremor(np.clip(seconds, None, 9) + (seconds > 18) * seconds)
    )
    with remarks.tracing(1) as traces:
        records = read(path)
    assert records.times.tolist() == [0, 16, 24] and records.rows.tolist() == [1, 3, 4]
    assert "1 of its 4 windows, the first at 8.0 s" in records.skipped[0].reason
    assert list(traces[path].windows) == [(0, 10)]
    with pytest.raises(InputError, match="off or stuck"):
        read(save(path, "t,x,y,z", T, *np.full((3, 1200), 0.25)))
    with pytest.raises(InputError, match="off or stuck"):
        read(save(path, "t,x,y,z", T, *np.random.default_rng(0).normal(0.25, 1e-6, (3, 1200))))
    assert "'z' never changes" in said(read(save(path, "t,x,y,z", T, *tremor(T)[:2], T * 0)))


@pytest.mark.parametrize(
    ("header", "values", "warning"),
    [
        ("t,x,y,z", tremor(T) * 3, ""),
        ("t,x,y,z", tremor(T) * DEGREES, "odd.csv: its movements are 57 times larger"),
        ("t,x,y,z", tremor(T) / DEGREES, "odd.csv: its movements are 57 times smaller"),
        ("t,x,y,z", tremor(T) + np.array([[0], [0], [9.8]]), "odd.csv: its values hold gravity in m/s^2"),
        ("t,x [dps],y [dps],z [dps]", tremor(T) * DEGREES, "4 of the files, such as 0.csv, state no unit"),
    ],
)
def test_a_file_unlike_the_others(tmp_path, header, values, warning):
    for number in range(4):
        save(tmp_path / f"{number}.csv")
    save(tmp_path / "odd.csv", header, T, *values)
    records = read(tmp_path)
    assert len(records.warnings) == bool(warning) and warning in said(records)


def test_quantities_are_not_mixed(tmp_path):
    save(tmp_path / "a.csv", "t,x (rad/s),y (rad/s),z (rad/s)")
    save(tmp_path / "b.csv", "t,x (deg/s),y (deg/s),z (deg/s)", T, *tremor(T) * DEGREES)
    np.testing.assert_allclose(*read(tmp_path).x, atol=1e-6)
    assert "different units" in said(read(tmp_path, unit="none"))
    save(tmp_path / "c.csv", "t,ax,ay,az")
    with pytest.raises(InputError, match=r"acceleration in c\.csv, rotation in a\.csv"):
        read(tmp_path)


@pytest.mark.parametrize("person", ["subject", "study_id", "Patient Code", "USUBJID"])
@pytest.mark.parametrize("file", ["trial", "id"])
def test_the_label_tables_columns(tmp_path, person, file):
    for name in "123":
        save(tmp_path / f"{name}.csv")
    (tmp_path / "labels.csv").write_text(f"visit,{person},{file},label\n1,A,3,1\n2,A,1,1\n1,B,2,0\n")
    records = read(tmp_path)
    assert [source[-5] for source in records.sources] == ["3", "1", "2"]
    assert records.subjects.tolist() == ["A", "A", "B"] and not records.warnings
