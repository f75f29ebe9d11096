"""The package as users install it, outside the checkout. Dependencies come from this environment."""

import os
import shutil
import subprocess
import sys

import pytest

from harness import ROOT, metrics_of


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a git checkout to list the source files")
def test_a_wheel_holds_every_source_file_and_runs_the_demo(tmp_path):
    source, target = tmp_path / "source", tmp_path / "installed"
    names = run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).splitlines()
    names = [name for name in names if (ROOT / name).exists()]
    for name in names:
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, source / name)
    offline = ("--no-deps", "--no-build-isolation", "--no-index", "--no-compile")
    run(sys.executable, "-m", "pip", "install", *offline, "--target", target, source)

    folders = {path.name for path in (target / "vitalfed").iterdir()}
    assert {path.name for path in target.iterdir() if "dist-info" not in path.name} == {"vitalfed", "bin"}
    assert not folders & {"tests", "benchmarks", "docs"}
    shipped = (*(f"{folder}/" for folder in folders - {"deploy"}), "deploy/flower/")
    assert not [n for n in names if n.startswith(shipped) and not (target / "vitalfed" / n).exists()]

    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(target)}}
    where = run(sys.executable, "-c", "import vitalfed.cli as cli; print(cli.__file__)", **options)
    assert where.startswith(str(target))
    run(target / "bin" / "vitalfed", "demo", "--synthetic", "--out", "run", **options)
    assert metrics_of(tmp_path / "run")["test"]["auc"] > 0.9
