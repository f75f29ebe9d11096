import pytest
from hypothesis import given
from hypothesis import strategies as st

from vitalfed.datasets.formats.text.lines import TextFile
from vitalfed.datasets.formats.text.table import parse_table

VISITS = "P01,61,70.5,no\nP02,48,82,yes\nP03,55,64,no"
SIGNAL = "0.0,812\n0.8,790\n1.6,805"


def parse(text):
    return parse_table(
        TextFile("t.csv", text.split("\n")), names=("subject", "patient", "id", "label", "file")
    )


@pytest.mark.parametrize(
    ("second", "units"),
    [
        (",years,kg,", ("", "years", "kg", "")),
        ("-,[a],(kg),-", ("", "a", "kg", "")),
        ("text,,kg/m\u00b2,yes/no", ("text", "", "kg/m\u00b2", "yes/no")),
        ("Record ID,Age at entry,Body weight (kg),Diagnosis made?", ()),
        ("Participant,How old are you?,What do you weigh?,Ill", ()),
        ('ID,Q1,Q2,Q3\n"{""ImportId"":""_recordId""}","{""ImportId"":""QID1""}",{},{}', ()),
        ("Record ID,Age at entry,Body weight,Diagnosis\n,years,kg,", ("", "years", "kg", "")),
    ],
)
def test_a_second_header_is_no_record_and_changes_no_name(second, units):
    table = parse(f"id,age,wt,label\n{second}\n{VISITS}")
    assert (table.header, table.units) == (("id", "age", "wt", "label"), units)
    assert table.text(0) == ["P01", "P02", "P03"]
    assert [line for line, _ in table.left_out] == list(range(2, 3 + second.count("\n")))


@pytest.mark.parametrize(
    "first",
    ["P00,refused,n.d.,no", "ann,pending,pending,maybe", "ann,,,maybe", "ann,<18,>200,maybe", "P00,old,m,x"],
)
def test_a_first_record_without_numbers_stays_a_record(first):
    table = parse(f"id,age,wt,label\n{first}\n{VISITS}")
    assert (table.header, len(table)) == (("id", "age", "wt", "label"), 4)


def test_units_are_at_hand_and_tell_equal_names_apart():
    table = parse(f"time,rr\ns,ms\n{SIGNAL}")
    assert [table.name_with_unit(column) for column in (0, 1)] == ["time (s)", "rr (ms)"]
    assert parse("rr\nms\n800\n810").name_with_unit(0) == "rr (ms)"
    assert parse(f"glucose,glucose\nmmol/L,mg/dL\n{SIGNAL}").header == ("glucose (mmol/L)", "glucose (mg/dL)")


NOTES = ["Patient,Smith", "Name:,Jo Smith", "DOB,1970-01-31", "Age,54", "Smith,Jo", "Device,H10", "Ward 3,"]


@given(
    notes=st.lists(st.sampled_from(NOTES), min_size=1, max_size=30),
    header=st.sampled_from(["time,rr", "Time (s),RR interval (ms)", "time,rr\ns,ms"]),
)
def test_a_preamble_as_wide_as_the_table_names_no_column(notes, header):
    table = parse("\n".join([*notes, header, SIGNAL]))
    assert table.header == tuple(header.split("\n")[0].split(","))
    assert table.numbers([1]).ravel().tolist() == [812, 790, 805]


@pytest.mark.parametrize("notes", ["Name:,Jo Smith", "Name,Jo Smith\nDOB,1970-01-31", "Sample rate,256"])
def test_a_preamble_above_no_header_names_no_column(notes):
    table = parse(f"{notes}\n{SIGNAL}")
    assert (table.header, len(table)) == (None, 3)


@pytest.mark.parametrize(
    "notes", ["Patient,Smith,Ward,West", "Exported by,Dr Smith,on,2024-01-31", ",Before,,After"]
)
def test_a_note_above_a_table_of_visits(notes):
    table = parse(f"{notes}\nid,age,wt,label\n{VISITS}")
    assert (table.header, len(table)) == (("id", "age", "wt", "label"), 3)


def test_a_note_above_a_table_of_words():
    assert parse("Clinic,St Mary\nfile,label\na.wav,normal\nb.wav,normal").header == ("file", "label")


@pytest.mark.parametrize("header", ["Patient ID:,Score", "Age:,hr", "Name:,Pulse:", "time (hh:mm),rr"])
def test_a_name_may_hold_a_colon(header):
    assert parse(f"{header}\n{SIGNAL}").header == tuple(header.split(","))
