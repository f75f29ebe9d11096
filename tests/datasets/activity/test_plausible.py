from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from vitalfed.common.errors import InputError
from vitalfed.datasets import remarks
from vitalfed.datasets.activity.reader import ActivityOptions, read_activity

START = datetime(2024, 3, 1)
COUNTS = np.arange(1440) * 7 % 101


def write(path, header="time,activity", row=lambda t, n: f"{t},{n}", counts=COUNTS, step=60):
    path.parent.mkdir(exist_ok=True)
    lines = (row(START + timedelta(seconds=i * step), n) for i, n in enumerate(counts))
    path.write_text("\n".join([header, *lines]))
    return path


def read(path, **options):
    return read_activity(path, ActivityOptions(**options))


def doubts(days):
    return " ".join(item.reason for item in days.warnings)


@pytest.mark.parametrize(
    "name", ["Steps", "stepCount", "White Light", "skin_temp", "HR (bpm)", "Température"]
)
def test_another_quantity_is_used_only_when_named(tmp_path, name):
    path = write(tmp_path / "p.csv", f"time,{name}")
    with pytest.raises(InputError, match="not activity counts"):
        read(path)
    assert "not counts" in doubts(read(path, count_column="2"))
    assert read(path, count_column=name).warnings == ()


def test_a_guessed_column_is_shown(tmp_path):
    (how,) = read(write(tmp_path / "p.csv", "when,wiggle")).read_as
    assert (dict(how.columns), how.person) == ({"time": "when", "counts": "wiggle"}, "the file's name")
    assert (how.rate, how.seconds) == (1 / 60, 86_400)
    assert "counts guessed: the only column of numbers" in how.notes


def test_columns_of_one_name_are_offered_by_number(tmp_path):
    path = write(tmp_path / "p.csv", "time,activity,activity", lambda t, n: f"{t},1,{n}")
    with pytest.raises(InputError, match="count_column to 2 or 3"):
        read(path)
    assert_array_equal(read(path, count_column="3").x[0], COUNTS)


def test_a_stated_epoch_beats_the_step(tmp_path):
    path = write(tmp_path / "p.csv", "Epoch length:,60,seconds\ntime,activity", counts=COUNTS[:720], step=120)
    days = read(path)
    assert_array_equal(days.x[0, ::2], COUNTS[:720])
    assert np.isnan(days.x[0, 1::2]).all()
    assert "set epoch_seconds" in doubts(days)
    days = read(path, epoch_seconds=120)
    assert_array_equal(days.x[0], np.repeat(COUNTS[:720] / 2, 2))
    assert days.warnings == ()


@pytest.mark.parametrize(("stated", "step"), [(60, 30), (10, 60)])
def test_an_epoch_that_cannot_be_is_refused(tmp_path, stated, step):
    with pytest.raises(InputError, match=f"stated as {stated} s.*epoch_seconds"):
        read(write(tmp_path / "p.csv", f"Epoch: {stated} s\ntime,activity", step=step))


@pytest.mark.parametrize(
    ("column", "first", "second", "late"),
    [("device_id", 1, 2, 0), ("Serial", "A", "B", 30), ("wrist", "L", "R", 30), ("worn at", "hip", "arm", 0)],
)
def test_two_devices_at_once_are_refused(tmp_path, column, first, second, late):
    def both(t, n):
        return f"{t},{first},{n}\n{t + timedelta(seconds=late)},{second},{n + 5}"

    with pytest.raises(InputError, match="several recordings at once"):
        read(write(tmp_path / "p.csv", f"time,{column},activity", both))


def test_two_series_without_a_column_to_tell_them(tmp_path):
    path = write(tmp_path / "p.csv", row=lambda t, n: f"{t},{n}\n{t},{n + 5}")
    assert "set epoch_seconds to 30" in doubts(read(path))
    assert read(path, epoch_seconds=30).warnings == ()
    with pytest.raises(InputError, match="stand 2 times"):
        read(path, epoch_seconds=60)
    first = write(path).read_text()
    later = write(path, "", lambda t, n: f"{t + timedelta(seconds=30)},{n}").read_text()
    path.write_text(first + later)
    with pytest.raises(InputError, match="start again"):
        read(path)
    overlap = write(path, "", counts=COUNTS[:300] + 1).read_text()
    path.write_text(first + overlap)
    assert "stand twice" in doubts(read(path))


def test_a_change_of_device_or_of_person(tmp_path):
    def row(t, n):
        return f"{t},{t.hour // 12},{n}"

    assert "one device after another" in doubts(read(write(tmp_path / "p.csv", "time,serial,activity", row)))
    for name in ("USUBJID", "study_id"):
        with pytest.raises(InputError, match="several people"):
            read(write(tmp_path / "p.csv", f"time,{name},activity", row))


@pytest.mark.parametrize("counts", [[0] * 600, [0] * 2880, [37] * 1440, [0] * 1440 + [3] * 1440])
def test_a_dead_sensor_gives_no_record(tmp_path, counts):
    with pytest.raises(InputError, match="sensor"):
        read(write(tmp_path / "p.csv", counts=counts))


def test_a_sensor_that_sticks_loses_those_days(tmp_path):
    days = read(write(tmp_path / "p.csv", counts=[*COUNTS, *[255] * 1440]))
    assert_array_equal(days.x, [COUNTS])
    assert ["stuck sensor" in item.reason for item in days.skipped] == [True]


@pytest.mark.parametrize(("counts", "doubt"), [(COUNTS % 4, "codes"), (COUNTS.cumsum(), "running total")])
def test_values_unlike_counts(tmp_path, counts, doubt):
    assert doubt in doubts(read(write(tmp_path / "p.csv", counts=counts)))


def utc(local):
    return local + timedelta(hours=6)


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("timestamp,local_time", lambda t: f"{utc(t)},{t}"),
        ("timestamp,wall clock", lambda t: f"{utc(t)}Z,{t}"),
        ("time_utc,date,time", lambda t: f"{utc(t)},{t:%Y-%m-%d,%H:%M}"),
        ("Timestamp UTC,Timestamp", lambda t: f"{utc(t)},{t}"),
        ("timestamp,clock", lambda t: f"{utc(t).replace(tzinfo=UTC).timestamp():.0f},{t}"),
        ("timestamp,utc_offset", lambda t: f"{utc(t).replace(tzinfo=UTC).timestamp():.0f},-06:00"),
        ("timestamp,timezone", lambda t: f"{utc(t)}Z,America/Chicago"),
    ],
)
def test_local_time_beats_utc(tmp_path, header, times):
    path = write(tmp_path / "p.csv", f"{header},activity", lambda t, n: f"{times(t)},{n}")
    for zone in ("", "America/Chicago"):
        days = read(path, time_zone=zone)
        assert_array_equal(days.x, [COUNTS])
        assert days.warnings == ()


def test_an_unrelated_time_is_not_the_local_one(tmp_path):
    path = write(tmp_path / "p.csv", "timestamp,uploaded,activity", lambda t, n: f"{t}Z,2024-03-02 09:00,{n}")
    days = read(path)
    assert_array_equal(days.x, [COUNTS])
    assert "set time_zone" in doubts(days)


def test_a_file_far_off_the_others_is_named(tmp_path):
    for name, scale in {"a": 1, "b": 2, "c": 3}.items():
        write(tmp_path / f"{name}.csv", counts=COUNTS * scale)
    assert read(tmp_path).warnings == ()
    write(tmp_path / "d.csv", counts=COUNTS * 60)
    assert [Path(item.path).name for item in read(tmp_path).warnings] == ["d.csv"]


def test_counts_of_two_kinds_are_named(tmp_path):
    write(tmp_path / "a.csv", "time,axis1")
    write(tmp_path / "b.csv")
    assert read(tmp_path).warnings == ()
    write(tmp_path / "c.csv", "time,PIM")
    assert "counts of ActiGraph in 1, such as a.csv; PIM in 1" in doubts(read(tmp_path))


@pytest.mark.parametrize(
    ("name", "kept", "reason"), [("days", 1, "left out"), ("stays", 2, "only in a file")]
)
def test_a_table_of_days(tmp_path, name, kept, reason):
    write(tmp_path / "patient" / "p_1.csv", counts=np.tile(COUNTS, 2))
    (tmp_path / f"{name}.csv").write_text("id,days\np_1,1\n")
    days = read(tmp_path)
    assert (len(days), [reason in item.reason for item in days.skipped]) == (kept, [True])


def test_the_trace_marks_the_days_that_were_kept(tmp_path):
    path = write(tmp_path / "p.csv", counts=[*COUNTS, *[0] * 1440, *COUNTS, *COUNTS])
    with remarks.tracing(1) as traces:
        read(path)
    assert traces[path].windows == [(0, 24), (48, 72)]
    assert_array_equal(traces[path].lines["counts"][2881:], COUNTS[1:])


@pytest.mark.parametrize(("top", "warned"), [(65_535, True), (9999, True), (5000, False)])
def test_a_code_for_a_fault_among_the_counts_is_doubted(tmp_path, top, warned):
    counts = np.where(np.arange(1440) // 20 == 30, top, COUNTS)
    assert ("code for a fault" in doubts(read(write(tmp_path / "p.csv", counts=counts)))) == warned
