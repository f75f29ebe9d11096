import csv
import gzip
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vitalfed.common.cells import cell_text, text_cell
from vitalfed.common.errors import InputError
from vitalfed.datasets.formats.text import lines
from vitalfed.datasets.formats.text.numerals import to_number
from vitalfed.datasets.formats.text.options import TextOptions
from vitalfed.datasets.formats.text.table import read_table
from vitalfed.datasets.tables.reader import TableOptions, read_visits

PLAIN = "Subject ID,rr,score\n007,0.5,-1.25\n008,0.75,2\n009,1.5,3\n"
SEMICOLONS = PLAIN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


FORMS = {
    "plain": PLAIN,
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page in a title": ("Données\n" + PLAIN).encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode(), mtime=0),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace("Subject ID", '"Subject ID"').replace(",", "   "),
    "spaces and decimal commas": SEMICOLONS.replace("Subject ID", "SUBJECT_ID").replace(";", " "),
    "padded": PLAIN.replace(",", " , "),
    "semicolons": SEMICOLONS,
    "quoted decimal commas": '"' + SEMICOLONS.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "declared": "sep=|\n" + PLAIN.replace(",", "|"),
    "titles": "Export of ward 3,,\nClinic A, 2024\n\n" + PLAIN,
    "comments": "# made by hand\n" + PLAIN + "% end\n",
    "commented header": "# " + PLAIN,
    "empty rows": PLAIN.replace("\n", "\n,,\n\n"),
    "trailing delimiters": PLAIN.replace("\n", ",,\n"),
    "typographic minus": PLAIN.replace("-", "−"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(read, form):
    table = read(FORMS[form])
    assert (table.width, table.left_out) == (3, ())
    assert table.text(table.find("subject_id")) == ["007", "008", "009"]
    assert table.numbers([1, 2]).tolist() == [[0.5, -1.25], [0.75, 2], [1.5, 3]]


@pytest.mark.parametrize(
    ("content", "header"),
    [("0.8\n0.9\n", None), ("rr\n0,8\n0,9\n", ("rr",)), ("Holter export of May\nrr\n0.8\n0.9\n", ("rr",))],
)
def test_one_column(read, content, header):
    table = read(content)
    assert table.header == header
    assert table.numbers([0]).ravel().tolist() == [0.8, 0.9]


def test_a_first_row_with_an_id_is_not_a_header(read):
    assert read("a,1,2\nb,3,4\n").text(0) == ["a", "b"]


def test_lines_are_those_of_the_file_and_odd_rows_are_reported(read):
    table = read('id,note,x\n\na,"two\nlines",1\nb,2\n#c,,3\nd,5" tall,4\ne,,5,6\nf,,7\n')
    assert table.lines.tolist() == [3, 7, 9]
    assert table.text(1) == ["two\nlines", '5" tall', ""]
    assert [line for line, _ in table.left_out] == [5, 6, 8]


@pytest.mark.parametrize("times", [3, 500])
@pytest.mark.parametrize(
    ("title", "last"), [("", 'b,"x;\ny",2\n'), ("Ward 3\n", ""), ("", "b,2\n"), ("", 'b,"x\n;\n\ny",2\n')]
)
def test_semicolons_in_a_text_column_are_no_delimiter(read, title, last, times):
    table = read(title + "id,drugs,x\n" + "a,aspirin;statin,1\n" * times + last)
    assert (table.header, table.row(0)) == (("id", "drugs", "x"), ["a", "aspirin;statin", "1"])


@pytest.mark.parametrize("times", [3, 500])
def test_a_comma_in_a_title_and_in_every_row_is_no_delimiter(read, times):
    table = read("Clinic A, 2024\nid;x;y\n" + "a;0,5;1\n" * times)
    assert table.numbers([1, 2]).tolist() == [[0.5, 1]] * times


def test_a_comma_in_a_title_and_in_a_name_is_no_delimiter(read):
    table = read("Clinic A, 2024\nid;bp, sys;kg\na;120;70,5\nb;130;81,5\nc;110,5;60,5\n")
    assert table.header == ("id", "bp, sys", "kg")


@pytest.mark.parametrize("delimiter", "\t;|")
def test_a_note_with_many_commas_stays_one_cell(read, delimiter):
    note = ", ".join(["cough"] * 30)
    assert read(f"note;x\nwell;1\n{note};2\n".replace(";", delimiter)).text(0) == ["well", note]


def test_ids_may_begin_with_a_number_sign(read):
    assert read("# ward 3\nbed,x\n#12,1\n#13,2\n#14,3\n").text(0) == ["#12", "#13", "#14"]
    table = read("bed,x\n12,1\n#13,2\n# checked, and signed\n14,3\n")
    assert (table.text(0), table.left_out) == (["12", "14"], ((3, "is commented out"),))


def test_tabs_in_a_text_column_are_no_delimiter(read):
    assert read("note;x\na\tb;1\nc\td;2\n").text(0) == ["a\tb", "c\td"]


def test_what_is_not_a_number_is_nan(read):
    values = read("a,b\n1,2\n1_0,3\n,4\n#N/A,5\n6,7\n8,9\n").numbers([0]).ravel()
    np.testing.assert_array_equal(values, [1, np.nan, np.nan, np.nan, 6, 8])


@pytest.mark.parametrize("cells", [("1,234", "2.5"), ("1.234", "2,5"), ("1 234", "2,5"), ("1.234,0", "2,5")])
def test_other_cells_settle_a_thousands_separator(read, cells):
    assert read("a\tb\n" + "\t".join(cells)).numbers([0, 1]).tolist() == [[1234, 2.5]]


def test_an_unsettled_comma_is_not_guessed(read):
    with pytest.raises(InputError, match=r"line 2.*'1,234'.*thousands"):
        read("a\tb\n1,234\t5\n").numbers([0, 1])


def test_a_code_page_matters_only_in_the_columns_used(read):
    table = read("id,x\nMüller,1\n".encode("cp1252"))
    assert table.numbers([1]).tolist() == [[1]]
    with pytest.raises(InputError, match=r"line 2.*UTF-8"):
        table.text(0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"a,b\n", "no rows"),
        (b"PK\x03\x04rest", "xlsx"),
        (bytes(range(256)), "binary"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], "gzip"),
        (PLAIN.encode("utf-16")[:-1], "cut short"),
    ],
)
def test_what_is_no_table_is_explained(read, content, message):
    with pytest.raises(InputError, match=f"table.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_holds_after_unpacking(read, monkeypatch, pack):
    monkeypatch.setattr(lines, "MAX_BYTES", 2**20)
    with pytest.raises(InputError, match="more than 1 MB"):
        read(pack(b"1,2\n" * 2**19))


@given(
    rows=st.lists(
        st.tuples(
            st.text("ab07 ,;|\t\"'é\n", max_size=6).map(lambda text: f"p{text}x"),
            st.floats(allow_nan=False, allow_infinity=False),
        ),
        min_size=1,
        max_size=8,
    ),
    delimiter=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_a_csv_writer_wrote_is_read_back(read, rows, delimiter, encoding, quoting):
    stream = io.StringIO()
    csv.writer(stream, delimiter=delimiter, quoting=quoting).writerows([("id", "x"), *rows])
    table = read(stream.getvalue().encode(encoding))
    assert list(zip(table.text(0), table.numbers([1]).ravel(), strict=True)) == rows


@given(st.one_of(st.binary(max_size=60), st.text('01.,;\t "\n\r#-ea', max_size=60).map(str.encode)))
def test_any_bytes_give_a_rectangle_or_a_message(read, content):
    try:
        table = read(content)
        values = table.numbers(range(table.width))
    except InputError as error:
        assert "table.csv: " in str(error)
    else:
        assert values.shape == (len(table.lines), table.width)
        assert all(len(table.row(i)) == table.width for i in range(len(table)))


@given(st.lists(st.text("019.e+-_ xinfaé\u0661\u2212\n", max_size=4) | st.floats().map(repr), max_size=3))
def test_a_column_has_the_values_of_its_cells(read, cells):
    table = read("id,x\n" + "".join(f'1,"{cell}"\n' for cell in ["1", "2", "3", *cells]))
    np.testing.assert_array_equal(table.numbers([1])[:, 0], [to_number(cell) for cell in table.cells(1)])


@given(st.text("'=+-@\t a1", max_size=5))
def test_guarded_text_is_no_formula_and_comes_back(value):
    assert not text_cell(value).lstrip().startswith(tuple("=+-@"))
    assert cell_text(text_cell(value)) == value


@pytest.mark.parametrize(
    ("name", "code_page"), [("Müller", "cp1252"), ("Иванов", "cp1251"), ("山田", "sjis")]
)
def test_the_setting_encoding_settles_a_code_page(read, name, code_page):
    options = TextOptions(encoding=code_page)
    assert read(f"id,x\n{name},1\n".encode(code_page), options=options).text(0) == [name]
    assert read(f"id,x\n{name},1\n", options=options).text(0) == [name]


@pytest.mark.parametrize(("mark", "value"), [("comma", 1.234), ("point", 1234)])
def test_the_setting_decimal_mark_settles_a_comma(read, mark, value):
    table = read("a\tb\n1,234\t5\n", options=TextOptions(decimal_mark=mark))
    assert table.numbers([0, 1]).tolist() == [[value, 5]]


@pytest.mark.parametrize(
    ("setting", "mark"), [(":", ":"), ("~", "~"), ("Comma", ","), ("\\t", "\t"), (" ", " ")]
)
def test_the_setting_delimiter_beats_the_guess(read, setting, mark):
    content = "a;b_x\nc;d_1\ne;f_2\n".replace("_", mark)
    table = read(content, options=TextOptions(delimiter=setting))
    assert (table.header, table.text(0)) == (("a;b", "x"), ["c;d", "e;f"])


def test_a_file_without_the_set_delimiter_keeps_its_own_and_none_is_one_column(read):
    assert read(PLAIN, options=TextOptions(delimiter=":")).width == 3
    table = read('0,81\n"0,79"\n', options=TextOptions(delimiter="none"))
    assert table.numbers([0]).tolist() == [[0.81], [0.79]]
    with pytest.raises(InputError, match="write comma"):
        TextOptions().changed(delimiter="colons")


def test_a_name_may_repeat_unless_its_columns_differ_and_are_used(read):
    table = read("id,note,x,ID,note\n1,a,5,1,b\n2,a,6,2,c\n")
    assert (table.find("x"), table.find("id")) == (2, 0)
    with pytest.raises(InputError, match="named 'note': numbers 2, 5"):
        table.find("note")


def test_a_shared_name_is_settled_by_a_number_or_by_exclude(tmp_path):
    (path := tmp_path / "t.csv").write_text(
        "id,a,b,b,label,label,mrn,mrn\np,1,2,3,0,1,7,8\nq,4,5,6,1,0,9,6\n"
    )
    options = TableOptions(subject_column="id", label_column="6")
    for own in (options, options.changed(columns=["b"])):
        with pytest.raises(InputError, match="named 'b': numbers 3, 4"):
            read_visits(path, own)
    records = read_visits(path, options.changed(exclude=["b"]))
    assert (records.features, records.y.tolist()) == (("a",), [1, 0])
    with pytest.raises(InputError, match="'mrn' names a person"):
        read_visits(path, options.changed(label_column="7"))
