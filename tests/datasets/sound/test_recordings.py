import numpy as np
import pytest
import soundfile

from vitalfed.clients.features.sounds import extract
from vitalfed.common.errors import InputError
from vitalfed.common.progress import Progress
from vitalfed.datasets.columns.site_rules import SiteRules
from vitalfed.datasets.remarks import tracing
from vitalfed.datasets.sound.reader import SoundOptions, read_keyed

CIRCOR = "d/51_AV.wav d/51_MV_2.wav d/512_AV.wav d/73_AV.wav"
CIRCOR_TABLE = (
    "Patient~ID,Locations,Murmur,Outcome,Additional~ID 51,AV+MV,Absent,Normal,73.0 "
    "512,AV,Absent,Abnormal,nan 73,AV,Present,Abnormal,51.0"
)


@pytest.fixture
def read(tmp_path):
    def read(sounds, tables=None, **settings):
        for seed, name in enumerate(sounds.split()):
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            soundfile.write(tmp_path / name, np.random.default_rng(seed).uniform(-0.5, 0.5, 8000), 8000)
        for name, text in (tables or {}).items():
            (tmp_path / name).write_text(text.replace(" ", "\n").replace("~", " "))
        return read_keyed(tmp_path, SoundOptions(**settings))

    return read


def found(records):
    rows = zip(records.ids, records.subjects, records.y, strict=True)
    return " ".join(sorted(f"{key}:{person}:{label}" for key, person, label in rows))


@pytest.mark.parametrize(
    ("sounds", "tables", "expected"),
    [
        ("normal/a.wav Murmur/x/b.wav unlabel/c.wav", {}, "a::0 b::1 c::-1"),
        ("normal/1.wav abnormal/1.wav", {}, "abnormal/1::1 normal/1::0"),
        ("patients/a.wav patients/b.wav", {}, "a::-1 b::-1"),
        ("0/a.wav 1/b.wav 2/c.wav", {}, "a::-1 b::-1 c::-1"),
        ("site1/1.wav site1/2.wav site2/1.wav", {}, "site1/1::-1 site1/2::-1 site2/1::-1"),
        ("Ann/AV.wav Ann/MV.wav Bo/AV.wav", {}, "Ann/AV:Ann:-1 Ann/MV:Ann:-1 Bo/AV:Bo:-1"),
        ("P01_a.wav P01_b.wav P02_a.wav", {}, "P01_a:p01:-1 P01_b:p01:-1 P02_a:p02:-1"),
        ("7/AV.wav 8/AV.wav", {"labels.csv": "file,label 7\\AV.wav,0 8/av,1"}, "7/AV::0 8/AV::1"),
        ("7/AV.wav 8/AV.wav", {"labels.csv": "file,patient,label AV,8,1 AV,7,0"}, "7/AV:7:0 8/AV:8:1"),
        ("7/AV.wav 8/AV.wav", {"people.csv": "Kind,diagnosis 8,murmur 7,normal"}, "7/AV:7:0 8/AV:8:1"),
        ("a.wav b.wav", {"REFERENCE.csv": "a,normal b,abnormal"}, "a::0 b::1"),
        ("a.wav b.wav", {"REFERENCE.csv": "-1,a 1,b"}, "a::0 b::1"),
        ("1.wav 2.wav", {"x.csv": "n,clip,class 1,2.wav,normal 2,1.wav,murmur"}, "1::1 2::0"),
        ("p1_a.wav p1_b.wav", {"labels.csv": "id,subject,label p1_a,p1,1"}, "p1_a:p1:1 p1_b::-1"),
        (
            "set_b/murmur__12_1306764300147_C.wav set_b/normal_noisynormal_12_1306332456645_A1.wav",
            {
                "set_b.csv": "dataset,fname,label b,set_b/Btraining_murmur_12_1306764300147_C.wav,murmur "
                "b,set_b/Btraining_normal_Btraining_noisynormal_12_1306332456645_A1.wav,normal"
            },
            "murmur__12_1306764300147_C:12:1 normal_noisynormal_12_1306332456645_A1:12:0",
        ),
    ],
)
def test_ids_people_and_labels(read, sounds, tables, expected):
    records = read(sounds, tables)
    assert (found(records), records.skipped, records.warnings) == (expected, (), ())
    assert set(records.rows) == {1}


def test_circor_labels_people_and_has_two_labels(read):
    tables = {"training_data.csv": CIRCOR_TABLE, "d/51_AV.tsv": "0\t0.1\t1", "d/51.txt": "#Age:~Child"}
    records = read(CIRCOR, tables)
    assert (found(records), records.skipped) == ("512_AV:512:1 51_AV:51:0 51_MV_2:51:0 73_AV:51:1", ())
    assert ["Set label_column" in doubt.reason for doubt in records.warnings] == [True]
    records = read(CIRCOR, tables, label_column="murmur")
    assert (found(records).split()[0], records.warnings) == ("512_AV:512:0", ())


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("file,label 1,normal 1.wav,abnormal", "line 3: an earlier row"),
        ("a,b,label 1,2,normal 2,1,murmur", "columns 1 and 2 may each"),
        ("file,label 1,odd", "'odd' is not known"),
    ],
)
def test_a_table_in_doubt_stops_the_reading(read, table, message):
    with pytest.raises(InputError, match=message):
        read("1.wav 2.wav", {"labels.csv": table})


def test_a_missing_code_is_no_label(read):
    assert found(read("a.wav b.wav", {"labels.csv": "file,label a,9 b,1"}, missing=["9"])) == "a::-1 b::1"


def test_what_is_not_used_is_listed(read):
    tables = {"labels.csv": "file,label AV,1 9/MV.wav,1", "old.csv": "file,label 7/MV,0", "7/c.m4a": "x"}
    records = read("7/AV.wav 7/MV.wav 7/MV.mp3 8/AV.wav", tables)
    assert records.y.tolist() == [-1] * 3
    reasons = " ".join(item.reason for item in records.skipped)
    assert all(
        words in reasons for words in ("fits several", "'9/MV'", "gives the labels", "copy of", "ffmpeg")
    )


def test_doubts_about_folders(read, tmp_path):
    read("normal/a.wav AS/b.wav")
    (tmp_path / "AS/a.wav").write_bytes((tmp_path / "normal/a.wav").read_bytes())
    twin, folder = sorted(doubt.reason for doubt in read("").warnings)
    assert ("is the same as" in twin, "'AS' name no class" in folder) == (True, True)


def test_a_stray_sound_beside_a_table_changes_nothing(read):
    assert read("memo.mp3", {"t.csv": "id,a 1,5 2,6"}).features == ("a",)


def test_a_silent_recording_gets_no_features_and_is_drawn(read, tmp_path, tmp_path_factory):
    soundfile.write(tmp_path / "dead.wav", np.zeros(4000), 2000)
    with tracing(5) as traces:
        records = extract(read("a.wav"), "builtin", cache=tmp_path_factory.mktemp("c"), progress=Progress())
    assert (records.ids.tolist(), [(own.rate, own.seconds) for own in records.read_as]) == (
        ["a"],
        [(8000, 1)],
    )
    assert (["is silent" in doubt.reason for doubt in read("").warnings], records.warnings) == ([True], ())
    assert ["is silent" in item.reason for item in records.skipped] == [True]
    assert traces[tmp_path / "dead.wav"].x[-1] == pytest.approx(2, abs=0.01)


def test_the_site_s_rules_hold(read):
    tables = {"labels.csv": "file,patient,take,label a,ann,1,0 b,ann,2,1"}
    with SiteRules(keep_person=True).applied():
        assert found(read("a.wav b.wav", tables, subject_column="take")) == "a:ann:0 b:ann:1"
        with pytest.raises(InputError, match="names a person"):
            read("", tables, label_column="patient")
    with SiteRules().applied() as rules:
        read("", tables, subject_column="take")
    assert rules.unvouched
