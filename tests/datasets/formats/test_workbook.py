import datetime as dt
import zipfile

import pytest
import xlsxwriter

from vitalfed.common.errors import InputError
from vitalfed.datasets.formats.text import lines
from vitalfed.datasets.formats.text.options import TextOptions
from vitalfed.datasets.formats.text.table import read_table

ROWS = [["Subject ID", "rr", "score"], ["007", 0.5, -1.25], ["008", 0.75, 2], ["009", 1.5, 3]]


def workbook(path, *, edit=None, **sheets):
    with xlsxwriter.Workbook(path) as book:
        for name, rows in (sheets or {"data": ROWS}).items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
        if edit:
            edit(book, sheet)
    return path


def assert_is_the_table(table, ids=("007", "008", "009")):
    assert table.text(table.find("subject_id")) == list(ids)
    assert table.numbers([table.find("rr"), table.find("score")]).tolist() == [row[1:] for row in ROWS[1:]]


@pytest.mark.parametrize(
    "sheets",
    [
        {"data": ROWS},
        {"data": [["Ward 3"], [], *ROWS[:2], [], *ROWS[2:]]},
        {"data": [[None, *row] for row in ROWS]},
        {"read me": [["Exported in May"], ["Ask the ward"]], "data": ROWS, "empty": []},
    ],
)
def test_a_workbook_gives_the_table_of_the_csv(tmp_path, sheets):
    assert_is_the_table(read_table(workbook(tmp_path / "t.xlsx", **sheets)))


def test_a_number_shown_with_leading_zeros_keeps_them(tmp_path):
    def pad(book, sheet):
        sheet.write_column(1, 0, [7, 8, 9], book.add_format({"num_format": "000"}))

    assert_is_the_table(read_table(workbook(tmp_path / "t.xlsx", edit=pad)))


def test_a_cell_merged_downwards_stands_in_each_row(tmp_path):
    path = workbook(tmp_path / "t.xlsx", edit=lambda book, sheet: sheet.merge_range("A2:A3", "007"))
    assert_is_the_table(read_table(path), ids=("007", "007", "009"))


def test_dates_are_read_whatever_their_display(tmp_path):
    def dates(book, sheet):
        sheet.write(0, 3, "when")
        sheet.write_column(1, 3, [dt.date(2024, 2, 1)] * 3, book.add_format({"num_format": "m/d/yy"}))

    assert read_table(workbook(tmp_path / "t.xlsx", edit=dates)).text(3) == ["2024-02-01"] * 3


def test_a_formula_counts_only_once_it_has_a_value(tmp_path):
    path = tmp_path / "t.xlsx"
    assert_is_the_table(read_table(workbook(path, edit=lambda _, s: s.write_formula("C3", "=1+1", None, 2))))
    with pytest.raises(InputError, match="formula in C3"):
        read_table(workbook(path, edit=lambda _, sheet: sheet.write_formula("C3", "=1+1", None, "")))


@pytest.mark.parametrize("sheet", ["June", "june", "2"])
def test_two_tables_need_the_setting_sheet(tmp_path, sheet):
    path = workbook(tmp_path / "t.xlsx", May=[["a", "b"], [1, 2]], June=ROWS)
    with pytest.raises(InputError, match=r"t\.xlsx: the sheets 'May', 'June'.*setting sheet"):
        read_table(path)
    assert_is_the_table(read_table(path, options=TextOptions(sheet=sheet)))


def test_a_damaged_or_huge_workbook_is_refused(tmp_path, monkeypatch):
    path = workbook(tmp_path / "t.xlsx")
    (tmp_path / "cut.xlsx").write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match=r"cut\.xlsx: a damaged"):
        read_table(tmp_path / "cut.xlsx")
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/media/large.bin", bytes(2**21))
    monkeypatch.setattr(lines, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks to more than 1 MB"):
        read_table(path)
