import json
import shutil
import subprocess
import sys
import tomllib

import click
import numpy as np
import pytest
import typer

from harness import rows_of, vitalfed
from vitalfed.cli.main import app
from vitalfed.datasets.ecg.synthetic import synthetic_beats


def modules_after(*arguments):
    program = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules, file=sys.stderr));"
        "from vitalfed.cli.main import main; main()"
    )
    done = subprocess.run(
        [sys.executable, "-P", "-c", program, *map(str, arguments)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return set(done.stderr.split())


def test_help_explains_every_argument():
    commands = dict(typer.main.get_command(app).commands)
    commands |= commands.pop("data").commands
    pages = {name: own.get_help(click.Context(own, terminal_width=200)) for name, own in commands.items()}
    assert pages["simulate"].count("RECIPE  A name from `vitalfed recipes`.  [required]") == 1
    assert not [name for name, page in pages.items() if "\\" in page]
    assert not [p.name for own in commands.values() for p in own.params if not (p.help or p.hidden)]


def test_light_commands_stay_light(beats_folder):
    assert not modules_after("--help") & {"torch", "flwr", "numpy", "pydantic"}
    checking = modules_after("data", "check", "ecg-anomaly", beats_folder)
    assert "numpy" in checking
    assert not checking & {"torch", "matplotlib"}


@pytest.mark.parametrize(
    "package", ["recipes", "server.grid", "clients.agent", "strategies.cohort", "reports"]
)
def test_flowers_telemetry_is_off_whatever_is_imported_first(package):
    program = f"import vitalfed.{package}, flwr.supercore.telemetry as t; print(t.FLWR_TELEMETRY_ENABLED)"
    done = subprocess.run([sys.executable, "-P", "-c", program], capture_output=True, text=True, env={})
    assert done.stdout == "0\n", done.stderr


def test_recipes_lists_and_prints_defaults():
    assert "ecg-anomaly" in vitalfed("recipes").stdout
    assert tomllib.loads(vitalfed("recipes", "ecg-anomaly").stdout)["batch_size"] == 42


def test_data_check_counts_and_explains(tmp_path, beats_folder):
    shutil.copy(beats_folder / "beats.csv", tmp_path)
    (tmp_path / "short.csv").write_text("1,2,3\n4,5,6\n")
    summary = json.loads(vitalfed("data", "check", "ecg-anomaly", tmp_path, "--json").stdout)
    abnormal = int(synthetic_beats(600, 1).y.sum())
    assert (summary["records"], summary["subjects"]) == (600, 0)
    assert summary["labels"] == {"normal": 600 - abnormal, "abnormal": abnormal}
    ((path, reason),) = (item.values() for item in summary["skipped"])
    assert path.endswith("short.csv")
    assert "140" in reason


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("simulate ecg --data {data} --out {new}", "nearest is 'ecg-anomaly'"),
        ("simulate ecg-anomaly --data {data} --out {new} --set round=2", "nearest is 'rounds'"),
        ("simulate ecg-anomaly --data nowhere --out {new}", "nowhere"),
        ("simulate ecg-anomaly --data {data} --out {run}", "already exists"),
        ("simulate ecg-anomaly --data {data} --out {new} --sites 481", "from 1 to 480"),
        ("simulate ecg-anomaly --data {data} --out {new} --sites 0", "from 1 to 480"),
        (
            "simulate actigraphy --data {data} --out {new} --epsilon 3 --set trees=9",
            "has no differential privacy",
        ),
        ("simulate ecg-anomaly --data {data} --out {new} --folds loso", "not every record has a subject"),
        ("predict {data} {data}", "not a run folder"),
        ("predict {run} {data} --set latent=3", "the run has fixed this setting"),
        ("report {new}", "not a run folder"),
        ("server {data} ecg-anomaly --out {new}", "not a federation"),
        ("agent {run}/metrics.json --data {data}", "not a whole kit"),
        ("init {new} --host http://a", "not an address"),
    ],
)
def test_a_mistake_gets_one_message_and_exit_code_2(tmp_path, beats_folder, ecg_run, arguments, words):
    places = {"data": beats_folder, "run": ecg_run, "new": tmp_path / "new"}
    done = vitalfed(*(word.format(**places) for word in arguments.split()), code=2)
    assert words in done.stderr
    assert done.stdout == ""
    assert not (tmp_path / "new").exists()
    assert (ecg_run / "model.npz").exists()


def test_predict_finds_and_draws_a_planted_fault(tmp_path, ecg_run):
    beats = synthetic_beats(200, 5)
    normal = beats.x[beats.y == 0][:30].copy()
    normal[0, 121:129] -= 9
    np.savetxt(tmp_path / "=1+1.csv", normal, delimiter=",")
    done = vitalfed("predict", ecg_run, "=1+1.csv", "--plot", "beats.png", cwd=tmp_path)
    faulty, *others = rows_of(done)
    assert (faulty["prediction"], faulty["window_start"], faulty["window_end"]) == ("abnormal", "120", "130")
    assert faulty["file"] == "'=1+1.csv"
    assert sum(row["prediction"] == "normal" for row in others) >= 25
    for row in others:
        assert (row["prediction"] == "normal") == (float(row["score"]) <= 0.5) == (row["window_start"] == "")
    assert (tmp_path / "beats.png").read_bytes().startswith(b"\x89PNG")
    assert "synthetic" in done.stderr


def test_predict_on_a_raw_record_gives_each_beats_time(tmp_path, real_data, ecg_run):
    import wfdb

    for suffix in ("hea", "dat"):
        shutil.copy(real_data / "mitdb" / f"100.{suffix}", tmp_path)
    times = np.array([float(row["time"]) for row in rows_of(vitalfed("predict", ecg_run, tmp_path / "100"))])
    annotated = wfdb.rdann(str(real_data / "mitdb" / "100"), "atr").sample / 360
    assert len(times) == pytest.approx(2273, abs=10)
    assert (np.abs(times[:, None] - annotated).min(axis=1) < 0.05).mean() > 0.995


def test_report_redraws_the_same_page(tmp_path, ecg_run):
    shutil.copytree(ecg_run, tmp_path / "run", ignore=shutil.ignore_patterns("report.html"))
    assert "report.html" in vitalfed("report", tmp_path / "run").stdout
    assert (tmp_path / "run" / "report.html").read_text() == (ecg_run / "report.html").read_text()


def test_names_are_printed_where_the_locale_is_ascii(tmp_path):
    (tmp_path / "t.csv").write_text("subject,Größe,label\na,1,gesund\nb,2,伤\n", encoding="utf-8")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert "伤 1" in vitalfed("data", "check", "tabular", tmp_path / "t.csv", env=ascii_only).stdout
