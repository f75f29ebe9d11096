import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from vitalfed.common.errors import InputError
from vitalfed.datasets.ecg.reader import BeatOptions, read_beats, write_beats
from vitalfed.datasets.ecg.synthetic import synthetic_beats

X = synthetic_beats(4, 0).x
ROWS = [",".join(map(str, beat)) for beat in X]
NAMES = ",".join(f"t{i}" for i in range(140))
ARFF = "% beats\n@relation r\n" + "".join(f"@attribute a{i} numeric\n" for i in range(140))
Y = [0, 1, 0, 1]


def lines(pattern, labels="1215"):
    rows = enumerate(zip(ROWS, labels, strict=True))
    return "".join(pattern.format(i=i, n=i + 1, x=x, y=y) + "\n" for i, (x, y) in rows)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "beats.txt").write_text(text, encoding="utf-8")
        return read_beats(tmp_path / "beats.txt", BeatOptions(**options))

    return read


LABELLED = {
    "label first": lines("{y},{x}"),
    "label last": lines("{x},{y}"),
    "words last": lines("{x},{y}", ["N", "V", "n", "A"]),
    "spaces": lines("  {y}.0000000e+00,{x}").replace(",", "  "),
    "decimal commas": lines("{y},{x}").replace(",", ";").replace(".", ","),
    "spaces and decimal commas": lines("{y},{x}").replace(",", " ").replace(".", ","),
    "header": f"{NAMES},Class\n" + lines("{x},{y}", ["Normal.", "PVC", "ＮORMAL", "other"]),
    "more columns": f"ward,target,{NAMES},note\n" + lines("A,{y},{x},"),
    "pandas": "," + ",".join(map(str, range(141))) + "\n" + lines("{i},{y},{x}"),
    "index, no header": lines("{i},{y},{x}"),
    "R": f"label,{NAMES}\n" + lines('"{n}",{y},{x}'),
    "empty first column": lines(",{y},{x}"),
    "arff": ARFF + "@attribute kind {'1','2','5'}\n@data\n" + lines("{x},'{y}'"),
    "ts": "#beats\n@problemName p\n@classLabel true 1 2 5\n@data\n" + lines("{x}:{y}"),
}
UNLABELLED = {
    "bare": lines("{x}"),
    "header": f"{NAMES}\n" + lines("{x}"),
    "pandas": f",{NAMES}\n" + lines("{i},{x}"),
    "question marks": lines("?,{x}"),
    "empty first": lines(",{x}"),
    "empty last": lines("{x},"),
    "arff": ARFF + "@data\n" + lines("{x}"),
    "ts": "@classLabel false\n@data\n" + lines("{x}"),
}


@pytest.mark.parametrize(
    ("text", "y"),
    [pytest.param(text, Y, id=name) for name, text in LABELLED.items()]
    + [pytest.param(text, [-1] * 4, id=f"unlabelled {name}") for name, text in UNLABELLED.items()],
)
def test_layouts(read, text, y):
    records = read(text)
    np.testing.assert_array_equal(records.x, X)
    assert (records.y.tolist(), records.skipped) == (y, ())


@pytest.mark.parametrize("pattern", ["{y},{x}", "{x},{y}"])
def test_one_row_and_some_labels(read, pattern):
    assert read(lines(pattern).splitlines()[0]).y.tolist() == [0]
    assert read(lines(pattern, ["", "2", "?", "1"])).y.tolist() == [-1, 1, -1, 0]


def test_sorted_columns_are_put_back_in_order(read):
    order = sorted(range(140), key=str)
    text = "\n".join(",".join(row.split(",")[i] for i in order) for row in [NAMES, *ROWS])
    np.testing.assert_array_equal(read(text).x, X)


@pytest.mark.parametrize(
    ("labels", "normal"),
    [
        ("0101", "0"),
        (["-1", "1", "-1", "1"], "-1"),
        ("NYNY", "n"),
        ("xzxz", "x"),
        (["normal", "V", "nromal", "V"], "normal,nromal"),
    ],
)
def test_labels_are_not_guessed(read, labels, normal):
    with pytest.raises(InputError, match="normal_label"):
        read(lines("{y},{x}", labels))
    assert read(lines("{y},{x}", labels), normal_label=normal).y.tolist() == Y


def test_a_file_may_hold_only_abnormal_beats(read):
    assert read(lines("{y},{x}", "2345")).y.tolist() == [1] * 4


def test_a_normal_label_that_no_beat_has_is_refused(read):
    with pytest.raises(InputError, match="no beat has the label 'helthy'"):
        read(lines("{y},{x}", ["healthy", "ill"] * 2), normal_label="helthy")


def test_doubtful_labels_stop_a_whole_folder(tmp_path):
    (tmp_path / "a.csv").write_text(lines("{y},{x}", "0000"))
    (tmp_path / "b.csv").write_text(lines("{y},{x}", "1111"))
    with pytest.raises(InputError, match="normal_label"):
        read_beats(tmp_path, BeatOptions())


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("".join(f"{y}," + "3,9,4,7," * 34 + "3,9,4,7\n" for y in "1215"), "first"),
        (f"{NAMES},Finding\n" + lines("{x},{y}"), "finding"),
    ],
    ids=["integer samples", "unknown name"],
)
def test_the_column_of_labels_is_not_guessed(read, text, column):
    with pytest.raises(InputError, match="label_column"):
        read(text)
    assert read(text, label_column=column).y.tolist() == Y


@pytest.mark.parametrize(
    ("length", "message"), [(96, "97 values"), (139, "139 samples"), (187, "188 values")]
)
def test_another_length_is_refused(read, length, message):
    with pytest.raises(InputError, match=message):
        read("".join(f"1,{','.join(map(str, np.resize(beat, length)))}\n" for beat in X))


def test_bad_rows_are_reported_by_line(read):
    tail = ROWS[0].partition(",")[2]
    bad = [f"1,nan,{tail}", f"1,inf,{tail}", "1" + ",0.5" * 140, "1,0.5,0.2"]
    records = read("\n".join([*bad, lines("{y},{x}") + f"Total,{ROWS[0]}"]))
    assert records.rows.tolist() == [5, 6, 7, 8]
    assert [item.reason.split(":")[0] for item in records.skipped] == [
        "lines 1, 2",
        "line 3",
        "line 4",
        "line 9",
    ]


@pytest.mark.parametrize("scale", [1e-200, 1e-3, 1e200])
def test_units_do_not_matter(read, scale):
    text = "\n".join(",".join(map(str, (beat.astype(float) + 5) * scale)) for beat in X)
    np.testing.assert_allclose(read(text).x, X, atol=1e-5)


@pytest.mark.parametrize("synthetic", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"normal_label": "0", "label_column": "last"}, {"label_column": "dx"}]
)
@pytest.mark.parametrize("subjects", [["=1+1", "007", "'@a", ""], ["a;b", 'Zoë;"x",', "#1;", "c;\nd"]])
def test_written_beats_come_back(tmp_path, synthetic, options, subjects):
    records = replace(
        synthetic_beats(4, 1),
        y=np.array([0, 1, -1, 1]),
        subjects=np.array(subjects),
        times=np.array([1 / 3, np.nan, 86400.125, 0]),
        synthetic=synthetic,
    )
    write_beats(records, tmp_path)
    again = read_beats(tmp_path, BeatOptions(**options))
    for name in ("x", "y", "subjects", "times", "synthetic"):
        np.testing.assert_array_equal(getattr(again, name), getattr(records, name))
    assert ",=" not in (tmp_path / "beats.csv").read_text(encoding="utf-8")


def test_a_folder_survives_strays_broken_files_and_copies(tmp_path):
    (tmp_path / "__MACOSX").mkdir()
    (tmp_path / "loop").symlink_to(tmp_path)
    for name in (
        "README.txt",
        "SHA256SUMS",
        ".DS_Store",
        "._b.csv",
        "Thumbs.db",
        "__MACOSX/b.csv",
        "notes.txt",
    ):
        (tmp_path / name).write_text("nothing to see\n")
    np.savetxt(tmp_path / "a.txt", X[:2], fmt="%.4f")
    (tmp_path / "b.csv").write_text(lines("{y},{x}"))
    (tmp_path / "c.tsv").write_text(lines("{y},{x}").replace(",", "\t"))
    records = read_beats(tmp_path, BeatOptions())
    assert records.y.tolist() == Y
    assert set(records.sources) == {str(tmp_path / "b.csv")}
    assert [item.path for item in records.skipped] == [
        str(tmp_path / n) for n in ("a.txt", "c.tsv", "notes.txt")
    ]


def test_nothing_to_read_is_explained(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_beats(tmp_path / "absent", BeatOptions())
    (tmp_path / "a.edf").write_bytes(b"0       ")
    with pytest.raises(InputError, match=r"holds no beat table.*\n.*not a valid EDF file"):
        read_beats(tmp_path, BeatOptions())


def test_generated_beats():
    records = synthetic_beats(2000, 3)
    assert records.synthetic
    assert (records.y == 0).mean() == pytest.approx(0.58, abs=0.04)
    np.testing.assert_array_equal(records.x, synthetic_beats(2000, 3).x)
    distance = np.linalg.norm(records.x - records.x[records.y == 0].mean(axis=0), axis=1)
    assert np.median(distance[records.y == 1]) > np.quantile(distance[records.y == 0], 0.99)


def test_tables_load_no_heavy_library(tmp_path):
    write_beats(synthetic_beats(3, 0), tmp_path)
    code = (
        "import sys, pathlib; from vitalfed.datasets.ecg.reader import *;"
        "read_beats(pathlib.Path(), BeatOptions());"
        "print({'pandas', 'scipy', 'wfdb', 'torch'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).strip() == "set()"


def test_the_five_published_forms_agree(real_data):
    first, *others = (read_beats(path, BeatOptions()) for path in (real_data / "ecg5000-formats").iterdir())
    assert len(others) == 4
    for records in others:
        np.testing.assert_allclose(records.x, first.x, atol=1e-6)
        np.testing.assert_array_equal(records.y, first.y)
    assert len(read_beats(real_data / "ecg5000-formats", BeatOptions())) == 30


def test_ecg5000(real_data):
    records = read_beats(real_data / "ecg5000", BeatOptions())
    assert (records.label_counts().tolist(), records.skipped) == ([2919, 2081], ())
