"""A site's map in the commands that read its files."""

import csv
import json
import shutil

import numpy as np
import pytest

from vitalfed import recipes
from vitalfed.cli.data import check
from vitalfed.cli.doctor import _check_data
from vitalfed.cli.models import predict
from vitalfed.cli.preview import preview
from vitalfed.cli.site.policy import policy
from vitalfed.common.errors import InputError
from vitalfed.privacy.policy import Policy

TABULAR = recipes.get_recipe("tabular")
STUDY = ["label_column=disease", "units=age=years,chol=mg/dL", "model=logistic"]
MAP = [
    "rename=Lebensalter=age,Befund=disease",
    "column_units=age=days,chol=mmol/L",
    "recode=sex:Herr=1,sex:Frau=0,disease:2=0,disease:1=1",
    "missing=chol=-77",
]


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "home"))


def write(file, rows):
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.open("w", newline="") as stream:
        csv.writer(stream).writerows(rows)


def clean_rows(seed):
    rng = np.random.default_rng(seed)
    age, sex, chol = rng.integers(30, 80, 90), rng.integers(0, 2, 90), rng.integers(150, 350, 90)
    ill = (age / 10 + sex + rng.normal(0, 2, 90) > 6).astype(int)
    return [(a, s, c if c % 9 else "", d) for a, s, c, d in zip(age, sex, chol, ill, strict=True)]


@pytest.fixture
def sites(tmp_path):
    """The folders `clean` and `odd`, whose second sites hold the same people in other ways."""
    for seed, name in enumerate("ab"):
        write(tmp_path / "clean" / name / "t.csv", [("age", "sex", "chol", "disease"), *clean_rows(seed)])
    shutil.copytree(tmp_path / "clean", tmp_path / "odd")
    odd = [
        (a * 365.25, ("Frau", "Herr")[s], round(c / 38.665, 6) if c else -77, 2 - d)
        for a, s, c, d in clean_rows(1)
    ]
    write(tmp_path / "odd/b/t.csv", [("Lebensalter", "sex", "chol", "Befund"), *odd])
    policy(data=tmp_path / "odd/b", assignments=MAP)
    return tmp_path


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("vitalfed.reports.write_report", lambda *_, **__: None)


def simulate(data, out, **settings):
    own = TABULAR.settings(label_column="disease", model="logistic", **settings)
    return recipes.simulate(TABULAR, data, out=out, sites="folders", settings=own)


def scores(run, data):
    return recipes.predict(run, [data]).prediction.scores


def test_a_mapped_folder_trains_and_predicts_like_a_clean_one(sites, capsys):
    for name in ("clean", "odd"):
        assert not simulate(sites / name, sites / f"{name}-run", units=["age=years", "chol=mg/dL"]).warnings
    wanted = scores(sites / "clean-run", sites / "clean")
    np.testing.assert_allclose(scores(sites / "odd-run", sites / "odd"), wanted, atol=1e-4)

    shutil.copy(sites / "odd/b/t.csv", new := sites / "new.csv")
    policy(state=sites / "state", assignments=MAP)
    capsys.readouterr()
    predict(sites / "clean-run", [new], state=sites / "state")
    rows = csv.DictReader(capsys.readouterr().out.splitlines())
    assert [float(row["score"]) for row in rows] == pytest.approx(wanted[90:, 1], abs=1e-4)
    with pytest.raises(InputError, match="column_units"):
        recipes.predict(sites / "clean-run", [new], assignments=["units=age=days"])


def test_data_check_shows_what_was_mapped_and_doctor_reads_through_it(sites, capsys):
    capsys.readouterr()
    check("tabular", sites / "odd/b/t.csv", as_json=True, assignments=STUDY)
    found = json.loads(capsys.readouterr().out)
    notes = " ".join(found["read_as"][0]["notes"])
    for said in ("'Lebensalter' is read as 'age'", "from days to years", "Herr as 1", "-77 in 'chol'"):
        assert said in notes
    assert (found["features"], found["warnings"]) == (["age", "sex", "chol"], [])
    policy(state=sites / "state", assignments=[*MAP, "factors=weigth=2"])
    finding = _check_data(sites / "odd/b", "tabular", Policy.load(sites / "state"), STUDY[:2])
    assert finding.level == "warning"
    assert "no column 'weigth', which the site's map names" in finding.text


def test_the_maps_text_does_not_leave(sites, capsys):
    capsys.readouterr()
    preview("tabular", sites / "odd/b", assignments=[*STUDY, "categories=sex"], as_json=True)
    said = capsys.readouterr().out.lower()
    assert "sex = 1" in said
    assert not [
        own for own in ("lebensalter", "befund", "herr", "frau", "mmol", "days", "-77") if own in said
    ]


def test_a_run_cannot_make_the_map_miss_by_another_encoding(tmp_path, capsys):
    (file := tmp_path / "t.csv").write_text(
        "Gr\u00f6\u00dfe,label\n" + "1.5,0\n1.7,1\n" * 30, encoding="utf-8"
    )
    policy(data=file, assignments=["rename=Gr\u00f6\u00dfe=height"])
    capsys.readouterr()
    preview("tabular", file, assignments=["model=id3", "encoding=cp1252"], as_json=True)
    assert "height" in capsys.readouterr().out


def test_the_label_and_the_level_of_one_named_person_do_not_leave(tmp_path, capsys):
    others = [(f"Bo {letter}k", "nurse", ("flu", "cold")[i % 2]) for i, letter in enumerate("abcdefghijkl")]
    noise = np.random.default_rng(0).normal(size=(78, 15)).round(3).tolist()
    people = [("Ann Lee", "bishop", "kuru"), *others] * 6
    rows = [(*person, *values) for person, values in zip(people, noise, strict=True)]
    write(tmp_path / "data/t.csv", [("name", "job", "label", *(f"x{i}" for i in range(15))), *rows])
    preview("tabular", tmp_path / "data", assignments=["model=logistic", "categories=job"], as_json=True)
    said = capsys.readouterr().out
    assert [word for word in ("flu", "nurse", "kuru", "bishop") if word in said] == ["flu", "nurse"]


def test_a_model_remembers_a_row_of_units(tmp_path):
    header = ("age", "sex", "chol", "disease")
    for seed, name in enumerate("ab"):
        rows = clean_rows(seed)
        write(tmp_path / "mg" / name / "t.csv", [header, ("years", "", "mg/dL", ""), *rows])
        molar = [(a, s, c and round(c / 38.665, 6), d) for a, s, c, d in rows]
        write(tmp_path / "mol" / name / "t.csv", [header, ("years", "", "mmol/L", ""), *molar])
    shutil.copytree(tmp_path / "mg/a", tmp_path / "mixed/a")
    shutil.copytree(tmp_path / "mol/b", tmp_path / "mixed/b")
    for name in ("mg", "mixed"):
        simulate(tmp_path / name, tmp_path / f"{name}-run")
    wanted = scores(tmp_path / "mg-run", tmp_path / "mg")
    for run in ("mg-run", "mixed-run"):
        np.testing.assert_allclose(scores(tmp_path / run, tmp_path / "mol"), wanted, atol=1e-4)


def test_a_sites_copy_of_a_model_reads_new_files_through_its_map(sites):
    simulate(sites / "clean", run := sites / "run", units=["age=years", "chol=mg/dL"])
    policy(state=sites / "state", assignments=MAP)
    shutil.copytree(run, copy := sites / "state/models/0123abcd")
    shutil.copy(sites / "odd/b/t.csv", new := sites / "new.csv")
    np.testing.assert_allclose(scores(copy, new), scores(run, sites / "clean/b"), atol=1e-4)
    policy(data=sites / "clean", assignments=["min_records=1"])
    np.testing.assert_array_equal(scores(copy, sites / "clean/b"), scores(run, sites / "clean/b"))


def test_a_further_mend_replaces_only_that_of_the_same_column(tmp_path):
    def after(*assignments):
        policy(state=tmp_path, assignments=list(assignments))
        own = Policy.load(tmp_path)
        return ",".join(own.recode), ",".join(own.missing)

    assert after("recode=sex:M=1", "recode=sex:F=0", "missing=999,chol=0") == (
        "sex:M=1,sex:F=0",
        "999,chol=0",
    )
    assert after("recode=ill:2=1", "missing=bp=0") == ("sex:M=1,sex:F=0,ill:2=1", "999,chol=0,bp=0")
    assert after("recode=Sex:m=0", "missing=chol=-1") == ("ill:2=1,Sex:m=0", "999,bp=0,chol=-1")
    assert after("recode=", "missing=", "missing=bp=9") == ("", "bp=9")
