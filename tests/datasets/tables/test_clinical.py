"""Tables as clinics export them: people, missing codes, limits, units, REDCap and the ill class."""

import csv
from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vitalfed.common.errors import InputError, RunError
from vitalfed.datasets.columns.classes import order_classes
from vitalfed.datasets.columns.missing import suspect_codes, suspect_labels
from vitalfed.datasets.columns.sheets import as_listing
from vitalfed.datasets.columns.site_rules import SiteRules
from vitalfed.datasets.formats.text.table import read_table
from vitalfed.datasets.records import Records
from vitalfed.datasets.sound.reader import read_keyed
from vitalfed.datasets.tables.doubts import far_off, look_repeated
from vitalfed.datasets.tables.events import join_events
from vitalfed.datasets.tables.reader import TableOptions, read_visits, write_visits
from vitalfed.protocol.general import Description
from vitalfed.protocol.run_settings import Job
from vitalfed.recipes.tabular import Tabular
from vitalfed.server.agreement import agree

NAN = np.nan


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def read(tmp_path):
    """Write tables, each a text whose rows end in `|` or a dict of columns, and read their folder."""

    def read(*tables, features=None, rules=None, **options):
        for name, table in zip("abcd", tables, strict=False):
            with (tmp_path / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
                if isinstance(table, str):
                    file.write(table.replace("|", "\n"))
                else:
                    csv.writer(file).writerows([table, *zip(*table.values(), strict=True)])
        with rules.applied() if rules else nullcontext():
            return read_visits(tmp_path, TableOptions(**options), features=features)

    return read


def warnings(records):
    return " ".join(doubt.reason for doubt in records.warnings)


def labels(records):
    return [records.classes[y] if y >= 0 else None for y in records.y]


def visits(rng, people=40, each=5, columns=4, noise=0.2):
    who = np.repeat(np.arange(people), each)
    x = rng.normal(size=(people, columns))[who] + noise * rng.normal(size=(len(who), columns))
    table = {f"m{c}": x[:, c].round(3) for c in range(columns)}
    return who, table | {"outcome": rng.integers(2, size=people)[who]}


def reordered(table, order):
    return {name: np.array(cells)[order] for name, cells in table.items()}


@pytest.mark.parametrize(
    "pair",
    [
        *("survived/died", "sinus/af", "sr/afib", "euthymic/depressed", "cn/ad", "remission/relapse"),
        *("relaxed/anxious", "nein/ja", "discharged/deceased", "unaffected/affected", "x/dead", "td/asd"),
    ],
)
def test_the_ill_word_is_second(pair):
    assert order_classes(sorted(pair.split("/"))) == tuple(pair.split("/"))


def test_ill_class_sets_the_order_also_after_a_split(read, tmp_path):
    records = read("x,label|1,Red|2,blue", ill_class="BLUE")
    assert (records.classes, records.y.tolist()) == (("red", "blue"), [0, 1])
    with pytest.raises(InputError, match="ill_class=green"):
        read(ill_class="green")
    write_visits(records, tmp_path)
    again = read_visits(tmp_path / "visits.csv", TableOptions(ill_class="blue"))
    assert (again.classes, again.y.tolist()) == (("red", "blue"), [0, 1])


def test_a_label_named_for_good_news_is_doubted(read):
    assert "ill_class=0" in warnings(read("x,survived|1,1|2,0", label_column="survived"))
    assert not read(label_column="survived", ill_class="0").warnings


def test_ill_class_holds_where_each_site_has_one_class():
    sites = {
        name: Description.model_construct(
            classes=(name,), features=("x",), width=1, train=9, validation=0, test=0, unlabelled=0, subjects=0
        )
        for name in ("red", "blue")
    }
    assert agree(sites)["classes"] == ("blue", "red")
    assert agree(sites, "Blue")["classes"] == ("red", "blue")
    with pytest.raises(RunError, match="ill_class=green"):
        agree(sites, "green")


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(
    ("name", "code"),
    [
        *((name, "{}") for name in ("study_id", "pat_id", "caseid", "participant_code", "Record No", "who")),
        *(("deviceId", "ab{}"), ("Kennung", "K-{}"), ("tag", "10{}")),
    ],
)
def test_a_repeating_code_is_the_person(read, rng, name, code, shuffled):
    who, table = visits(rng)
    order = rng.permutation(len(who)) if shuffled else slice(None)
    people = [code.format(100 + own) for own in who]
    records = read(reordered(table | {name: people}, order))
    assert records.subjects.tolist() == np.array(people)[order].tolist()
    assert (records.features, records.warnings) == (("m0", "m1", "m2", "m3"), ())


def test_an_id_of_rows_joins_tables_and_yields_to_the_person(read, rng, tmp_path):
    who, table = visits(rng)
    outcome, ids = table.pop("outcome"), np.arange(len(who))
    records = read({"id": ids, "pat_id": who} | table, {"id": ids[::-1], "outcome": outcome[::-1]})
    assert (records.subject_count(), records.y.tolist()) == (40, outcome.tolist())
    assert read_keyed(tmp_path, TableOptions()).ids.tolist() == list(map(str, ids))


def test_a_label_table_of_files_gains_the_person(tmp_path):
    rows = [f"r{i}.wav,K{i // 3},{i // 3 % 2}" for i in range(30)]
    (tmp_path / "l.csv").write_text("\n".join(["file,kennung,label", *rows]))
    assert as_listing(read_table(tmp_path / "l.csv")).subjects()[2:4] == ["K0", "K1"]


def test_a_running_number_is_no_feature_unless_named(read, rng):
    _, table = visits(rng, 60, 1)
    records = read({"lfd": 1001 + np.arange(60)} | table)
    assert ("lfd" in records.features, records.subject_count()) == (False, 60)
    assert read(columns=("lfd", "m0")).features == ("lfd", "m0")
    assert read(features=("lfd", "m0")).x[0, 0] == 1001


@pytest.mark.parametrize("seed", range(8))
def test_measurements_are_not_people(read, seed):
    rng = np.random.default_rng(seed)
    years = np.sort(rng.integers(30, 70, 300))
    table = {
        "a": years,
        "b": 2 * years + rng.normal(size=300).round(1),
        "c": rng.integers(1, 25, 300),
        "d": rng.integers(1000, 9000, 300),
        "study_id": np.repeat([1, 2, 3], 100),
        "site": [f"S{i // 20}" for i in range(300)],
        "outcome": (years > 50).astype(int),
    }
    records = read(table)
    assert (records.features, records.subject_count(), records.warnings) == (tuple("abcd"), 0, ())


def test_a_site_keeps_its_guessed_person_and_guesses_none_under_privacy(read, rng):
    who, table = visits(rng)
    assert read(
        {"who": who} | table, rules=SiteRules(keep_person=True), subject_column="none"
    ).subject_count()
    with pytest.raises(InputError, match="'who' names the person"):
        read(rules=SiteRules(keep_person=True), categories=("who",))
    assert not read(rules=SiteRules(keep_person=True, by_name_only=True)).subject_count()


@pytest.mark.parametrize("shuffled", [False, True])
def test_repeated_rows_of_unknown_people_may_leak(read, rng, shuffled):
    _, table = visits(rng, columns=8)
    assert "may leak" in warnings(read(reordered(table, rng.permutation(200) if shuffled else slice(None))))


@pytest.mark.parametrize("columns", [2, 3, 6, 40])
def test_independent_rows_do_not_look_repeated(rng, columns):
    for n in (40, 120, 900):
        y = np.sort(rng.integers(2, size=n))
        x = rng.normal(size=(n, 1)) * rng.choice([0, 5]) + rng.normal(size=(n, columns)) + 4 * y[:, None]
        for own in (x, (3 * x).round(), x[np.argsort(x[:, 0])]):
            assert not look_repeated(Records.of(own, y, classes="ab"))


@pytest.mark.parametrize(
    ("name", "low", "high", "code", "is_code"),
    [
        *(("x", 20, 80, code, True) for code in (999, -9, -1, -99, 9999, 888)),
        *(("x", 0, 2, 9, True), ("x", 1, 6, 99, True), ("x", 18, 66, 99, True), ("x", 50, 1500, 999, True)),
        *(("chol", 100, 500, 0, True), ("x", 150, 300, 0, True), ("x", -30, 30, -999, True)),
        *(("x", 88, 101, 99, False), ("x", 40, 97, 99, False), ("x", 0, 9, 9, False), ("x", 0, 2, -1, False)),
        *(("steps", 1, 9000, 0, False), ("x", 1, 5, 0, False), ("x", -20, 20, -9, False)),
        ("weight_loss", 3, 12, 0, False),
    ],
)
def test_a_missing_code_stands_apart(rng, name, low, high, code, is_code):
    values = np.append(rng.integers(low, high, 200), [code] * 20).astype(float)
    assert suspect_codes(name, values) == ({code: 20} if is_code else {})


def test_label_codes():
    assert suspect_labels(("-9", "0", "1", "9")) == ["-9", "9"]
    assert not suspect_labels(("-1", "1")) + suspect_labels(("-1", "0", "1")) + suspect_labels("0123456789")


def test_the_setting_that_a_warning_gives_settles_it(read, rng):
    table = {"a": [999] * 5 + [*rng.integers(20, 80, 45)], "b": [-9, 0] * 25, "label": [0, 1] * 24 + [9, 9]}
    table["b"] = [-9] * 3 + [*rng.integers(0, 3, 47)]
    text = warnings(read(table))
    assert "--set missing=999,-9." in text and "--set missing=label=9." in text
    records = read(missing=("999", "-9.0", "label=9"))
    assert np.isnan(records.x).sum(axis=0).tolist() == [5, 3]
    assert (records.classes, records.warnings) == (("0", "1"), ())


def test_missing_takes_words_columns_and_categories(read):
    records = read("a,b,c|0,0,f|ND,1,ND|ND,2,m", missing=("nd", "A=0"), categories=("c",))
    np.testing.assert_array_equal(records.x, [[NAN, 0, 1, 0], [NAN, 1, NAN, NAN], [NAN, 2, 0, 1]])
    assert "no column 'z'" in warnings(read(missing=("z=0",)))


def test_limits_and_percentages_are_numbers_and_bands_are_not(read):
    records = read("a;b;c;d|<0,5;55%;<40;<50|> 90;60,5 %;40-60;>=50|\u22642;<20%;>60;<50|1,5;7;<40;>=50")
    assert records.features == ("a", "b")
    assert records.x.tolist() == [[0.5, 55], [90, 60.5], [2, 20], [1.5, 7]]
    assert "fractions" in warnings(read("a,b|55%,1|0.6,2|0.4,3"))


def test_text_with_few_values_is_one_setting_away(read):
    table = "x,sex,smokes now,city|1,f,yes,A|2,m,no,B|3,f,no,C|4,m,no,D"
    assert "--set 'categories=sex,smokes now'" in warnings(read(table))
    assert not read(categories=("sex",), exclude=("smokes now",)).warnings


@pytest.mark.parametrize(
    ("first", "second", "value", "converted"),
    [
        ("RMSSD (ms)", "rmssd_s", 0.04, 40),
        ("height_cm", "height_m", 1.8, 180),
        ("weight_kg", "Weight [lb]", 220.462, 100),
        ("glucose (mg/dL)", "glucose (mmol/L)", 5.55, 100),
        ("creatinine (\u00b5mol/L)", "creatinine (mg/dL)", 1, 88.4),
        ("temp (\u00b0C)", "temp_f", 98.6, 37),
    ],
)
def test_stated_units_are_converted(read, first, second, value, converted):
    other = f"{second},label|{value},b|999,b"
    for records in (
        read(other, features=(first,), missing=("999",)),
        read(other, columns=(first,), missing=(f"{second}=999",)),
        read(f"{first},label|1,a", other, missing=("999",)),
    ):
        assert (records.features, records.warnings) == ((first,), ())
        np.testing.assert_allclose(records.x[-2:, 0], [converted, NAN], rtol=1e-3)


def test_a_row_of_units_is_used(read):
    records = read("id,rr,w,label|,ms,kg,|a,800,70,0|b,900,71,1", "id,rr,w,label|,s,kg,|c,0.7,60,0|d,1,61,1")
    assert records.x[:, 0].tolist() == [800, 900, 700, 1000]


def test_a_unit_on_one_side_is_doubted_and_another_quantity_is_refused(read):
    assert "only one of them states a unit" in warnings(read("rr,b|800,1", features=("rr_ms",)))
    with pytest.raises(InputError, match="lacks the columns"):
        read("rr (mV),b|800,1", features=("rr_ms",))


@pytest.mark.parametrize(("factor", "one_class", "odd"), [(1e-3, 1, 1), (2.54, 0, 1), (1.2, 0, 0), (9, 1, 0)])
def test_a_file_far_off_the_others_is_named(rng, factor, one_class, odd):
    y = np.zeros(50) if one_class else np.arange(50) % 2
    parts = [
        Records.of(scale * rng.normal(170, 10, (50, 1)), y, classes="ab", source=name, features=["x"])
        for name, scale in (("a", factor), ("b", 1), ("c", 1))
    ]
    assert [doubt.path for doubt in far_off(Records.join(parts))] == ["a"] * odd


REDCAP = (
    "nr,redcap_event_name,age,hr,base_complete,outcome|"
    "7,enrol_arm_1,50,,2,|7,v1_arm_1,,61,,|7,v2_arm_1,,62,,|7,end_arm_1,,,,1|"
    "8,enrol_arm_1,60,70,1,|8,end_arm_1,,,,0|9,enrol_arm_1,70,80,0,"
)


def test_redcap_events_complete_each_other(read):
    records = read(REDCAP)
    assert (records.features, records.subjects.tolist()) == (("age", "hr"), ["7", "7", "8", "9"])
    assert (records.x.tolist(), labels(records)) == ([[50, 61], [50, 62], [60, 70], [70, 80]], [*"110", None])
    assert read(events="person").x.tolist() == [[50, 61], [60, 70], [70, 80]]
    with pytest.raises(InputError, match="labelled rows have no measurements"):
        read(events="rows")


def test_complete_is_a_feature_outside_redcap(read):
    assert read("x,course_complete,label|1,0,a|2,1,b").features == ("x", "course_complete")


@given(
    st.lists(st.tuples(st.sampled_from("ab"), *[st.sampled_from([NAN, 1, 2])] * 2), min_size=1, max_size=8)
)
def test_joining_events_loses_no_value_and_mixes_no_people(rows):
    people, x = np.array([row[0] for row in rows]), np.array([row[1:] for row in rows], float)
    joined, _, keep = join_events(x, np.full(len(x), ""), people.tolist(), whole=False)
    for person in set(people):
        for before, after in zip(x[people == person].T, joined[keep & (people == person)].T, strict=True):
            assert set(before[before > 0]) == set(after[after > 0])


def test_a_job_of_the_first_release_reads_as_it_did(read, tmp_path):
    read("study_id,redcap_event_name,x,a_complete,label|1,a,<5,2,died|1,b,6,2,|2,a,7,2,survived|2,b,,,")
    recipe = Tabular()
    new, old = (
        recipe.read(tmp_path, recipe.with_reading(recipe.job_values(job), []))
        for job in (recipe.job(recipe.settings()), Job(recipe="tabular", settings={}))
    )
    assert (new.classes, new.subject_count(), new.x.tolist()) == (("survived", "died"), 2, [[5], [6], [7]])
    assert (old.classes, old.subject_count()) == (("died", "survived"), 0)
    np.testing.assert_array_equal(old.x, [[NAN, 2], [6, 2], [7, 2], [NAN, NAN]])


@pytest.mark.parametrize("options", [{"recognise": "basic"}, {"subject_column": "none"}])
def test_no_setting_makes_a_sites_person_a_feature(read, rng, options):
    who, table = visits(rng)
    bound = read({"who": who} | table, rules=(rules := SiteRules(keep_person=True)), **options)
    assert (bound.subject_count(), rules.overruled) == (40, True)
    assert bound.features == read(rules=SiteRules(), **options).features == ("m0", "m1", "m2", "m3")


def test_a_keyed_table_of_one_class_knows_which_it_is(read, tmp_path):
    read("id,x,label|1,1,survived|2,2,survived")
    assert read_keyed(tmp_path, TableOptions()).y.tolist() == [0, 0]
    assert read_keyed(tmp_path, TableOptions(ill_class="survived")).y.tolist() == [1, 1]


def test_a_row_of_totals_hides_neither_people_nor_codes(read):
    rows = [f"K{i // 3},{999 if i % 9 == 0 else 30 + i},{i // 3 % 2}" for i in range(36)]
    records = read("|".join(["kennung,x,label", *rows, "Total,5530,18"]))
    assert (len(records), records.subject_count()) == (36, 12)
    assert "missing=999" in warnings(records)
