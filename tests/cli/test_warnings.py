"""What a reader chose and doubted reaches every command, and a model knows its training ranges."""

import json
import logging

import numpy as np
import pytest
from typer.testing import CliRunner

from harness import metrics_of
from vitalfed.cli.main import app
from vitalfed.common.errors import InputError
from vitalfed.common.progress import Progress
from vitalfed.datasets import remarks
from vitalfed.datasets.discovery import find_files, read_each
from vitalfed.datasets.records import Doubt, Records
from vitalfed.datasets.tables import reader as tables
from vitalfed.models.ranges import Ranges, mean_and_deviation
from vitalfed.privacy.policy import Policy
from vitalfed.recipes import get_recipe, predict, simulate
from vitalfed.runtime.bases.input_warnings import outside_ranges
from vitalfed.runtime.site_data import SiteFiles

REASON = "has <b>odd</b> values."


def write_site(file, *, seed, scale=1.0, rows=60):
    rng = np.random.default_rng(seed)
    ill = rng.random(rows) < 0.5
    lines = [
        f"{file.stem}{n},{rng.normal(50, 12):.0f},{scale * rng.normal(42 - 15 * y, 7):.5g},{int(y)}"
        for n, y in enumerate(ill)
    ]
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text("\n".join(["subject,age,rmssd,label", *lines]))
    return file


@pytest.fixture
def doubted(tmp_path, monkeypatch):
    """Two sites' folders, and a reader that doubts the second's file."""
    write_site(tmp_path / "data/north/a.csv", seed=1)
    file = write_site(tmp_path / "data/south/b.csv", seed=2)
    open_text = tables.open_text

    def doubting(path, *rest):
        if path == file:
            remarks.warn(path, REASON)
        return open_text(path, *rest)

    monkeypatch.setattr(tables, "open_text", doubting)
    return file


def test_every_file_is_used_or_listed_and_a_broken_one_leaves_no_remarks(tmp_path):
    for name in ("good", "broken", "labels", "forgotten", "README.md"):
        (tmp_path / name).touch()

    def one(file):
        remarks.chose(file, format="signal", rate=100)
        remarks.warn(file, "doubt")
        if file.name == "broken":
            raise InputError(f"{file}: is broken.")
        return Records.of(np.zeros((1, 1)), classes=(), source=str(file))

    @remarks.reader
    def read():
        files = [file for file in find_files(tmp_path) if file.name in ("good", "broken")]
        remarks.chose(tmp_path / "labels", format="label table")
        return Records.join(*read_each(tmp_path, files, one, expected="signal"))

    records = read()
    assert [item.path for item in records.skipped] == [str(tmp_path / "broken"), str(tmp_path / "forgotten")]
    assert records.warnings == (Doubt(str(tmp_path / "good"), "doubt"),)
    assert {item.format for item in records.read_as} == {"signal", "label table", remarks.DOCUMENTATION}
    assert len(records.read_as) == 3


def test_data_check_shows_kinds_warnings_and_a_picture(doubted, tmp_path):
    arguments = ["data", "check", "tabular", str(tmp_path / "data")]
    summary = json.loads(CliRunner().invoke(app, [*arguments, "--json"]).stdout)
    assert summary["warnings"] == [{"path": str(doubted), "reason": REASON}]
    assert ([len(kind["files"]) for kind in summary["read_as"]], summary["ill_class"]) == ([2], "1")
    shown = CliRunner().invoke(app, [*arguments, "--plot", str(tmp_path / "check.svg")]).stdout
    assert f"{doubted}: {REASON}" in shown
    assert "rmssd" in (tmp_path / "check.svg").read_text()


def test_a_warning_reaches_the_run_predict_and_the_agents_log(doubted, tmp_path, caplog):
    recipe, run = get_recipe("tabular"), tmp_path / "run"
    settings = recipe.settings(model="extra_trees", trees=2)
    simulate(recipe, tmp_path / "data", out=run, sites="folders", settings=settings)
    assert metrics_of(run)["warnings"] == [{"sites": ["south"], "reason": f"{doubted}: {REASON}"}]
    assert "has &lt;b&gt;odd&lt;/b&gt; values." in (run / "report.html").read_text()
    assert predict(run, [doubted]).warnings() == [f"{doubted}: {REASON}"]
    with caplog.at_level(logging.WARNING):
        SiteFiles(doubted, [], cache=tmp_path, progress=Progress()).read(recipe, settings, Policy(), None)
    assert REASON in caplog.text


@pytest.mark.parametrize("values", [{"model": "extra_trees", "trees": 2}, {"rounds": 1}])
def test_predict_warns_of_another_unit_and_not_of_new_people(tmp_path, values):
    recipe, run = get_recipe("tabular"), tmp_path / "run"
    data = write_site(tmp_path / "train.csv", seed=1, rows=300)
    simulate(recipe, data, out=run, sites=2, settings=recipe.settings(**values))
    for rows in (1, 200):
        assert predict(run, [write_site(tmp_path / "new.csv", seed=2, rows=rows)]).warnings() == []
        for scale in (1e-3, 1e3):
            (warning,) = predict(
                run, [write_site(tmp_path / "new.csv", seed=2, rows=rows, scale=scale)]
            ).warnings()
            assert "outside the model's training range: 'rmssd'" in warning
            assert "'age'" not in warning


def test_rare_answers_missing_values_and_values_near_zero_are_no_cause_for_warning():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.arange(2000) == 0, rng.normal(0.6, 1, 2000), rng.normal(70, 10, 2000)])
    ranges = Ranges.of_moments(*mean_and_deviation(x))

    def doubts(*rows):
        return outside_ranges(
            Records.of(np.array(rows), classes=(), features=("rare", "signed", "kg")), ranges
        )

    assert doubts([1, 1e-5, np.nan]) == []
    assert "'kg' is 70 to 999" in doubts(*[[0, 1, 70]] * 50, [0, 1, 999])[0].reason


def test_movements_far_from_the_models_amplitude_are_doubted(tmp_path):
    recipe, wave = get_recipe("imu-balance"), np.sin(np.arange(256) / 3) * np.ones((1, 3, 1))
    sizes = {"rest": 0.02, "tremor": 5, "degrees": 40, "tiny": 1e-4}
    windows = Records.join([Records.of(size * wave, classes=(), source=name) for name, size in sizes.items()])
    prepared = recipe.prepare(windows, recipe.settings(model="cnn"), cache=tmp_path, progress=Progress())
    assert [doubt.path for doubt in prepared.warnings] == ["degrees", "tiny"]
