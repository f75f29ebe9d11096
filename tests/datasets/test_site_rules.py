import numpy as np
import pytest
from scipy.io import wavfile

from vitalfed.common.errors import InputError
from vitalfed.datasets.activity.reader import ActivityOptions, read_activity
from vitalfed.datasets.columns.site_rules import SiteRules
from vitalfed.datasets.ecg.reader import BeatOptions, read_beats
from vitalfed.datasets.hrv.reader import HrvOptions, read_hrv
from vitalfed.datasets.imu.reader import ImuOptions, read_imu
from vitalfed.datasets.records import UNLABELLED, Records
from vitalfed.datasets.sound.reader import read_keyed
from vitalfed.datasets.tables.reader import TableOptions, read_visits, write_visits

RR = " ".join(str(800 + 7 * (i % 5)) for i in range(60))
DAY = "timestamp,activity,mrn " + " ".join(f"2024-01-01~10:{m:02d}:00,{m + 1},7" for m in range(30))
MOTION = "time,x,y,z,mrn " + " ".join(f"{i / 50},{i % 3},{i % 5},{i % 7},7" for i in range(600))
SAMPLES = ",".join(f"s{i}" for i in range(140))
BEAT = ",".join(f"{np.sin(i):.3f}" for i in range(140))
KEEP = {"keep_person": True}


@pytest.fixture
def site(tmp_path):
    """Write a site's files; a space starts a new line, and ~ is a space."""

    def write(files):
        for name, text in ({"a.csv": files} if isinstance(files, str) else files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text.replace(" ", "\n").replace("~", " "))
        return tmp_path

    return write


def visits(path, rules=None, features=None, **options):
    with SiteRules(**rules or {}).applied():
        return read_visits(path, TableOptions(**options), features=features)


def hrv(path, rules=None, **options):
    with SiteRules(**rules or {}).applied():
        return read_hrv(path, HrvOptions(window_seconds=30, **options))


def days(path, rules=None, **options):
    with SiteRules(**rules or {}).applied():
        return read_activity(path, ActivityOptions(min_day_minutes=1, **options))


def labels(records):
    return [None if y == UNLABELLED else records.classes[y] for y in records.y]


@pytest.mark.parametrize(
    ("column", "rules", "asked", "people", "overruled", "unvouched"),
    [
        ("patient", KEEP, "auto", "aab", False, False),
        ("patient", KEEP, "Patient", "aab", False, False),
        ("patient", KEEP, "stay", "aab", True, False),
        ("patient", KEEP, "none", "aab", True, False),
        ("patient", KEEP, "absent", "aab", True, False),
        ("USUBJID", KEEP, "stay", "aab", True, False),
        ("USUBJID", KEEP, "auto", "aab", False, False),
        ("id", KEEP, "stay", "aab", True, True),
        ("who", KEEP, "stay", "123", False, True),
        ("who", {"person": "who"}, "stay", "aab", True, False),
        ("who", {"person": "who"}, "auto", "aab", False, False),
        ("who", {"person": "row"}, "stay", "", True, False),
        ("file", {"person": "file"}, "file", "aab", False, False),
        ("patient", {}, "stay", "123", False, True),
        ("patient", {}, "patient", "aab", False, False),
    ],
)
def test_who_the_people_are(site, column, rules, asked, people, overruled, unvouched):
    path = site(f"{column},stay,x,label a,1,5,no a,2,6,no b,3,7,yes")
    with SiteRules(**rules).applied() as own:
        records = read_visits(path, TableOptions(subject_column=asked))
    assert ("".join(records.subjects), own.overruled, own.unvouched) == (people, overruled, unvouched)
    assert asked != "stay" or records.features == ("x",)


@pytest.mark.parametrize(
    ("names", "rules"),
    [
        (("P1.csv", "P2.csv"), KEEP),
        (("sub-01/a.csv", "sub-02/a.csv"), KEEP),
        (("ann.csv", "bo.csv"), {"person": "file"}),
        (("ann/a.csv", "bo/a.csv"), {"person": "folder"}),
    ],
)
def test_a_file_or_a_folder_stays_one_person(site, names, rules):
    path = site({name: f"stay,x,label {i}1,1,no {i}2,2,yes" for i, name in enumerate(names)})
    assert visits(path, subject_column="stay").subject_count() == 4
    assert visits(path, rules, subject_column="stay").subject_count() == 2


def test_a_table_without_the_sites_person_column_stops_the_reading(site):
    path = site({"a.csv": "who,x,label a,1,no", "b.csv": "id,x,label b,1,no"})
    with pytest.raises(InputError, match=r"b\.csv: has no column 'who', which the site names"):
        visits(path, {"person": "who"})


@pytest.mark.parametrize("name", ["patient_id", "Name", "birth", "NHS~number", "who"])
@pytest.mark.parametrize("route", ["label_column", "columns", "categories", "levels", "features"])
def test_no_route_makes_a_person_a_label_or_a_feature(site, name, route):
    path = site("who,patient_id,Name,birth,NHS~number,x,label 1,2,3,1950,5,6,no 2,3,4,1960,6,7,yes")
    name = name.replace("~", " ")
    value = {"label_column": name, "levels": (f"{name}=2",)}.get(route, (name,))
    with pytest.raises(InputError, match="names a person"):
        visits(path, {"person": "who"}, **{route: value})
    assert visits(path, {"person": "who"}).features == ("x",)


def test_the_runs_own_subject_column_is_no_category(site):
    with pytest.raises(InputError, match="is the subject_column"):
        read_visits(site("code,x a,1 b,2"), TableOptions(subject_column="code", categories=("Code",)))


def test_a_model_that_was_trained_on_a_person_column_still_predicts(site):
    path = site("name,birth,label ann,1950,no bo,1960,yes")
    options = TableOptions(columns=("birth",), categories=("name",))
    with pytest.raises(InputError, match="names a person"):
        read_visits(path, options)
    records = read_visits(path, options, features=("birth", "name = ann", "name = cy"))
    assert records.x.tolist() == [[1950, 1, 0], [1960, 0, 0]]


def test_a_prepared_table_loses_its_indicators_of_people(tmp_path):
    features = ("x", "patient_id = p1", "sex = f", "sex = m")
    write_visits(Records.of(np.eye(4), np.zeros(4), classes=("no",), features=features), tmp_path)
    records = visits(tmp_path, levels=("sex=f",))
    assert records.features == ("x", "sex = f", "sex = (other)")
    assert records.x[:, 2].tolist() == [0, 0, 0, 1]


def test_the_sites_columns_limit_what_is_used(site):
    path = site("id,x,hiv,diagnosis a,1,0,no b,2,1,yes")
    records = visits(path, {"columns": ("X", "diagnosis")})
    assert (records.features, labels(records)) == (("x",), ["no", "yes"])
    assert labels(visits(path, {"columns": ("x",)})) == [None, None]
    for setting in ({"label_column": "hiv"}, {"categories": ("hiv",)}, {"features": ("x", "hiv = 1")}):
        with pytest.raises(InputError, match="does not allow the column 'hiv'"):
            visits(path, {"columns": ("x", "diagnosis")}, **setting)


@pytest.mark.parametrize("guess", ["ann", "zoe"])
def test_no_error_tells_whether_a_value_is_there(site, guess):
    rows = " ".join(f"{i},{'ann' if i == 0 else f'code{i}'},{i}" for i in range(40))
    path = site(f"id,code,x {rows}")
    there = int(guess == "ann")
    assert len(visits(path, label_column="code", classes=(guess,)).labelled()) == there
    assert visits(path, columns=(f"code = {guess}",), categories=("code",)).x.shape[0] == 40
    assert visits(path, levels=(f"code={guess}",)).x[:, 1].sum() == there
    assert len(visits(path, label_column="code").classes) == 40


def test_excluding_the_only_level_is_no_error(site):
    records = visits(site("id,c,x 1,ann,2"), columns=("c",), categories=("c",), exclude=("c = ann",))
    assert records.features == ("c = (other)",)


def test_rows_that_disagree_lose_their_label_at_a_site(site):
    path = site({"a.csv": "id,x a,1 b,2", "b.csv": "id,label a,no a,yes b,yes"})
    assert labels(visits(path)) == [None, "yes"]


def test_a_copy_of_the_person_or_of_the_files_id_is_no_label_or_level(site):
    path = site({"P17.csv": "c,d,x P17,P17,1 P17,P17,2", "P18.csv": "c,d,x P18,P18,1 mild,f,3"})
    records = visits(path, label_column="c", categories=("d",))
    assert (records.classes, set(records.features)) == (("mild",), {"x", "d = (other)", "d = f"})


@pytest.mark.parametrize(
    ("table", "fault"),
    [
        ("P17,patient,54,3.2 P18,control,61,2.2 P19,patient,40,1.0", "start with data"),
        ("P17,patient,3.2,54 P18,patient,2.2,61", "start with data"),
        ("Smith,male,ill Jones,male,well Patel,female,ill", "start with data"),
        ("Visit,Smith,1950-01-02 1,2,3 4,5,6", "start with data"),
        ("patient,Smith,Jones age,50,60 sdnn,31,45", "column for each person"),
        ("feature,Smith,Jones a,50,60 b,31,45", "column for each person"),
        (",P1,P2,P3 a,1,2,3 b,4,5,6", "column for each person"),
        ("Ward~3,Name:~Smith 1,2 3,4", "note on a person"),
        ("Name:~Smith,Ward~3 1,2 3,4", "has no header"),
    ],
)
def test_data_in_the_place_of_a_header_is_refused(site, table, fault):
    with pytest.raises(InputError, match=fault):
        visits(site(table), categories=("male",) * ("male" in table))  # text is read only as a category


@pytest.mark.parametrize(
    "table",
    [
        "id,400,410,420 a,1,2,3 b,2,3,4",
        "id,p1,p2,p3 a,1,2,3 b,2,3,4",
        "gene,x,label a,1,no b,2,yes",
        "patient,smoker,x a,smoker,1 b,no,2",
        "id,x,label ,ms, a,1,no b,2,yes c,3,no",
        "id,x,group a,1,patient id,x,group b,2,control c,3,control",
    ],
)
def test_an_ordinary_table_reads_alike_at_a_site(site, table):
    path = site(table)
    assert visits(path).features == read_visits(path, TableOptions()).features


def test_a_table_that_gives_no_features_need_not_pass_the_rules(site):
    path = site({"a.csv": "who,x,label a,1,no", "codes.csv": "variable,meaning x,pulse who,code"})
    assert visits(path, {"person": "who"}).features == ("x",)


def test_only_the_runs_word_makes_unknown_folders_classes(site):
    path = site({f"{folder}/{night}.txt": RR for folder in ("af", "chf") for night in "ab"})
    with SiteRules(keep_person=True).applied() as rules:
        records = read_hrv(path, HrvOptions(window_seconds=30, classes=("af", "chf")))
    assert (rules.overruled, records.subject_count(), len(records.labelled())) == (True, 2, 0)


def test_declared_levels_are_the_features_and_the_rest_is_other(site):
    path = site({"a.csv": "Sex,x F,1 x,2 ,3", "b.csv": "Sex,x u,4"})
    options = TableOptions(levels=("sex=m", "sex=f"))
    records = read_visits(path, options)
    assert records.features == ("x", "Sex = f", "Sex = m", "Sex = (other)")
    expected = [[1, 1, 0, 0], [2, 0, 0, 1], [3, *[np.nan] * 3], [4, 0, 0, 1]]
    np.testing.assert_array_equal(records.x, expected)
    np.testing.assert_array_equal(read_visits(path, TableOptions(), features=records.features).x, expected)
    assert read_visits(path, TableOptions(), features=("Sex = f",)).x[[0, 1, 3], 0].tolist() == [1, 0, 0]


def test_a_label_table_gives_recordings_their_person_and_levels(site):
    path = site({"a.txt": RR, "b.txt": RR, "l.csv": "file,who,sex,label a.txt,ann,f,no b.txt,ann,x,no"})
    records = hrv(path, {"person": "who"}, subject_column="file", levels=("sex=f",))
    assert (records.subjects.tolist(), labels(records)) == (["ann", "ann"], ["no", "no"])
    assert records.x[:, -2:].tolist() == [[1, 0], [0, 1]]
    assert hrv(path, {"columns": ("sdnn", "label")}).features == ("sdnn",)
    assert len(hrv(path, {"columns": ("label",)}).features) == 10


@pytest.mark.parametrize(
    ("folders", "rules", "classes", "found", "people"),
    [
        (("P17", "P18"), {}, (), [], 2),
        (("P17", "P18"), {}, ("P17",), [], 2),
        (("P17", "P18"), {}, ("P99",), [], 2),
        (("Smith", "Jones"), {}, ("Smith",), [], 2),
        (("healthy", "chf"), KEEP, (), ["chf", "healthy"], 4),
        (("af", "chf"), {}, ("af", "chf"), ["af", "chf"], 4),
        (("af", "chf"), {"person": "file"}, (), ["af", "chf"], 4),
        (("well", "Smith"), {"person": "folder"}, (), [], 2),
    ],
)
def test_a_persons_folder_is_no_label(site, folders, rules, classes, found, people):
    path = site({f"{folder}/{night}.txt": RR for folder in folders for night in "ab"})
    records = hrv(path, rules, classes=classes)
    assert (sorted(set(labels(records.labelled()))), records.subject_count()) == (found, people)
    assert sorted(records.classes) == found


def test_beat_tables_obey_the_site(site):
    path = site(f"who,label,{SAMPLES} ann,N,{BEAT} ann,V,{BEAT}")
    with SiteRules(person="who").applied():
        assert read_beats(path, BeatOptions()).subjects.tolist() == ["ann", "ann"]
        assert read_beats(path, BeatOptions(normal_label="zoe")).y.tolist() == [1, 1]
        with pytest.raises(InputError, match="names a person"):
            read_beats(path, BeatOptions(label_column="who"))
    with SiteRules(person="who", columns=("x",)).applied():
        assert labels(read_beats(path, BeatOptions())) == [None, None]


@pytest.mark.parametrize("guess", ["P17", "P99"])
def test_a_position_does_not_make_people_the_labels_of_beats(site, guess):
    options = BeatOptions(label_column="first", normal_label=guess)
    with SiteRules().applied():
        assert labels(read_beats(site(f"P17,{BEAT} P18,{BEAT}"), options)) == [None, None]
        with pytest.raises(InputError, match="'surname' names a person"):
            read_beats(site(f"surname,{SAMPLES} P17,{BEAT} P18,{BEAT}"), options)


def test_motion_recordings_obey_the_site(site):
    path = site({"a.csv": MOTION, "b.csv": MOTION, "labels.csv": "file,who,label a.csv,ann,no b.csv,ann,ann"})
    with SiteRules(person="who").applied():
        records = read_imu(path, ImuOptions())
        assert (set(records.subjects), records.classes) == ({"ann"}, ("no",))
        with pytest.raises(InputError, match="'mrn' names a person"):
            read_imu(path, ImuOptions(axes=("5",)))
    with SiteRules(columns=("x", "y", "label")).applied(), pytest.raises(InputError, match="column 'z'"):
        read_imu(path, ImuOptions())


def test_activity_files_obey_the_site(site):
    path = site(
        {"a.csv": DAY, "b.csv": DAY, "labels.csv": "file,who,label a.csv,ann,control b.csv,ann,control"}
    )
    records = days(path, {"person": "who"})
    assert (records.subjects.tolist(), labels(records)) == (["ann"] * 2, ["control"] * 2)
    with pytest.raises(InputError, match="'mrn' names a person"):
        days(path, count_column="3")


@pytest.mark.parametrize("guess", ["P17", "P99"])
def test_a_run_cannot_label_one_persons_days(site, guess):
    path = site({"control/P17/a.csv": DAY, "control/P17/b.csv": DAY, "P18/c.csv": DAY})
    records = days(path, KEEP, condition_labels=(guess,))
    assert (labels(records), records.subject_count()) == ([None, "control", "control"], 2)


def test_sound_tables_keep_their_shared_ids_and_gain_the_sites_person(site):
    path = site("key,who,x,label k1,7,1,normal k2,7,2,abnormal")
    with SiteRules(person="who", keep_person=True).applied():
        records = read_keyed(path, TableOptions(subject_column="key"))
        assert (records.ids.tolist(), records.subjects.tolist()) == (["k1", "k2"], ["7", "7"])
        assert records.features == ("x",)
        (path / "a.csv").unlink()
        wavfile.write(path / "a.wav", 2000, (1000 * np.sin(np.arange(10_000))).astype(np.int16))
        site({"labels.csv": "file,who,label a.wav,ann,normal"})
        assert read_keyed(path, TableOptions()).subjects.tolist() == ["ann"]
