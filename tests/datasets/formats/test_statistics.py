import datetime as dt
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from vitalfed.common.errors import InputError
from vitalfed.datasets.formats import statistics
from vitalfed.datasets.formats.text.table import read_table
from vitalfed.datasets.tables.reader import TableOptions, read_visits

FRAME = pd.DataFrame(
    {
        "subject": ["007", "#8", 'a"b', "d"],
        "weight": [70.25, 999, np.nan, 81],
        "pain": [0.0, 4, 10, 88],
        "label": [1.0, 2, 2, 9],
    }
)
LABELS = {"label": {1: "Control", 2: "Case", 9: "Unknown"}, "pain": {0: "None", 10: "Worst", 88: "Refused"}}


def write(path):
    given = {"variable_value_labels": LABELS, "column_labels": {"weight": "Body weight (kg)"}}
    if path.suffix == ".dta":
        frame = FRAME.assign(weight=pd.Series([70.25, "a", np.nan, 81.0], dtype=object))
        pyreadstat.write_dta(frame, path, missing_user_values={"weight": ["a"]}, **given)
    else:
        ranges = {"weight": [{"lo": 900, "hi": 999}]}
        pyreadstat.write_sav(FRAME, path, missing_ranges=ranges, compress=path.suffix == ".zsav", **given)
    return path


@pytest.mark.parametrize("name", ["t.sav", "t.zsav", "t.dta"])
def test_value_labels_and_missing_codes_are_the_file_s_own(tmp_path, name):
    assert read_table(write(tmp_path / name)).name_with_unit(1) == "weight (kg)"
    records = read_visits(tmp_path, TableOptions())
    assert records.subjects.tolist() == FRAME.subject.tolist()
    assert (records.classes, records.y.tolist()) == (("control", "case"), [0, 1, 1, -1])
    np.testing.assert_array_equal(records.x.T, [[70.25, np.nan, np.nan, 81], [0, 4, 10, np.nan]])


@pytest.mark.parametrize(
    ("name", "writer"), [("t.xpt", pyreadstat.write_xport), ("t.por", pyreadstat.write_por)]
)
def test_transport_files_and_dates(tmp_path, name, writer):
    writer(pd.DataFrame({"day": [dt.date(2024, 2, 1)] * 2, "x": [1.5, np.nan]}), tmp_path / name)
    table = read_table(tmp_path / name)
    assert [table.row(0), table.row(1)] == [["2024-02-01", "1.5"], ["2024-02-01", ""]]


def test_a_file_beside_its_export_is_not_read_twice(tmp_path):
    write(tmp_path / "t.sav")
    FRAME.assign(subject=list("abcd")).to_csv(tmp_path / "t.csv", index=False)
    records = read_visits(tmp_path, TableOptions())
    assert len(records) == 4
    assert any("copy of t.csv" in item.reason for item in records.skipped)


def test_a_damaged_file_and_a_missing_extra_are_explained(tmp_path, monkeypatch):
    path = write(tmp_path / "t.sav")
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match=r"t\.sav: cannot be read as SPSS"):
        read_table(path)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"pip install '\.\[statistics\]'"):
        read_table(path)


def test_a_crash_of_the_library_is_only_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(statistics, "_CALL", "import os; os._exit(139)")
    with pytest.raises(InputError, match="it is damaged"):
        read_table(write(tmp_path / "t.sav"))
