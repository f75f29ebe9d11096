"""A plain Flower app, and a recipe from another package, on real coordinator and agent processes."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from harness import ROOT, free_port, metrics_of, rows_of, vitalfed
from vitalfed.server.federation.enrolment import Federation


def test_a_plain_flower_app_runs_unchanged_where_the_policy_allows_it(tmp_path, start):
    app, older = (
        shutil.copytree(ROOT / "tests/support/plain_app", tmp_path / name) for name in ("app", "older")
    )
    description = (app / "pyproject.toml").read_text()
    (older / "pyproject.toml").write_text(
        description.replace("means:", "means:older_").replace("1.0.0", "0.9.0")
    )
    federation = Federation.create(tmp_path / "fed", f"127.0.0.1:{free_port()}")
    for name, values in {"a": [1, 3], "b": [4, 4, 4, 8, 8, 8]}.items():
        (tmp_path / name).mkdir()
        np.savetxt(tmp_path / name / "values.txt", values)
        federation.invite(name, tmp_path / f"{name}.kit")
        start("agent", tmp_path / f"{name}.kit", "--data", tmp_path / name, "--node-config", "offset=10")

    def serve(folder, run, *options):
        done = vitalfed("server", "fed", folder, "--out", run, *options, cwd=tmp_path)
        return done.stderr, [float(own) for own in (tmp_path / run / "result.txt").read_text().split()]

    refused = start("server", tmp_path / "fed", app, "--out", tmp_path / "refused")
    assert refused.process.wait(120) == 1
    assert "its policy does not allow this app" in refused.output
    for name in "ab":
        vitalfed("policy", "--data", tmp_path / name, "--set", f"flower_apps={app},{older}")
    output, result = serve(
        app, "run", "--set", "rounds=2", "--set", "step.size=0.5", "--set", "file=other.txt"
    )
    assert result == pytest.approx([0.75 * 15, 2])
    assert "keep their own file" in output
    assert "2 x train" in vitalfed("audit", "--data", tmp_path / "a").stdout
    assert serve(older, "older-run")[1] == pytest.approx([15, 1])


def test_the_documented_recipe_joins_through_its_entry_point(tmp_path):
    source = shutil.copytree(ROOT / "examples/own-recipe", tmp_path / "source")
    install = [
        "install",
        "--no-index",
        "--no-deps",
        "--no-build-isolation",
        "--target",
        tmp_path / "lib",
        source,
    ]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True, capture_output=True)
    environment, rng = os.environ | {"PYTHONPATH": str(tmp_path / "lib")}, np.random.default_rng(0)
    for label, spread in {"steady": 0.02, "unsteady": 0.1}.items():
        (tmp_path / "walks" / label).mkdir(parents=True)
        for person in range(30):
            np.savetxt(tmp_path / "walks" / label / f"{label}{person}.txt", [*rng.normal(1, spread, 50), 2.5])

    assert "strides " in vitalfed("recipes", env=environment).stdout
    arguments = ("--data", tmp_path / "walks", "--out", tmp_path / "run", "--set", "longest_stride=2")
    vitalfed("simulate", "strides", *arguments, "--runtime", "grpc", "--sites", 2, env=environment)
    assert metrics_of(tmp_path / "run")["test"]["accuracy"] == 1
    rows = rows_of(vitalfed("predict", tmp_path / "run", tmp_path / "walks", env=environment))
    assert [row["prediction"] for row in rows] == ["steady"] * 30 + ["unsteady"] * 30
