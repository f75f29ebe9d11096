import csv
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vitalfed.common.errors import InputError
from vitalfed.datasets.columns.classes import BANDS, class_name, order_classes
from vitalfed.datasets.formats.text.dates import read_dates
from vitalfed.datasets.hrv.reader import HrvOptions, read_hrv
from vitalfed.datasets.hrv.synthetic import write_cohort
from vitalfed.datasets.records import UNLABELLED, Records
from vitalfed.datasets.tables.reader import TableOptions, read_visits, write_visits


@pytest.fixture
def read(tmp_path):
    """Read a folder that holds a table and perhaps a label table; a space starts a new line."""

    def read(table, labels=None, *, features=None, **options):
        (tmp_path / "a.csv").write_text(table.replace(" ", "\n").replace("~", " "))
        if labels:
            (tmp_path / "b.csv").write_text(labels.replace(" ", "\n"))
        return read_visits(tmp_path, TableOptions(**options), features=features)

    return read


def names(records):
    return [None if y == UNLABELLED else records.classes[y] for y in records.y]


def notes(records):
    return " ".join(item.reason for item in records.skipped)


def assert_alike(a, b):
    np.testing.assert_array_equal(a.x, b.x)
    np.testing.assert_array_equal(a.times, b.times)
    assert (a.features, names(a), a.synthetic) == (b.features, names(b), b.synthetic)
    assert a.subjects.tolist() == b.subjects.tolist()


def test_a_number_counts_as_missing_only_past_the_largest_float32(read):
    records = read("x,label 3.4028235e38,a 3.5e38,b -inf,a 1,b 2,a")
    np.testing.assert_array_equal(records.x[:3, 0], [np.finfo(np.float32).max, np.nan, np.nan])


@pytest.mark.parametrize(
    "ordered",
    [
        ("normal", "chf"),
        ("control", "condition"),
        ("-1", "1"),
        ("no disease", "disease"),
        ("0", "2", "10"),
        ("stage 2", "stage 10"),
        *(bands.names for bands in BANDS.values()),
    ],
)
def test_healthy_classes_come_first(ordered):
    assert order_classes(reversed(ordered)) == ordered


@given(st.lists(st.text("aN01.- ", max_size=4), unique=True))
def test_a_site_orders_its_classes_as_the_union_does(union):
    some = union[::2]
    assert order_classes(some) == tuple(name for name in order_classes(union[::-1]) if name in some)


def test_spellings_of_a_label_agree(read):
    records = read("a,label 1,1 2,1.0 3,Heart~~Failure 4,heart~failure 5,NA 6,None")
    assert names(records) == ["1", "1", "heart failure", "heart failure", None, "none"]


def test_accents_are_composed(read):
    records = read("id,a Mu\u0308ller,1", "id,label M\u00fcller,se\u0301ve\u0300re")
    assert names(records) == ["s\u00e9v\u00e8re"]


def test_bands_and_their_edges(read):
    records = read("a,HAM-D 1,7 1,8 1,16 1,17 1,-9 1,")
    assert names(records) == ["normal", "mild", "mild", "moderate-severe", None, None]
    assert "'-9'" in notes(records)
    assert names(read("a,phq9 1,9 1,10", bands="phq9-binary")) == ["below 10", "10 or more"]
    assert read("a,phq9 1,3 2,4").classes == BANDS["phq9"].names


def test_listed_classes_are_kept_and_others_reported(read):
    records = read("a,label 1,ill 2,il", classes=["Ill", "Healthy"])
    assert (records.classes, records.y.tolist()) == (("healthy", "ill"), [1, -1])
    assert "'il'" in notes(records)


def test_only_measurements_become_features(read):
    header = ",id,deviceId,visit,lab_date,PHQ9_1,HAM-D17,GAD7,planted_group,city,sleep_time,lipid,empty,label"
    table = f"{header} 0,007,5,1,3,4,5,6,0,Oslo,7,1,,a 1,7,5,1,3,4,5,6,0,Rome,8,,,b"
    records = read(table)
    assert records.features == ("sleep_time", "lipid", "empty")
    np.testing.assert_array_equal(records.x, [[7, 1, np.nan], [8, np.nan, np.nan]])
    assert records.subjects.tolist() == ["007", "7"]
    assert len(records.skipped) == 1 and "'city'" in notes(records)
    asked = read(table, columns=["gad7"], categories=["City"])
    assert asked.features == ("GAD7", "city = oslo", "city = rome")
    assert asked.x.tolist() == [[6, 1, 0], [6, 0, 1]]
    assert read(table, exclude=["Lipid", "empty"]).features == ("sleep_time",)


def test_a_stray_word_is_reported(read):
    records = read("a,b 1,2 3,low 4,6")
    assert np.isnan(records.x[1, 1]) and "line 3: 'low' in 'b'" in notes(records)


def test_a_model_gets_its_own_columns(read):
    wanted = ["ISI", "sex = f", "sex = m", "lf_hf"]
    records = read("LF/HF,Sex,more,isi 1,M,2,3 4,,5,6", features=wanted, label_column="y", bands="hamd")
    np.testing.assert_array_equal(records.x, [[3, 0, 1, 1], [6, np.nan, np.nan, 4]])
    assert (records.features, records.classes, names(records)) == (tuple(wanted), (), [None, None])


def test_names_that_differ_in_punctuation_stay_apart(read):
    assert read("CD4+,CD4- 1,2", features=["cd4-", "cd4+"]).x.tolist() == [[2, 1]]


@pytest.mark.parametrize(
    ("late", "early"),
    [
        ("2024-02-01", "2024-01-03"),
        ("01/02/2024", "31/01/2024"),
        ("10", "9"),
        ("V10", "V9"),
        ("1", "baseline"),
    ],
)
def test_a_person_is_put_in_order_of_time(read, late, early):
    records = read(f"id,date,a p,{late},1 q,{late},2 p,{early},3")
    assert (records.x[:, 0].tolist(), records.rows.tolist()) == ([3, 2, 1], [3, 2, 1])


@pytest.mark.parametrize(
    "cell",
    ["13.02.2024", "2/13/24", "20240213", "13-Feb-24", "February 13, 2024", "2024-02-13T01:00:00+01:00"],
)
def test_spellings_of_a_date(cell):
    assert read_dates(Path(), [cell]).tolist() == [1_707_782_400]


def test_the_setting_settles_day_and_month(read):
    table = "id,date,a p,01/02/2024,1 p,02/01/2024,2"
    with pytest.raises(InputError, match="date_order"):
        read(table)
    assert read(table, date_order="dmy").times.tolist() == [0, 30 * 86_400]
    assert read(table, date_order="mdy").x[:, 0].tolist() == [1, 2]


def test_a_label_table_gives_only_what_is_asked(read):
    tables = "id,a p,1 q,2 p,3 r,4", "id,height,label q,170,ill p,180,normal p,180,Normal"
    records = read(*tables)
    assert (records.features, names(records)) == (("a",), ["normal", "ill", "normal", None])
    assert "'r'" in notes(records)
    np.testing.assert_array_equal(read(*tables, columns=["a", "height"]).x[:, 1], [180, 170, 180, np.nan])


def test_labels_are_joined_by_day(read):
    table = "id,date,a p,2024-01-13T09:30,1 p,2024-01-20T10:00,2"
    assert names(read(table, "id,date,label p,20/01/2024,y p,13/01/2024,n")) == ["n", "y"]


def test_tables_of_the_same_measurements_are_stacked(read):
    records = read("a,b,label 1,2,x", "B,A 4,3")
    assert (records.x.tolist(), names(records)) == ([[1, 2], [3, 4]], ["x", None])


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        (["1,2 3,4"], {}, "no header"),
        (["a,b 1,2"], {"features": ["a", "c"]}, r"a\.csv: lacks the columns 'c'"),
        (["a,score 1,2"], {"label_column": "scor"}, "nearest is 'score'"),
        (["a,label " + " ".join(f"1,{i}" for i in range(40))], {}, "set bands"),
        (["a,b " + " ".join(f"1,t{i}" for i in range(40))], {"categories": ["b"]}, "free text"),
        (["a,b 1,x"], {"columns": ["b"]}, "categories"),
        (["a,label 1,2"], {"columns": ["a", "label"]}, "is the label"),
        (["a,A 1,2"], {}, "several columns"),
        (["id,a p,1", "id,label p,x p,y"], {}, "lines 2 and 3"),
        (["id,a 007,1", "id,label 7,x"], {}, "no row matches"),
        (["who,a p,1", "who,label p,x"], {}, "subject_column"),
    ],
)
def test_mistakes_are_explained(read, tables, options, message):
    with pytest.raises(InputError, match=message):
        read(*tables, **options)


def test_a_share_runs_under_the_original_settings(read, tmp_path):
    options = {"subject_column": "who", "label_column": "q1", "date_column": "on", "bands": "phq9"}
    options |= {"columns": ["ISI", "a"], "categories": ["sex"]}
    table = "who,on,a,ISI,sex #7,2024-01-02,1,2,f =p,2024-01-02,,3,m =p,2024-01-01,5,3,m"
    records = read(table, "who,q1 =p,12", **options)
    (share := tmp_path / "share").mkdir()
    write_visits(records, share)
    assert_alike(read_visits(share, TableOptions()), records)
    assert_alike(read_hrv(share, HrvOptions(**options)), records)
    assert read_visits(share, TableOptions(**options)).classes == records.classes


TEXT = (
    st.text("aB07é ,;|\"'#=-", min_size=1, max_size=5).map(lambda text: " ".join(text.split())).filter(bool)
)


@given(st.data(), st.lists(TEXT, min_size=1, max_size=3, unique_by=str.casefold), st.booleans())
def test_written_visits_are_read_back(data, features, synthetic):
    values = st.lists(
        st.floats(width=32, allow_infinity=False), min_size=len(features), max_size=len(features)
    )
    rows = data.draw(st.lists(st.tuples(values, TEXT.map(class_name), TEXT), min_size=1, max_size=4))
    x, labels, subjects = zip(*rows, strict=True)
    classes = order_classes(filter(None, labels))
    y = [classes.index(label) if label else UNLABELLED for label in labels]
    records = Records.of(x, y, classes=classes, subjects=subjects, features=features, synthetic=synthetic)
    with tempfile.TemporaryDirectory() as folder:
        write_visits(records, Path(folder))
        assert_alike(read_visits(Path(folder), TableOptions()), records)
        assert_alike(read_hrv(Path(folder), HrvOptions()), records)


def test_the_cohort_hides_its_groups_in_the_labels(tmp_path):
    from sklearn.model_selection import GroupKFold, cross_val_score
    from sklearn.naive_bayes import GaussianNB

    write_cohort(tmp_path, seed=3)
    text = (tmp_path / "visits.csv").read_text()
    write_cohort(tmp_path, seed=3)
    assert (tmp_path / "visits.csv").read_text() == text
    cohort = read_hrv(tmp_path, HrvOptions())
    assert (cohort.x.shape, cohort.subject_count(), cohort.synthetic) == ((479, 80), 100, True)
    assert cohort.classes == BANDS["hamd"].names
    group = np.array([int(row["planted_group"]) for row in csv.DictReader(text.splitlines())])

    def accuracy(target):
        return cross_val_score(GaussianNB(), cohort.x, target, groups=cohort.subjects, cv=GroupKFold()).mean()

    assert accuracy((cohort.y - group) % 3) > 0.95
    assert max(accuracy(cohort.y), accuracy(group)) < 0.45


def test_phq9_study_joins_its_two_files(real_data):
    options = TableOptions(subject_column="deviceId", label_column="PHQ9_1", bands="phq9")
    records = read_visits(real_data / "hrv-phq9", options)
    assert (records.subject_count(), records.label_counts().tolist()) == (49, [876, 343, 109, 0, 0])
    assert not {"ISI_1", "MEQ", "height", "coffee", "exercise"} & set(records.features)
    assert "'coffee'" in notes(records)


def test_a_full_stop_or_full_width_letters_make_no_new_class(tmp_path):
    (tmp_path / "t.csv").write_text("subject,x,label\na,1,normal\nb,2,Normal.\nc,3,ｎｏｒｍａｌ\nd,4,mild\n")
    records = read_visits(tmp_path / "t.csv", TableOptions())
    assert (records.classes, records.y.tolist()) == (("normal", "mild"), [0, 0, 0, 1])


def test_a_spreadsheets_day_numbers_are_dates(tmp_path):
    (tmp_path / "t.csv").write_text("subject,date,x,label\na,45300,1,normal\na,45296,2,mild\n")
    records = read_visits(tmp_path / "t.csv", TableOptions())
    assert (records.x.ravel().tolist(), records.times.tolist()) == ([2, 1], [0, 4 * 86_400])
