from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from vitalfed.common.errors import InputError
from vitalfed.datasets.activity.minutes import to_minutes
from vitalfed.datasets.activity.reader import ActivityOptions, read_activity, write_activity
from vitalfed.datasets.formats.text.lines import read_text
from vitalfed.datasets.formats.text.table import parse_plain_table, parse_table

START = datetime(2024, 3, 1)
OSLO = ZoneInfo("Europe/Oslo")
COUNTS = np.arange(2880) * 7 % 101


def write(path, counts=COUNTS, *, step=60, start=START, stamp=str, header="timestamp,activity"):
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = [f"{stamp(start + timedelta(seconds=i * step))},{count}" for i, count in enumerate(counts)]
    path.write_text("\n".join([header] * bool(header) + rows) + "\n")
    return path


def read(path, **options):
    return read_activity(path, ActivityOptions(**options))


def reasons(records):
    return " ".join(item.reason for item in records.skipped)


def test_a_record_is_a_calendar_day(tmp_path):
    days = read(write(tmp_path / "p.1.csv", start=START + timedelta(hours=12)))
    assert_array_equal(days.x.ravel(), np.r_[[np.nan] * 720, COUNTS, [np.nan] * 720])
    assert days.x.dtype == np.float32
    assert days.times.tolist() == [0, 86_400, 172_800]
    assert (set(days.subjects), set(days.y), days.classes) == ({"p.1"}, {-1}, ("control", "condition"))


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("", str),
        ("Zeit,Bewegung", lambda t: t.strftime("%d.%m.%Y %H:%M")),
        ("time,counts", lambda t: t.strftime("%d/%m/%Y %H:%M")),
        ("time,counts", lambda t: t.strftime("%m/%d/%Y %I:%M:%S %p")),
        ("time,counts", lambda t: t.strftime("%y/%m/%d %H:%M")),
        ("Date,Time,Axis1", lambda t: t.strftime("%Y-%m-%d,%H:%M:%S")),
        ("id,time,lux,activity", lambda t: f"7,{t.isoformat()}.000-05:00,3"),
        ("time,counts", lambda t: t + timedelta(seconds=30)),
        ("time,counts", lambda t: t + timedelta(seconds=t.minute % 3)),
        ("time,counts", lambda t: int(t.replace(tzinfo=UTC).timestamp() * 1000)),
        ("time,counts", lambda t: f"{(t - datetime(1899, 12, 30)) / timedelta(days=1):.6f}"),
    ],
)
def test_spellings_of_time_give_the_same_days(tmp_path, header, stamp):
    days = read(write(tmp_path / "p.csv", header=header, stamp=stamp))
    assert_array_equal(days.x.ravel(), COUNTS)
    assert days.times.tolist() == [0, 86_400]


def test_epoch_lengths_may_differ_between_files(tmp_path):
    minutes = np.repeat(COUNTS[:288], 5) * 4
    write(tmp_path / "a.csv", np.repeat(minutes // 4, 4), step=15)
    write(tmp_path / "b.csv", minutes)
    write(tmp_path / "c.csv", minutes[::5] * 5, step=300)
    write(tmp_path / "d.csv", np.repeat(minutes // 2, 2), step=30)
    assert_allclose(read(tmp_path).x, np.tile(minutes, (4, 1)), rtol=1e-6)


def test_the_epoch_may_change_within_a_file():
    seconds = np.r_[np.arange(0, 6000, 30.0), np.arange(6000, 12_000, 60.0)]
    minutes, counts = to_minutes(Path(), seconds, np.r_[[5.0] * 200, [10.0] * 100])
    assert (minutes.tolist(), set(counts)) == (list(range(200)), {10})


def test_half_minutes_whose_seconds_were_dropped_are_summed(tmp_path):
    days = read(write(tmp_path / "p.csv", step=30, stamp=lambda t: t.strftime("%Y-%m-%d %H:%M")))
    assert_array_equal(days.x[0], COUNTS.reshape(-1, 2).sum(axis=1))


@given(st.sampled_from([1, 5, 15, 20, 45, 60, 90, 120, 600, 3600]), st.integers(0, 2**32))
def test_resampling_keeps_the_total(step, seed):
    counts = np.random.default_rng(seed).integers(0, 5000, 7200 // step).astype(float)
    minutes, values = to_minutes(Path(), np.arange(len(counts)) * float(step), counts)
    assert minutes.tolist() == list(range(120))
    assert values.sum() == pytest.approx(counts.sum())


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.floats(0, 0.4))
def test_order_repeats_and_gaps_move_no_count(tmp_path_factory, seed, lost):
    rng = np.random.default_rng(seed)
    path = write(tmp_path_factory.mktemp("gaps") / "p.csv", COUNTS[:1440])
    header, *rows = path.read_text().splitlines()
    kept = rng.random(1440) >= lost
    order = rng.permutation(np.r_[np.flatnonzero(kept), rng.choice(np.flatnonzero(kept), 100)])
    path.write_text("\n".join([header, *(rows[i] for i in order)]))
    assert_array_equal(read(path).x[0], np.where(kept, COUNTS[:1440], np.nan))


@pytest.mark.parametrize(
    ("stamp", "zone"),
    [
        (lambda t: t.astimezone(OSLO).replace(tzinfo=None), ""),
        (lambda t: t.astimezone(OSLO).isoformat(), ""),
        (lambda t: t.strftime("%Y-%m-%dT%H:%M:%SZ"), "Europe/Oslo"),
        (lambda t: int(t.timestamp()), "Europe/Oslo"),
    ],
)
@pytest.mark.parametrize(("day", "hours"), [((3, 31), 23), ((10, 27), 25)])
def test_daylight_saving_keeps_each_hour_in_its_place(tmp_path, stamp, zone, day, hours):
    start = datetime(2024, *day, tzinfo=OSLO).astimezone(UTC)
    local = [(start + timedelta(minutes=i)).astimezone(OSLO) for i in range((hours + 24) * 60)]
    path = write(tmp_path / "p.csv", [t.hour + 1 + 10 * t.fold for t in local], start=start, stamp=stamp)
    expected = np.tile(np.repeat(np.arange(1.0, 25), 60), (2, 1))
    expected[0, 120:180] = np.nan if hours == 23 else (3 + 13) / 2
    assert_array_equal(read(path, time_zone=zone).x, expected)


def test_utc_without_a_zone_is_reported(tmp_path):
    assert "set time_zone" in read(write(tmp_path / "p.csv", stamp=lambda t: f"{t}Z")).warnings[0].reason
    with pytest.raises(InputError, match="Europe/Oslo"):
        ActivityOptions().changed(time_zone="Oslo")


def test_sleep_is_kept_and_a_day_on_the_table_is_not(tmp_path):
    path = write(tmp_path / "p.csv", [0] * 600 + [5, 60] * 420 + [0] * 1440 + [5, 60] * 720)
    days = read(path)
    assert (days.rows.tolist(), np.isnan(days.x).sum()) == ([1, 3], 0)
    assert "1440 minutes count as not worn" in reasons(days)
    assert "1 of 3 days" in reasons(days)
    assert len(read(path, nonwear_minutes=0)) == 3
    assert np.isnan(read(path, nonwear_minutes=90).x).sum() == 600


def test_counts_may_have_decimals(tmp_path):
    assert_allclose(read(write(tmp_path / "p.csv", [f"{n:.3f}" for n in COUNTS / 8])).x.ravel(), COUNTS / 8)


def test_broken_counts_are_missing_and_reported(tmp_path):
    days = read(write(tmp_path / "p.csv", [4, "NA", -1, "inf", *COUNTS[4:]]))
    assert_array_equal(days.x[0, :5], [4, np.nan, np.nan, np.nan, COUNTS[4]])
    assert "lines 3, 4, 5" in reasons(days)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"counts": COUNTS[:100]}, "min_day_minutes"),
        ({"step": 86_400, "counts": COUNTS[:30]}, "86400 s apart"),
        ({"step": 0.02}, "under a second"),
        ({"step": 0}, "do not advance"),
        ({"counts": [0, 12, "2.284", 950] * 200}, "decimals or thousands"),
        ({"counts": ["x"] * 50}, "count_column"),
        ({"stamp": lambda t: t.time()}, "no date"),
        ({"stamp": lambda t: t.minute}, "time_column"),
        ({"header": "time,a,b", "stamp": lambda t: f"{t},1"}, "count_column"),
        ({"header": "id,time,counts", "stamp": lambda t: f"{t.day},{t}"}, "several people"),
        ({"stamp": lambda t: t.strftime("%Y-%m-%d %I:%M")}, "24-hour times"),
    ],
)
def test_a_refusal_names_the_file_and_the_mend(tmp_path, arguments, message):
    path = write(tmp_path / "p.csv", **arguments)
    for given_path in (path, tmp_path):
        with pytest.raises(InputError, match=rf"p\.csv: .*{message}"):
            read(given_path)


def test_a_broken_file_does_not_stop_the_rest(tmp_path):
    write(tmp_path / "a.csv")
    write(tmp_path / "b.csv", COUNTS[:9])
    (tmp_path / "c.csv").write_text("")
    days = read(tmp_path)
    assert set(days.subjects) == {"a"}
    assert [Path(item.path).name for item in days.skipped] == ["b.csv", "c.csv"]


@pytest.mark.parametrize(
    ("folder", "label"), [("Healthy", 0), ("non-depressed", 0), ("patients", 1), ("MDD", 1)]
)
def test_one_class_alone_keeps_its_number(tmp_path, folder, label):
    write(tmp_path / folder / "p.csv")
    days = read(tmp_path)
    assert (set(days.y), days.classes) == ({label}, ("control", "condition"))


def test_an_unknown_folder_needs_a_setting(tmp_path):
    path = write(tmp_path / "ward" / "p.csv")
    with pytest.raises(InputError, match=r"'ward'.*condition_labels"):
        read(tmp_path)
    assert set(read(tmp_path, condition_labels=("Ward",)).y) == {1}
    assert set(read(tmp_path, label="control").y) == {0}
    assert set(read(tmp_path, label="none").y) == set(read(path).y) == {-1}


def test_labels_that_disagree_are_refused(tmp_path):
    with pytest.raises(InputError, match="both 'label=control' and 'condition'"):
        read(write(tmp_path / "condition" / "p.csv"), label="control")


def test_a_label_table_names_people_or_files(tmp_path):
    for name in "abc":
        write(tmp_path / "raw" / f"{name}.csv", COUNTS[:600])
    (tmp_path / "people.csv").write_text("subject,diagnosis\nA,depressed\nraw/b.csv,healthy\n")
    days = read(tmp_path)
    assert days.y.tolist() == [1, 0, -1]
    assert "c.csv" in days.skipped[0].path


def test_a_label_table_without_labels_is_reported(tmp_path):
    write(tmp_path / "a.csv")
    (tmp_path / "labels.csv").write_text("subject,status\na,ill\n")
    assert "no column 'label'" in reasons(read(tmp_path))


def test_namesakes_stay_two_people(tmp_path):
    for folder in ("condition", "control"):
        write(tmp_path / folder / "1.csv", COUNTS[:600])
    assert read(tmp_path).subjects.tolist() == ["condition/1", "control/1"]


def test_every_part_of_the_layout_finds_its_scores(tmp_path, monkeypatch):
    path = write(tmp_path / "condition" / "condition_1.csv")
    (tmp_path / "scores.csv").write_text("number,days,age\ncondition_1,1,35-39\ncontrol_1,8,25-29\n")
    monkeypatch.chdir(path.parent)
    for part in (tmp_path, tmp_path / "scores.csv", path.parent, path, Path(path.name), Path()):
        days = read(part)
        assert (days.subjects.tolist(), days.y.tolist()) == (["condition_1"], [1])
    (tmp_path / "scores.csv").write_text("")
    with pytest.raises(InputError, match=r"scores\.csv: is empty"):
        read(tmp_path)


def test_written_days_read_back_under_any_options(tmp_path):
    write(tmp_path / "in" / "ward" / "=a, b.csv", COUNTS[:800], step=180, header="t,n")
    write(tmp_path / "in" / "control" / "007.csv", [0] * 900, header="t,n")
    write(tmp_path / "in" / "c.csv", COUNTS[:50], header="t,n")
    options = {"count_column": "n", "condition_labels": ("ward",), "nonwear_minutes": 0, "min_day_minutes": 9}
    days = read(tmp_path / "in", **options)
    (tmp_path / "out").mkdir()
    write_activity(days, tmp_path / "out")
    assert days.y.tolist() == [-1, 0, 1, 1]
    for again in (read(tmp_path / "out"), read(tmp_path / "out", **options)):
        for name in ("x", "y", "subjects", "times", "rows"):
            assert_array_equal(getattr(again, name), getattr(days, name))


@pytest.mark.parametrize("header", ["timestamp,activity", "", "# note", "Export\ntime,counts"])
def test_the_fast_parser_agrees_with_the_table_reader(tmp_path, header):
    text = read_text(write(tmp_path / "p.csv", COUNTS[:60], header=header))
    fast, plain = parse_plain_table(text, names=["time"]), parse_table(text, names=["time"])
    assert (fast.header, fast.text(0), fast.text(1)) == (plain.header, plain.text(0), plain.text(1))
    assert_array_equal(fast.lines, plain.lines)


def test_depresjon_has_the_days_of_the_paper(real_data):
    days = read(real_data / "depresjon")
    assert (days.label_counts().tolist(), days.subject_count()) == ([402, 291], 55)
    assert [Path(item.path).name for item in days.skipped] == ["scores.csv"]
    assert days.warnings == ()
    alone = read(real_data / "depresjon" / "control" / "control_6.csv")
    assert_array_equal(alone.x, days.x[days.subjects == "control_6"])
    assert np.flatnonzero(np.isnan(alone.x[-1])).tolist() == list(range(120, 180))
