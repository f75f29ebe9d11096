from datetime import datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from vitalfed.common.errors import InputError
from vitalfed.datasets.activity.reader import ActivityOptions, read_activity

MINUTES = np.arange(2160) * 7 % 101 * 4
NOON = datetime(2024, 3, 1, 12)
BLOCK = """------------ Data File Created By ActiGraph GT3X+ ActiLife v6.13.4 Firmware v3.2.1 date format \
M/d/yyyy Filter Normal -----------
Serial Number: NEO1D31110001
Start Time 12:00:00
Start Date 3/1/2024
Epoch Period (hh:mm:ss) {epoch}
Download Time 09:15:02
Download Date 3/4/2024
Current Memory Address: 0
Current Battery Voltage: 4.07     Mode = 13
--------------------------------------------------
"""


def assert_starts_at_noon(path, text, minutes=MINUTES):
    path.write_text(text, newline="\r\n")
    days = read_activity(path, ActivityOptions())
    assert_array_equal(days.x.ravel(), np.r_[[np.nan] * 720, minutes])
    assert set(days.subjects) == {"p"}


def stamped(minute, count):
    time = NOON + timedelta(minutes=minute)
    return f"{time.month}/{time.day}/{time.year},{time:%H:%M:%S},{count},5,6,1"


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", lambda minute, count: f"{count},5,6,1"),
        ("", lambda minute, count: f"{count}"),
        ("Axis1,Axis2,Axis3,Steps\n", lambda minute, count: f"{count},5,6,1"),
        ("Date, Time, Axis1,Axis2,Axis3,Steps\n", stamped),
        ("", stamped),
    ],
)
def test_actigraph_with_and_without_names_and_stamps(tmp_path, header, row):
    rows = "\n".join(row(minute, count) for minute, count in enumerate(MINUTES))
    assert_starts_at_noon(tmp_path / "p.csv", BLOCK.format(epoch="00:01:00") + header + rows)


def test_actigraph_epochs_are_summed_after_a_spreadsheet_padded_the_block(tmp_path):
    rows = "".join(f"{count // 4},0,0\n" * 4 for count in MINUTES)
    assert_starts_at_noon(tmp_path / "p.csv", BLOCK.format(epoch="00:00:15").replace("\n", ",,\n") + rows)


def test_no_break_spaces_in_the_block(tmp_path):
    block = BLOCK.format(epoch="00:01:00").replace(" ", "\xa0")
    assert_starts_at_noon(tmp_path / "p.csv", block + "\n".join(f"{count},5,6" for count in MINUTES))


def test_a_broken_row_does_not_shift_the_later_ones(tmp_path):
    rows = [f"{count},5,6,1" for count in MINUTES]
    rows[100] = "3,5"
    expected = np.where(np.arange(len(MINUTES)) == 100, np.nan, MINUTES)
    assert_starts_at_noon(tmp_path / "p.csv", BLOCK.format(epoch="00:01:00") + "\n".join(rows), expected)


@pytest.mark.parametrize(("code", "parts", "tail"), [(" 4 ", 1, ""), ("2", 2, " , 0.52"), ("1", 4, " M")])
def test_actiwatch(tmp_path, code, parts, tail):
    counts = "".join(f"{count // parts}{tail}\n" * parts for count in MINUTES)
    assert_starts_at_noon(tmp_path / "p.AWD", f"Ward 3\n01-Mar-2024\n12:00\n{code}\n41\nV636337\nF\n{counts}")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("p.csv", BLOCK.format(epoch="00:00:00") + "0.1,0.2,0.9\n", "raw acceleration"),
        ("p.csv", BLOCK.format(epoch="") + "1,2,3\n", "lacks its Start Time"),
        ("p.awd", "a\n01-Mar-2024\n12:00\n7\n41\nV6\nF\n1\n", "line 4: '7' is none of AWD's epoch codes"),
        ("p.awd", "1\n2\n3\n", "not an AWD file"),
    ],
)
def test_what_cannot_be_read_is_explained(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read_activity(tmp_path / name, ActivityOptions())
