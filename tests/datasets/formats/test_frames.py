"""A DataFrame must be read as the CSV file that pandas writes of it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from vitalfed.common import InputError
from vitalfed.datasets.formats.frames import readable
from vitalfed.datasets.formats.text.table import read_table
from vitalfed.datasets.in_memory import held, holding
from vitalfed.recipes import evaluate, get_recipe, predict, simulate
from vitalfed.server.run_folder import RunFolder

TABULAR = get_recipe("tabular")
SETTINGS = TABULAR.settings(model="logistic", categories=("sex", "smoker", "treated"), ridge=1)


@pytest.fixture
def visits():
    rng, n = np.random.default_rng(0), 120
    ill = np.repeat(rng.random(n // 2) < 0.5, 2)
    frame = pd.DataFrame(
        {
            "date": pd.Timestamp("2021-03-04") + pd.to_timedelta(rng.integers(300, size=n), unit="D"),
            "age": pd.array(rng.integers(30, 80, n), "Int64"),
            "weight (kg)": rng.normal(70 + 9 * ill, 9).astype(np.float32),
            "glucose": rng.normal(5, 1, n).astype(object),
            "sex": pd.Categorical(rng.choice(["F", "M"], n), ["unused", "M", "F"]),
            "smoker": pd.array(rng.random(n) < 0.4, "boolean"),
            "treated": rng.random(n) < 0.4,
            "note": 'one,\n"two"\tthree',
            "label": ill,
        },
        index=pd.Index([f"PATIENT{i // 2:03}" for i in range(n)], name="patient_id"),
    )
    for row, column in enumerate(("date", "age", "weight (kg)", "glucose", "sex", "smoker")):
        frame.iloc[row, frame.columns.get_loc(column)] = None
    frame.iloc[9, 3] = "<3"
    return frame


def read(data):
    with holding():
        return TABULAR.read(readable(data)[0], SETTINGS)


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame,
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.set_index("date", append=True),
        lambda frame: frame.assign(date=frame["date"].dt.tz_localize("Europe/Oslo")),
        lambda frame: frame.assign(date=frame["date"] + pd.Timedelta("9h 1.5s")),
        lambda frame: frame.assign(date=frame["date"].dt.date),
        lambda frame: frame.assign(label=frame["label"].astype(float).mask(frame["treated"])),
        lambda frame: frame.rename(columns={"age": 7}),
    ],
)
def test_a_frame_is_read_as_its_file(tmp_path, visits, change):
    frame = change(visits)
    frame.to_csv(tmp_path / "visits.csv")
    ours, theirs = read(frame), read(tmp_path / "visits.csv")
    assert (ours.features, ours.classes, ours.subject_count()) == (theirs.features, theirs.classes, 60)
    assert {"sex = f", "smoker = true", "glucose"} <= set(ours.features)
    assert np.isfinite(ours.times).sum() > 100
    for name in ("x", "y", "subjects", "rows", "times"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name), name)


def test_an_unnamed_or_repeated_index_is_no_column(visits):
    flat = visits.reset_index()
    for frame in (flat.set_axis(flat.index * 7 % 120), flat.set_index("patient_id", drop=False)):
        np.testing.assert_array_equal(read(frame).x, read(visits).x)


@given(st.sampled_from([np.float32, np.float64, np.int32]).flatmap(lambda kind: arrays(kind, (4, 2))))
def test_numbers_and_places_are_kept(values):
    with holding():
        table = read_table(readable(pd.DataFrame(values, columns=["a", "b"]))[0])
    finite = np.isfinite(values)
    np.testing.assert_array_equal(table.numbers([0, 1])[finite].astype(values.dtype), values[finite])
    assert not np.isfinite(table.numbers([0, 1])[~finite]).any()


def test_a_study_of_frames_leaves_no_row_behind(tmp_path, visits, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("vitalfed.reports.write_report", lambda run: None, raising=False)
    before = visits.copy()
    simulate(TABULAR, visits, out="run", settings=SETTINGS, sites=2)
    new = visits.reset_index(drop=True).drop(columns=["label", "date", "treated"]).assign(treated=None)
    new.iloc[4] = None
    rows = list(predict("run", new).rows())
    assert [(row["file"], row["row"]) for row in rows] == [("<DataFrame>", n + 1) for n in range(120)]
    assert {row["file"] for row in predict("run", [new, new]).rows()} == {"<DataFrame 1>", "<DataFrame 2>"}
    scored = evaluate("run", visits).scores["test"].figures
    pd.testing.assert_frame_equal(visits, before)
    assert held(Path("<DataFrame>")) is None
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert not any(b"PATIENT" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())

    visits.to_csv("visits.csv")
    simulate(TABULAR, "visits.csv", out="same", settings=SETTINGS, sites=2)
    ours, theirs = (RunFolder(Path(run)).load_model().arrays for run in ("run", "same"))
    np.testing.assert_equal(ours, theirs)
    assert scored["people"] == 60
    assert evaluate("run", "visits.csv").scores["test"].figures == scored


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (pd.DataFrame({"a": []}), "<DataFrame>: is empty"),
        (pd.DataFrame(np.eye(3)), "<DataFrame>: has no header"),
        (pd.DataFrame({"age": [1, 2], "label": [0, 1]}), "<DataFrame>: lacks the columns"),
        (np.eye(3), "of type ndarray"),
        ([], "No input"),
    ],
)
def test_bad_input(data, cause):
    with pytest.raises(InputError, match=cause):
        read(data)
