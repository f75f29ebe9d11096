"""`vitalfed describe`, and the comparison before round 1, at sites in this process."""

import csv
import statistics

import numpy as np
import pytest

from harness import assert_same_model, independent_epsilon, metrics_of
from vitalfed.common.errors import InputError, RunError
from vitalfed.common.progress import Progress
from vitalfed.datasets import Records
from vitalfed.datasets.ecg.synthetic import synthetic_beats
from vitalfed.privacy.ledger import Ledger, charges_of
from vitalfed.recipes.catalogue import RECIPES, get_recipe
from vitalfed.reports.cohort import page
from vitalfed.runtime import site as site_module
from vitalfed.runtime.apps import local_grid
from vitalfed.runtime.deployment import carry_out
from vitalfed.runtime.simulate import simulate
from vitalfed.runtime.study.orders import DescribeOrder
from vitalfed.server import coordinator

QUICK = {"model": "logistic"}


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch, request):
    if "page" not in request.node.name:
        monkeypatch.setattr(page, "charts", lambda rows, headings: [])


def order(out, recipe="tabular", sites=(), **values):
    settings = RECIPES[recipe].settings(offline_wait=0, quorum_wait=0, **values).model_dump(mode="json")
    return DescribeOrder(recipe=recipe, settings=settings, out=out, sites=sites)


def table_of(run):
    rows = csv.DictReader((run / "cohort.csv").read_text("utf-8-sig").splitlines())
    return {
        (row.pop("variable"), row.pop("level"), row.pop("statistic")): {
            site: float(value) if value else None for site, value in row.items()
        }
        for row in rows
    }


def describe(clinics, **values):
    clinics.carry_out(order(clinics.folder / "cohort", **values))
    return table_of(clinics.folder / "cohort")


def change(clinics, site, **columns):
    rows = enumerate(clinics.rows(site))
    clinics.rewrite(site, [row | {name: make(n, row) for name, make in columns.items()} for n, row in rows])


def with_sex(clinics, **codes):
    for site in clinics.sizes:
        change(clinics, site, sex=lambda n, row, site=site: codes.get(site, "01")[n % 3 == 0])


def in_days(n, row):
    return round(365 * float(row["age"]))


def test_the_table_equals_the_files(clinics):
    with_sex(clinics)
    change(clinics, "b", pressure=lambda n, row: row["pressure"] if n % 9 else "")
    change(clinics, "c", patient_id=lambda n, row: f"c{n // 2:04}")
    table = describe(clinics, categories=("sex",))
    files = {site: clinics.rows(site) for site in clinics.sizes}
    for site, rows in (files | {"all sites": [row for own in files.values() for row in own]}).items():
        values = [float(row["pressure"]) for row in rows if row["pressure"]]
        expected = {
            ("People", "", "n"): len({row["patient_id"] for row in rows}),
            ("Records", "", "n"): len(rows),
            ("Label", "ill", "n"): sum(row["label"] == "ill" for row in rows),
            ("People with the label", "ill", "n"): len(
                {r["patient_id"] for r in rows if r["label"] == "ill"}
            ),
            ("pressure", "", "mean"): statistics.mean(values),
            ("pressure", "", "sd"): statistics.stdev(values),
            ("pressure", "missing", "percent"): 100 - 100 * len(values) / len(rows),
            ("sex", "1", "n"): sum(row["sex"] == "1" for row in rows),
        }
        assert {key: table[key][site] for key in expected} == pytest.approx(expected, rel=1e-6)
    assert metrics_of(clinics.folder / "cohort")["warnings"] == []
    assert {kind for _, kind in clinics.asked} == {"query.describe", "query.profile"}


def test_the_page_shows_what_would_stop_a_run_and_keeps_text_as_text(clinics):
    with_sex(clinics, b="FM")
    change(clinics, "a", age=in_days, **{"=<b>size": lambda n, row: 20 + n / 7})
    change(clinics, "d", label=lambda n, row: {"ill": "2", "healthy": "1"}[row["label"]])
    table = describe(clinics, categories=("sex",))
    metrics, text = metrics_of(clinics.folder / "cohort"), (clinics.folder / "cohort/report.html").read_text()
    assert [own["sites"] for own in metrics["warnings"]] == [["a"], ["d"], ["b"], ["a"]]
    assert not metrics["can_train"]
    assert (text.count("Stops training"), text.count("<img"), text.count("<b>size")) == (3, 6, 0)
    assert table["'=<b>size", "missing", "percent"] | {"all sites": 0} == {
        "all sites": 0, "a": 0, "b": 100, "c": 100, "d": 100
    }  # fmt: skip
    assert [table["sex", "m", "n"][site] for site in "ab"] == [0, 30]


def test_masking_leaves_only_the_sums_over_all_sites(clinics):
    table = describe(clinics, secure_aggregation=True)
    x, _ = clinics.table(*"abcd")
    assert table["age", "", "sd"] == dict.fromkeys("abcd") | {"all sites": pytest.approx(x[:, 0].std(ddof=1))}
    assert table["Records", "", "n"]["b"] == 90
    assert "would go unnoticed" in metrics_of(clinics.folder / "cohort")["notes"][0]


@pytest.mark.parametrize("masked", [False, True])
def test_differential_privacy_is_charged_and_no_exact_sum_is_asked_for(clinics, monkeypatch, masked):
    seeds, repeatable = iter(range(99)), site_module.SecretRandom.repeatable
    made = [repeatable(next(seeds)) for _ in range(4)]
    monkeypatch.setattr(site_module, "SecretRandom", made.pop)
    truth = clinics.table(*"abcd")[0].mean(axis=0)
    change(clinics, "d", age=in_days)
    table = describe(clinics, epsilon=8, secure_aggregation=masked)
    mean, noise = (table["pressure", "", name]["all sites"] for name in ("mean", "noise"))
    assert 0 < abs(mean - truth[1]) < 4 * noise < 40
    assert "query.profile" not in {kind for _, kind in clinics.asked}
    ledger, metrics = Ledger(clinics.folder / "a"), metrics_of(clinics.folder / "cohort")
    spent = independent_epsilon(charge.model_dump() for charge in charges_of(ledger.current()))
    assert 7.5 < spent <= 8.01
    assert metrics["privacy"]["epsilon"] == pytest.approx(spent, rel=0.01)
    assert [own["sites"] for own in metrics["warnings"]] == ([] if masked else [["d"]])


def test_a_sites_policy_holds(clinics):
    for site in clinics.sizes:
        change(
            clinics,
            site,
            ward=lambda n, row: "burns" if n < 7 else "east",
            rare=lambda n, row: n + 0.5 if n < 7 else "",
        )
    clinics.policies = {"a": {"min_people": 10}}
    table = describe(clinics, categories=("ward",))
    assert [table["ward", "burns", "n"][site] for site in "ab"] == [0, 7]
    assert [table["rare", "", "mean"][site] for site in "ab"] == [None, 3.5]
    clinics.policies = {"a": {"require_dp": True}}
    with pytest.raises(RunError, match="a: its policy demands differential privacy"):
        clinics.carry_out(order(clinics.folder / "refused"))
    assert not (clinics.folder / "refused").exists()


def test_recordings_get_their_own_summaries(tmp_path):
    def run(recipe, shares, **values):
        with local_grid(RECIPES[recipe], 0, shares, {}) as grid:
            own = order(tmp_path / recipe, recipe, **values)
            carry_out(own, grid, get_recipe, invited=shares, progress=Progress())
        return table_of(tmp_path / recipe)

    days = {
        f"p{n}": Records.of(
            np.full((4, 1440), 10.0 * n), [n % 2] * 4, classes=("control", "patient"), subjects=f"who-{n}"
        )
        for n in range(1, 5)
    }
    table = run("actigraphy", days)
    assert table["Activity a minute", "", "mean"] == dict.fromkeys(days) | {"all sites": 25}
    assert table["People with the label", "patient", "n"]["all sites"] == 2
    beats = synthetic_beats(40, seed=0)
    beats = Records.of(beats.x, beats.y, classes=beats.classes, times=0.8 * np.arange(40))
    assert run("ecg-anomaly", {"a": beats})["Heart rate (a minute)", "", "mean"]["a"] == pytest.approx(75)
    with pytest.raises(InputError, match="no cohorts to compare"):
        run("heart-sound", {"a": beats})


def test_warnings_outlast_a_resume_and_change_no_model(clinics, monkeypatch):
    change(clinics, "c", age=in_days)
    clinics.stop_at = 18
    with pytest.raises(KeyboardInterrupt):
        clinics.train("run", QUICK)
    clinics.train("run", QUICK, resume=True)
    assert "query.profile" not in {kind for _, kind in clinics.asked}
    [warning] = metrics_of(clinics.folder / "run")["warnings"]
    assert warning["sites"] == ["c"]
    assert "'age'" in warning["reason"]
    monkeypatch.setattr(coordinator, "compare", lambda cohort, sites: ([], []))
    clinics.train("blind", QUICK)
    assert_same_model(clinics.folder / "run", clinics.folder / "blind")


def test_a_masked_run_says_what_it_cannot_check(clinics):
    change(clinics, "c", age=in_days)
    results = clinics.train("run", QUICK | {"secure_aggregation": True})
    assert "query.profile" not in {kind for _, kind in clinics.asked}
    assert "Under masking, the sites were compared only by the names" in " ".join(results.notes)


def in_folders(clinics, out, values):
    for site in clinics.sizes:
        (folder := clinics.folder / "sites" / site).mkdir(parents=True, exist_ok=True)
        (folder / "visits.csv").write_bytes(clinics.file(site).read_bytes())
    recipe = RECIPES["tabular"]
    settings = recipe.settings(**values)
    return simulate(recipe, folder.parent, out=clinics.folder / out, settings=settings, sites="folders")


@pytest.mark.parametrize("train", [lambda clinics, *rest: clinics.train(*rest), in_folders])
def test_conflicts_stop_a_run_and_spelling_does_not(clinics, train):
    values = QUICK | {"categories": ("sex",)}
    with_sex(clinics)
    train(clinics, "plain", values)
    spelled = {"age": "AGE", "pressure": "Pres_sure", "sex": "Sex"}
    clinics.rewrite("b", [{spelled.get(name, name): row[name] for name in row} for row in clinics.rows("b")])
    assert not train(clinics, "spelled", values).warnings
    assert_same_model(clinics.folder / "plain", clinics.folder / "spelled")

    change(clinics, "c", sex=lambda n, row: "FM"[n % 2], weight=lambda n, row: 60 + n / 7)
    with pytest.raises(InputError) as stop:
        train(clinics, "stopped", values)
    assert stop.value.exit_code == 2
    assert "\n  column  a, b, d  c\n  weight  -        yes\n" in str(stop.value)
    assert "'sex' conflict: 'f', 'm' at c; '0', '1' at a, b, d" in str(stop.value)
    assert not (clinics.folder / "stopped").exists()


def test_a_forgotten_label_column_is_named(clinics):
    for site in clinics.sizes:
        rows = clinics.rows(site)
        clinics.rewrite(
            site, [{name.replace("label", "stent"): own for name, own in r.items()} for r in rows]
        )
    describe(clinics)
    (warning,) = metrics_of(clinics.folder / "cohort")["warnings"]
    assert "--set label_column=COLUMN" in warning["reason"]


def test_a_cohorts_folder_is_not_taken_for_an_unfinished_run(clinics):
    describe(clinics)
    with pytest.raises(InputError, match="describes a cohort, and has no model"):
        clinics.validate("cohort", "scored")


@pytest.mark.parametrize("classes", [(), ("healthy", "ill")])
def test_declaring_classes_is_advised_only_to_a_run_that_has_not(clinics, classes):
    clinics.sizes = {"a": 120}
    clinics.rewrite("a", [{"disease": row.pop("label"), **row} for row in clinics.rows("a")])
    cohort = clinics.carry_out(order(clinics.folder / "cohort", epsilon=8, classes=classes))
    with pytest.raises(RunError, match="no class") as failure:
        clinics.train("run", {"model": "logistic", "epsilon": 8, "classes": classes})
    for said in (" ".join([*cohort.notes, *(own.reason for own in cohort.warnings)]), str(failure.value)):
        assert "--set label_column=" in said
        assert ("--set classes=" in said) == (not classes)
