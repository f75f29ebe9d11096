from datetime import datetime, timedelta

import numpy as np
import pytest

from vitalfed.common.errors import InputError
from vitalfed.datasets.formats.text.lines import read_text
from vitalfed.datasets.formats.text.table import parse_plain_table, parse_table
from vitalfed.datasets.imu.reader import ImuOptions, read_imu, write_imu

OPTIONS = ImuOptions()
START = datetime(2024, 1, 2, 23, 59, 55)


def motion(seconds):
    return np.stack([np.sin(2 * np.pi * hertz * seconds) for hertz in (0.5, 1, 2)])


def save(path, seconds=None, *, header="time,x,y,z", stamp="{:.6f}".format, values=None):
    seconds = np.arange(1000) / 100 if seconds is None else seconds
    values = motion(seconds) if values is None else values
    rows = [
        ",".join([*([stamp(t)] if stamp else []), *(f"{v:.5f}" for v in row)])
        for t, row in zip(seconds, values.T, strict=True)
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join([*filter(None, [header]), *rows]) + "\n")
    return path


def assert_is_motion(records, starts, tolerance=0.03):
    np.testing.assert_allclose(records.times, starts, atol=0.02)
    expected = np.stack([motion(start + np.arange(500) / 50) for start in starts])
    np.testing.assert_allclose(records.x[..., 5:-5], expected[..., 5:-5], atol=tolerance)


def reasons(records):
    return " ".join(f"{item.path}: {item.reason}" for item in records.skipped)


@pytest.mark.parametrize("rate", [32, 50, 60, 100, 128, 833, 2000])
def test_any_rate_gives_the_same_overlapping_windows(tmp_path, rate):
    records = read_imu(save(tmp_path / "a.csv", np.arange(19 * rate) / rate), OPTIONS)
    assert records.x.dtype == np.float32 and records.features == ()
    assert_is_motion(records, [0, 8])


@pytest.mark.parametrize(("rate", "hertz"), [(100, 45), (75, 35), (400, 101)])
def test_fast_vibration_is_not_aliased(tmp_path, rate, hertz):
    seconds = np.arange(11 * rate) / rate
    path = save(tmp_path / "a.csv", seconds, values=motion(seconds) + np.sin(2 * np.pi * hertz * seconds))
    assert np.abs(read_imu(path, OPTIONS).x[0] - motion(np.arange(500) / 50))[:, 10:-10].max() < 0.03


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("timestamp,ax,ay,az", lambda t: str(1_700_000_000_000 + round(t * 1e3))),
        ("Time (µs),Acc X (m/s²),Acc Y (m/s²),Acc Z (m/s²)", lambda t: str(round(t * 1e6))),
        ("t,gyroX,gyroY,gyroZ", lambda t: str(1_700_000_000 * 10**9 + round(t * 1e9))),
        ("time,x,y,z", lambda t: (START + timedelta(seconds=t)).isoformat() + "Z"),
        ("time,x,y,z", lambda t: (START + timedelta(seconds=t)).strftime("%m/%d/%Y %H:%M:%S.%f")),
        ("time,x,y,z", lambda t: f"12:30:{t:06.3f}"),
        ("time,x,y,z", lambda t: str(int(t))),
        ("", "{:.2f}".format),
    ],
)
def test_spellings_of_time_and_axes(tmp_path, header, stamp):
    assert_is_motion(read_imu(save(tmp_path / "a.csv", header=header, stamp=stamp), OPTIONS), [0])


def test_uneven_repeated_and_reversed_times(tmp_path):
    seconds = np.sort([0, *np.random.default_rng(0).uniform(0, 11, 4000)])
    seconds = np.sort([*seconds, *seconds[5::50]])
    assert_is_motion(read_imu(save(tmp_path / "a.csv", seconds), OPTIONS), [0], 0.06)
    assert_is_motion(read_imu(save(tmp_path / "a.csv", seconds[::-1]), OPTIONS), [0], 0.06)


def test_no_window_spans_a_gap_but_a_few_lost_samples_are_filled(tmp_path):
    seconds = np.concatenate([np.arange(1200), np.arange(3000, 4100)]) / 100
    values = motion(seconds)
    values[1, 200:203] = np.nan
    records = read_imu(save(tmp_path / "a.csv", seconds, values=values), OPTIONS)
    assert_is_motion(records, [0, 30])
    assert "at 12.0 s" in reasons(records) and "lines 202, 203, 204" in reasons(records)


def test_a_short_trial_is_stretched_down_to_half_a_window(tmp_path):
    seconds = np.arange(250) / 50
    records = read_imu(save(tmp_path / "a.csv", seconds, values=np.stack([seconds] * 3)), OPTIONS)
    np.testing.assert_allclose(records.x[0, 0], np.linspace(0, 4.98, 500), atol=1e-4)
    with pytest.raises(InputError, match=r"lasts 4\.8 s without a gap, and a trial needs 5 s"):
        read_imu(save(tmp_path / "a.csv", seconds[:240]), OPTIONS)


def test_files_without_times_need_a_rate_and_axes_are_chosen(tmp_path):
    path = save(tmp_path / "a.csv", header="x,y,z", stamp=None)
    with pytest.raises(InputError, match="source_rate"):
        read_imu(path, OPTIONS)
    whole = read_imu(path, OPTIONS.changed(source_rate=100))
    assert_is_motion(whole, [0])
    chosen = read_imu(path, OPTIONS.changed(source_rate=100, axes=("Z", "1")))
    np.testing.assert_array_equal(chosen.x, whole.x[:, [2, 0]])


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ({"header": "time,acc_x,gyro_x,y"}, "'x' may be 'acc_x', 'gyro_x'"),
        ({"header": "time,roll,pitch,yaw"}, "no column 'x'.*'roll'"),
        ({"stamp": lambda t: str(round(t * 100))}, "Set time_unit"),
        (
            {"values": np.where(np.arange(1000) < 100, np.ones((3, 1)), np.nan)},
            "lasts 1 s.*Mend lines 102, 103",
        ),
        ({"stamp": lambda t: "0"}, "times that advance"),
        ({"stamp": lambda t: f"{t % 6:.2f}"}, "line 602: the time jumps back"),
    ],
)
def test_doubtful_files_are_not_guessed_at(tmp_path, form, message):
    with pytest.raises(InputError, match=message):
        read_imu(save(tmp_path / "a.csv", **form), OPTIONS)


@pytest.mark.parametrize("values", [{"overlap_seconds": 10}, {"rate": 1}, {"axes": ()}, {"rate": 1000}])
def test_unusable_settings_are_refused(values):
    with pytest.raises(InputError, match=next(iter(values))):
        OPTIONS.changed(**values)


@pytest.fixture
def folder(tmp_path):
    root = tmp_path / "data"
    for number, name in enumerate(
        ["one/a.csv", "two/a.csv", "two/b.csv", "c.csv", "extra.csv", "../out.csv"]
    ):
        seconds = np.arange(950) / 50
        save(root / name, seconds, values=motion(seconds) + number)
    (root / "broken.csv").write_bytes(b"\0\1\2")
    (root / "labels.csv").write_text(
        "File,Subject ID,Label\none\\a.csv,007,Ataxia\n./two/a.csv,7,control\nB,=7,control\nc.csv,9,\n"
        f"broken.csv,1,ataxia\ngone.csv,2,ataxia\n..\\out.csv,3,ataxia\n{tmp_path}/out.csv,4,ataxia\n"
    )
    return root


def test_labels_and_what_is_skipped(folder):
    records = read_imu(folder, OPTIONS)
    assert records.classes == ("control", "ataxia")
    assert records.subjects[::2].tolist() == ["007", "7", "=7", "9"]
    assert records.y[::2].tolist() == [1, 0, 0, -1]
    np.testing.assert_allclose(records.x[::2].mean(axis=(1, 2)), [0, 1, 2, 3], atol=0.01)
    for part in ("gone.csv: is missing", "broken.csv: not a text", "extra.csv: is not listed", "lines 8, 9"):
        assert part in reasons(records)
    np.testing.assert_array_equal(read_imu(folder / "labels.csv", OPTIONS).y, records.y)


def test_other_labels_than_the_classes_are_reported(folder):
    records = read_imu(folder, OPTIONS.changed(classes=("patient", "control")))
    assert records.classes == ("control", "patient") and records.y[0] == -1
    assert "'Ataxia'" in reasons(records)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file,subject,label\nc.csv,1,a\nc.csv,1,b\n", "line 3 lists 'c.csv' again"),
        ("file,subject,label\na.csv,1,a\n", "fits several files"),
        ("who,label\n1,a\n", "no column 'file'"),
    ],
)
def test_unusable_label_tables(folder, text, message):
    (folder / "labels.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_imu(folder, OPTIONS)


def test_without_subjects_the_windows_of_a_file_stay_together(folder):
    (folder / "labels.csv").write_text("file,label\nc.csv,1\none/a.csv,0\n")
    records = read_imu(folder, OPTIONS)
    assert records.subjects.tolist() == ["c.csv", "c.csv", "one/a.csv", "one/a.csv"]
    assert "no column for the person" in records.warnings[0].reason


@pytest.mark.parametrize("name", ["two", "c.csv"])
def test_recordings_alone_have_no_label_or_subject(folder, tmp_path, name):
    records = read_imu(folder / name, OPTIONS)
    assert set(records.y) == {-1} and set(records.subjects) == {""}
    with pytest.raises(InputError, match="person is not known"):
        write_imu(records, tmp_path / "site")


def test_a_written_folder_reads_back(folder, tmp_path):
    records = read_imu(folder, OPTIONS)
    write_imu(records, tmp_path / "site")
    again = read_imu(tmp_path / "site", OPTIONS)
    for name in ("x", "y", "subjects", "times", "classes"):
        np.testing.assert_array_equal(getattr(again, name), getattr(records, name))
    assert again.skipped == ()


@pytest.mark.parametrize("ending", ["", "\n", "1,2\n", "# end\n", "1,2,3,4"])
@pytest.mark.parametrize("header", ["", "time,x,y,z", "title", "time,x,y,z,"])
def test_the_quick_path_agrees_with_the_table_reader(tmp_path, header, ending):
    path = save(tmp_path / "a.csv", np.arange(60) / 50, header=header)
    path.write_text(path.read_text() + ending)
    quick, usual = (parse(read_text(path), names=["time"]) for parse in (parse_plain_table, parse_table))
    assert (quick.header, quick.left_out) == (usual.header, usual.left_out)
    np.testing.assert_array_equal(quick.lines, usual.lines)
    np.testing.assert_array_equal(quick.numbers(range(4)), usual.numbers(range(4)))


def test_pads(real_data):
    records = read_imu(real_data / "imu-pads", OPTIONS)
    assert records.x.shape == (1132, 3, 500) and records.subject_count() == 283
    assert records.label_counts().tolist() == [260, 872] and records.skipped == ()
