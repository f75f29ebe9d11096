import gzip
import time
import zipfile

import openpyxl
import pytest

from vitalfed.common.errors import InputError
from vitalfed.datasets.formats import limits
from vitalfed.datasets.formats.text.table import read_table


def refused(path, message):
    start = time.process_time()
    with pytest.raises(InputError, match=message):
        read_table(path)
    assert time.process_time() - start < 2


@pytest.mark.parametrize("pack", [bytes, lambda data: gzip.compress(data, 1)])
@pytest.mark.parametrize(
    ("cell", "times", "rows", "message"),
    [
        (b"1,", 2_000_000, 3, "columns"),
        (b"1 ", 50_001, 2, "50,000 columns"),
        (b"1;", 1_000_001, 1, "1,000,000 columns"),
        (b"x", 2**24 + 1, 1, "more than 16 MB"),
    ],
)
def test_too_wide_a_file_is_refused_at_once(tmp_path, pack, cell, times, rows, message):
    (path := tmp_path / "t.csv").write_bytes(pack(b"title\n" + (cell * times + b"\n") * rows))
    refused(path, message)


@pytest.mark.parametrize(("width", "rows"), [(limits.MAX_COLUMNS, 2), (120_000, 1)])
def test_a_wide_table_and_a_day_of_beats_on_one_line_are_read(tmp_path, width, rows):
    (path := tmp_path / "t.csv").write_text((",".join(["812"] * width) + "\n") * rows)
    table = read_table(path)
    assert (len(table), table.width) == (rows, width)


@pytest.mark.parametrize("end", ["\n", "\r"])
def test_a_line_is_measured_not_the_file(tmp_path, monkeypatch, end):
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 2**20)
    (path := tmp_path / "t.csv").write_text(f"note,x{end}" + f"{'a' * 900_000},1{end}" * 4, newline="")
    assert len(read_table(path)) == 4


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (b'<c t="str"><v>%s</v></c>' % (b"x" * 2**25), "16 MB"),
        (b"<c><v>1</v></c>" * 50_001, "50,000 columns"),
    ],
    ids=["long", "wide"],
)
def test_a_workbook_has_the_same_limits(tmp_path, cells, message):
    book = openpyxl.Workbook()
    book.active.append([1, 2])
    book.save(tmp_path / "small.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "small.xlsx") as small,
        zipfile.ZipFile(tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as large,
    ):
        for name in small.namelist():
            large.writestr(name, small.read(name).replace(b"</row>", b"</row><row>" + cells + b"</row>"))
    refused(tmp_path / "t.xlsx", message)
