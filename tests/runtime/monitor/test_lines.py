import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vitalfed.common.errors import InputError
from vitalfed.runtime.monitor.lines import LineReader

NAN = np.nan


def read(*chunks, **options):
    reader = LineReader("board", **options)
    return np.concatenate([*map(reader.read, chunks), reader.end()])


@pytest.mark.parametrize(
    ("text", "options", "samples"),
    [
        (b"1\r\n-2.5\r\n3e-3", {}, [1, -2.5, 0.003]),
        (b"\xef\xbb\xbf1\r2\r", {}, [1, 2]),
        (b"!\n1\n!\n\xff\x00\nnan\ninf\n1e300\nreset\n2\n", {}, [NAN, 1, *[NAN] * 6, 2]),
        (b"AD8232 ready\n# 250 Hz\n\n1,\n2;\n", {}, [1, 2]),
        (b"1\n" + b"0" * 5000 + b"\n2\n", {}, [1, NAN, 2]),
        (b"0,5,1\n4\n8,7,1\n", {"column": "2"}, [5, NAN, 7]),
        (b"0   5\n4  6\n", {"column": "2"}, [5, 6]),
        (b'"Time","ECG"\n0,5\n4,\n8,7\n', {"column": "ecg"}, [5, NAN, 7]),
        (b"t;ecg\n0,0;0,5\n0,1;-1,5\n", {"column": "ecg"}, [0.5, -1.5]),
        (b"0,5\n-1,5\n2\n", {"decimal_comma": True}, [0.5, -1.5, 2]),
        (b"lo:0,ecg:5\nlo: 0 ecg: 6\n", {"column": "ECG"}, [5, 6]),
        (b"ECG: 5\nECG: 6\n", {}, [5, 6]),
    ],
)
def test_what_boards_and_loggers_print(text, options, samples):
    np.testing.assert_array_equal(read(text, **options), samples)


@pytest.mark.parametrize("column", [None, "3", "ecg"])
@pytest.mark.parametrize("line", [b"4,512\n", b"t:4,raw:512\n"])
def test_a_column_is_never_guessed(column, line):
    with pytest.raises(InputError, match=r"board: .*--column"):
        read(b"12\n" + line * 200, column=column)


@given(st.lists(st.integers(-9999, 9999) | st.sampled_from(["!", "?" * 1500, "1-2"])), st.integers(1, 2000))
def test_each_line_is_one_sample_however_the_bytes_come(lines, size):
    text = "".join(f"{line}\r\n" for line in lines).encode()
    chunks = (text[start : start + size] for start in range(0, len(text), size))
    np.testing.assert_array_equal(read(*chunks), [NAN if isinstance(own, str) else own for own in lines])


def test_names_in_single_quotes_as_physionet_exports_them():
    assert read(b"'Elapsed time','MLII'\n'0:00.000',-0.5\n", column="MLII").tolist() == [-0.5]


@pytest.mark.parametrize(("rate", "warned"), [(250, False), (500, True)])
def test_a_stated_rate_that_contradicts_the_option_is_said(caplog, rate, warned):
    assert read(b"# sampling rate: 250 Hz\n1\n", rate=rate).tolist() == [1]
    assert ("states 250 Hz" in caplog.text) == warned
