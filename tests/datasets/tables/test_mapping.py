"""The study's units and ranges, and a site's map, as the readers apply them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vitalfed.common.errors import InputError
from vitalfed.common.settings import resolve, validate
from vitalfed.datasets.activity.reader import ActivityOptions, read_activity
from vitalfed.datasets.columns.site_maps import through
from vitalfed.datasets.columns.site_rules import SiteRules
from vitalfed.datasets.hrv.reader import HrvOptions, read_hrv
from vitalfed.datasets.tables.reader import TableOptions, read_visits, write_visits
from vitalfed.privacy.policy import Policy
from vitalfed.privacy.site_map import SiteMap

NAN = float("nan")


@pytest.fixture
def read(tmp_path):
    """Read a table in which | starts a new line."""

    def read(text, own=None, features=None, **options):
        (tmp_path / "a.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
        with through({None: SiteMap(**own or {})}):
            return read_visits(tmp_path, TableOptions(**options), features=features)

    return read


def labels(records):
    return [records.classes[y] if y >= 0 else None for y in records.y]


def reasons(records):
    return " ".join(doubt.reason for doubt in records.warnings)


@pytest.mark.parametrize(
    ("text", "own", "unit", "value"),
    [
        ("age|18262.5", {"column_units": ["age=days"]}, "age=years", 50),
        ("age|600", {"column_units": ["AGE=months"]}, "age=y", 50),
        ("age_days|18262.5", {}, "age=years", 50),
        ("Age (in days)|18262.5", {}, "age=years", 50),
        ("Alter [d]|18262.5", {"rename": ["Alter [d]=age"]}, "age=years", 50),
        ("Alter|18262.5", {"rename": ["Alter=age"], "column_units": ["Alter=days"]}, "age=years", 50),
        ("age|50", {}, "age=years", 50),
        ("chol|5", {"column_units": ["chol=mmol/l"]}, "chol=mg/dL", 193.3),
        ("chol|<5", {"column_units": ["chol=mmol/l"]}, "chol=mg/dL", 193.3),
        ("chol_mmol_l|5", {}, "chol=mg/dL", 193.3),
        ("glucose|5", {"rename": ["glucose=x"], "column_units": ["x=mmol/L"]}, "x=mg/dL", 90.08),
        ("urea|5", {"factors": ["urea=6.006"], "column_units": ["urea=mmol/L"]}, "urea=mg/dL", 30.03),
        ("fever|98.6", {"column_units": ["fever=\u00b0F"]}, "fever=Celsius", 37),
        ("alt|30", {"column_units": ["alt=u/l"]}, "alt=U/L", 30),
    ],
)
def test_a_column_comes_in_the_unit_of_the_study(read, text, own, unit, value):
    header, cell = text.split("|")
    records = read(f"{header},label|{cell},0|{cell.lstrip('<')},1", own, units=[unit])
    assert records.features == (unit.partition("=")[0],)
    assert records.x[:, 0] == pytest.approx([value, value], rel=1e-3)
    assert not records.warnings


@pytest.mark.parametrize("unit", ["mmol/L", "furlongs", "kg"])
def test_a_unit_that_cannot_be_converted_asks_for_a_factor(read, unit):
    with pytest.raises(InputError, match="factors=urea=NUMBER"):
        read("urea,label|5,0|6,1", {"column_units": [f"urea={unit}"]}, units=["urea=mg/dL"])


def test_a_sites_unit_with_none_from_the_study_is_warned_of_unless_a_name_states_one(read):
    own = {"column_units": ["chol=mmol/L"]}
    assert "'chol' stays in mmol/L" in reasons(read("chol,label|5,0|6,1", own))
    for more in ({}, {"rename": ["chol=chol_mg_dl"]}):
        records = read("chol,label|5,0|6,1", own | more, columns=["chol_mg_dl"])
        assert records.x[0, 0] == pytest.approx(193.3, rel=1e-3)
        assert not records.warnings


def test_values_and_names_are_swapped_in_one_step_and_missing_codes_are_the_files(read):
    own = {
        "rename": ["a=b", "b=a"],
        "recode": ["sex:M=1", "sex:F=0", "label:1=0", "label:2=1"],
        "missing": ["label=0", "a=7", "999"],
    }
    records = read("id,a,b,sex,label|999,7,7,m,1.0|2,999,4, F,2|3,5,6,?,0", own)
    assert records.features == ("b", "a", "sex")
    np.testing.assert_array_equal(records.x, [[7, NAN, 1], [NAN, 4, 0], [5, 6, NAN]])
    assert (labels(records), records.subjects.tolist()) == (["0", "1", None], ["999", "2", "3"])
    assert not records.warnings


def test_a_value_that_is_not_recoded_is_warned_of(read):
    assert "'label' also holds '0'" in reasons(
        read("x,label|1,0|2,1|3,2", {"recode": ["label:1=0", "label:2=1"]})
    )


def test_a_fraction_is_recoded_into_a_table_with_decimal_commas(read):
    records = read("x;dose;label|1,5;half;0|2,5;full;1", {"recode": ["dose:half=0.5", "dose:full=1"]})
    assert records.x.tolist() == [[1.5, 0.5], [2.5, 1]]


def test_a_table_that_vitalfed_wrote_is_mapped_too(read, tmp_path):
    (out := tmp_path / ".out").mkdir()
    write_visits(read("Alter,label|730.5,0|999,1"), out)
    own = SiteMap(
        rename=["Alter=age"], column_units=["age=days"], missing=["999"], recode=["label:0=1", "label:1=0"]
    )
    with through({None: own}):
        records = read_visits(out, TableOptions(units=["age=years"]))
    np.testing.assert_array_equal(records.x, [[2], [NAN]])
    assert (records.features, labels(records)) == (("age",), ["1", "0"])


def test_recordings_follow_the_dictionary_and_their_label_table_the_map(tmp_path):
    (tmp_path / "p1.txt").write_text("\n".join(str(800 + 7 * (i % 5)) for i in range(60)))
    (tmp_path / "labels.csv").write_text("subject,Befund\np1,krank\n")
    plain = read_hrv(tmp_path / "p1.txt", HrvOptions(window_seconds=30))
    with through({None: SiteMap(rename=["Befund=label"], recode=["label:krank=ill"])}):
        records = read_hrv(tmp_path, HrvOptions(window_seconds=30, units=["sdnn=s"], ranges=["rmssd=..1"]))
    sdnn, rmssd = map(records.features.index, ("sdnn", "rmssd"))
    assert records.x[0, sdnn] == pytest.approx(plain.x[0, sdnn] / 1000)
    assert np.isnan(records.x[0, rmssd])
    assert (labels(records), records.skipped) == (["ill"], ())


@pytest.mark.parametrize("features", [None, ["age"]])
def test_implausible_values_count_as_missing(read, features):
    records = read("age,label|0.1,0|110,1|111,0|,1|0,1", features=features, ranges=["age=0.1..110"])
    np.testing.assert_allclose(records.x[:, 0], [0.1, 110, NAN, NAN, NAN])
    assert "2 of 4 values of 'age' (0 to 111) lie outside the plausible 0.1 to 110" in reasons(records)


def test_a_misspelt_column_of_the_dictionary_is_warned_of(read):
    said = reasons(read("age,label|1,0|2,1", units=["aeg=years"], ranges=["ag=1..2"]))
    assert "'aeg', which the setting units" in said
    assert "'ag', which the setting ranges" in said


def test_tables_in_a_file_mean_the_same_as_assignments(tmp_path):
    (file := tmp_path / "a.toml").write_text(
        'units = {age = "years"}\nlevels.sex = [0, 1]\n[ranges]\nage = [18, 110]\nchol = [0.5, inf]\n'
    )
    typed = ["units=age=years", "levels=sex=0,sex=1", "ranges=age=18..110,chol=0.5..inf"]
    assert resolve(TableOptions, config=file) == resolve(TableOptions, assignments=typed)
    file.write_text('rename = {Alter = "age"}\nmissing = {chol = [0, -9]}\n[recode]\nsex = {M = 1, F = 0}\n')
    typed = ["rename=Alter=age", "missing=chol=0,chol=-9", "recode=sex:M=1,sex:F=0"]
    own = resolve(Policy, config=file)
    assert own == resolve(Policy, assignments=typed) == own.with_preset("strict").with_preset("open")


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        *(
            (TableOptions, {"ranges": [text]})
            for text in ("age", "age=5", "a=9..1", "a=..", "a=nan..1", "a=1...5")
        ),
        (TableOptions, {"units": ["years"]}),
        (TableOptions, {"units": ["age=years", "Age=days"]}),
        (TableOptions, {"rename": ["a=b"]}),
        (Policy, {"recode": ["sex=1"]}),
        (Policy, {"recode": ["sex:M=1", "sex:m=0"]}),
        (Policy, {"factors": ["a=0"]}),
        (Policy, {"factors": ["a=1e999"]}),
        (Policy, {"rename": ["code=age"], "person_column": "Code"}),
        (Policy, {"rename": ["hiv=age"], "columns": ["age"]}),
    ],
)
def test_what_cannot_be_meant_is_refused(kind, values):
    with pytest.raises(InputError):
        validate(kind, values)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.sampled_from([*SiteMap.model_fields]), st.lists(st.text("x:=1. -e", max_size=7), max_size=2))
def test_any_map_is_used_or_refused_in_words(tmp_path_factory, key, entries):
    (file := tmp_path_factory.getbasetemp() / "any.csv").write_text("x,e,label\n1,2,0\n3,4,1\n")
    try:
        with through({None: validate(SiteMap, {key: entries})}):
            assert len(read_visits(file, TableOptions())) == 2
    except InputError as error:
        assert key in str(error) or file.name in str(error)


@pytest.mark.parametrize(
    ("column", "rules"),
    [
        *((name, {}) for name in ("patient", "name", "dob", "study_id", "code")),
        ("who", {"person": "who"}),
        ("hiv", {"columns": ("age", "x", "label")}),
    ],
)
def test_a_map_makes_no_feature_of_the_person_or_of_a_barred_column(read, column, rules):
    rows = "|".join(f"{100 + i // 3 if column != 'hiv' else i % 2},{i % 7},{i % 2}" for i in range(36))
    with SiteRules(**rules, keep_person=True).applied(), pytest.raises(InputError, match="site's map"):
        read(f"{column},x,label|{rows}", {"rename": [f"{column}=age"]}, subject_column="none")


@pytest.mark.parametrize(
    ("text", "rules", "asked", "people"),
    [
        ("name|Ann Lee|ann  lee|Bo Ek|", {}, "auto", ["ann lee", "ann lee", "bo ek", ""]),
        ("name|Ann|Ann|Bo", {}, "none", ["ann", "ann", "bo"]),
        (
            "id,last name,first name|1,Lee,Ann|2,Lee,Bo|3,Lee,Ann",
            {},
            "auto",
            ["ann lee", "bo lee", "ann lee"],
        ),
        ("email|a@b.c|a@b.c|d@b.c", {}, "auto", ["a@b.c", "a@b.c", "d@b.c"]),
        ("name|Ann|Bo|Cy", {}, "auto", ["", "", ""]),
        ("name|Ann|Bo|Cy", {"by_name_only": True}, "auto", ["ann", "bo", "cy"]),
        ("patient,name|1,Ann|2,Ann|3,Bo", {}, "auto", ["1", "2", "3"]),
        ("name|Ann|Ann|Bo", {"person": "row"}, "auto", ["", "", ""]),
    ],
)
def test_at_a_site_repeated_names_are_people(read, text, rules, asked, people):
    header, *rows = text.split("|")
    text = "|".join([f"{header},x,label", *(f"{row},{i}.5,{i % 2}" for i, row in enumerate(rows))])
    with SiteRules(**rules, keep_person=True).applied():
        assert read(text, subject_column=asked).subjects.tolist() == people


def test_names_that_repeat_only_across_files_are_people(read, tmp_path):
    (tmp_path / "b.csv").write_text("name,x,label\nAnn,1.5,0\nBo,2.5,1\n")
    with SiteRules(keep_person=True).applied():
        assert read("name,x,label|Ann,3.5,0|Bo,4.5,1").subject_count() == 2


@pytest.mark.parametrize(
    ("column", "values", "warned"),
    [("mesaid", "12", True), ("name", "ab", True), ("mesaid", "11", False), ("valid", "01", False)],
)
def test_two_people_in_one_file_of_activity_are_warned_of(tmp_path, column, values, warned):
    rows = [f"{values[m // 30]},2024-01-01 10:{m:02d}:00,{m + 1}\n" for m in range(60)]
    (file := tmp_path / "a.csv").write_text("".join([f"{column},timestamp,activity\n", *rows]))
    records = read_activity(file, ActivityOptions(min_day_minutes=1))
    assert ("several people" in reasons(records)) == warned


def test_a_code_that_a_range_removes_draws_one_warning(read):
    text = "|".join(["age,label", *(f"{40 + i},{i % 2}" for i in range(30)), "999,0"])
    assert "may stand for no value" in reasons(read(text))
    assert ["count as missing" in own.reason for own in read(text, ranges=["age=..110"]).warnings] == [True]
