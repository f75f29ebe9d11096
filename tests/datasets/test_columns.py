"""Every reader knows the same names for the person, the label and the time."""

import numpy as np
import openpyxl
import pytest
import soundfile

from vitalfed.common import InputError
from vitalfed.datasets.activity.reader import ActivityOptions, read_activity
from vitalfed.datasets.columns.label import LABEL_NAMES
from vitalfed.datasets.columns.person import PERSON_NAMES, names_person
from vitalfed.datasets.columns.unit import states, unit_of
from vitalfed.datasets.ecg.reader import BeatOptions, read_beats
from vitalfed.datasets.hrv.reader import HrvOptions, read_hrv
from vitalfed.datasets.imu.reader import ImuOptions, read_imu
from vitalfed.datasets.sound.reader import SoundOptions, read_keyed
from vitalfed.datasets.tables.reader import TableOptions, read_visits

SAMPLES, BEAT = ",".join(f"s{n}" for n in range(140)), ",".join(f"{np.sin(n):.3f}" for n in range(140))
TIMES = ("time", "Timestamp", "date_time", "Local Time", "unix_time")
START = 1_700_006_400  # a midnight


def write(path, *lines):
    path.write_text("\n".join(lines) + "\n")


def beats(folder, person, label, time):
    write(
        folder / "t.csv",
        f"{person},{label},{time},{SAMPLES}",
        f"ann,normal,1,{BEAT}",
        f"bob,abnormal,2,{BEAT}",
    )
    records = read_beats(folder, BeatOptions())
    assert records.times.tolist() == [1, 2]
    return records


def visits(folder, person, label, time):
    rows = "ann,normal,2024-01-02,2", "ann,normal,2024-01-01,1", "bob,abnormal,2024-01-01,3"
    write(folder / "t.csv", f"{person},{label},{time},sdnn", *rows)
    records = read_visits(folder, TableOptions())
    assert records.x.tolist() == [[1], [2], [3]]
    return records


def intervals(folder, person, label, time):
    write(folder / "labels.csv", f"{person},{label}", "ann,normal", "bob,abnormal")
    for name in ("ann", "bob"):
        write(folder / f"{name}.csv", f"{time},rr (ms)", *(f"{n * 0.8:.1f},800" for n in range(50)))
    return read_hrv(folder, HrvOptions(window_seconds=30))


def activity(folder, person, label, time):
    write(folder / "labels.csv", f"{person},{label}", "ann,normal", "bob,abnormal")
    for name in ("ann", "bob"):
        write(folder / f"{name}.csv", f"{time},activity", *(f"{START + 60 * n},{5 + n}" for n in range(20)))
    return read_activity(folder, ActivityOptions(min_day_minutes=20))


def movement(folder, person, label, time):
    write(folder / "labels.csv", f"file,{person},{label}", "a.csv,ann,normal", "b.csv,bob,abnormal")
    for name in "ab":
        write(folder / f"{name}.csv", f"{time},x,y,z", *(f"{n / 50},1,2,{n}" for n in range(60)))
    return read_imu(folder, ImuOptions(window_seconds=1, overlap_seconds=0))


def sounds(folder, person, label, time):
    write(folder / "labels.csv", f"file,{person},{label}", "a.wav,ann,normal", "b.wav,bob,abnormal")
    for name in "ab":
        soundfile.write(folder / f"{name}.wav", np.zeros(2000), 2000)
    return read_keyed(folder, SoundOptions())


@pytest.mark.parametrize("read", [beats, visits, intervals, activity, movement, sounds])
def test_every_reader_knows_the_same_names(tmp_path, read):
    for n, name in enumerate(PERSON_NAMES):
        person = name.replace(" ", "_") if n % 2 else name.title()
        records = read(tmp_path, person, LABEL_NAMES[n % len(LABEL_NAMES)], TIMES[n % len(TIMES)])
        found = set(zip(records.subjects.tolist(), records.y.tolist(), strict=True))
        assert (found, names_person(person)) == ({("ann", 0), ("bob", 1)}, True), person


@pytest.mark.parametrize(("ids", "people"), [("1234", [""] * 4), ("7788", list("7788"))])
def test_an_id_beside_beats_is_a_person_only_if_it_repeats(tmp_path, ids, people):
    write(tmp_path / "t.csv", f"id,label,time (ms),{SAMPLES}", *(f"{n},normal,500,{BEAT}" for n in ids))
    records = read_beats(tmp_path, BeatOptions())
    assert (records.subjects.tolist(), records.times.tolist()) == (people, [0.5] * 4)


def test_a_sample_lettered_t_is_no_time(tmp_path):
    write(tmp_path / "t.csv", ",".join(map(openpyxl.utils.get_column_letter, range(1, 141))), BEAT)
    assert np.isnan(read_beats(tmp_path, BeatOptions()).times).all()


def test_several_people_in_one_recording_are_refused(tmp_path):
    write(tmp_path / "rr.csv", "user_id,rr", *(f"{n // 50},800" for n in range(100)))
    with pytest.raises(InputError, match="several people"):
        read_hrv(tmp_path, HrvOptions())


def test_units_in_names():
    names = "rr (ms)", "Time [\xb5s]", "timestampNanos", "timems", "seconds_elapsed", "times", "sdnn"
    assert [unit_of(name) for name in names] == ["ms", "us", "ns", "ms", "s", None, None]
    assert [states(name, "rr") for name in ("RR", "rr in ms", "RR[s]", "rr_mean")] == [True] * 3 + [False]
