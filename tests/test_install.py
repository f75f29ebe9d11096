"""The package as users install it, outside the checkout. Dependencies come from this environment."""

import os
import re
import shlex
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
@pytest.mark.long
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


def version(minor):
    return f"sys.version_info = (3, {minor}, 0)"


def system(name, machine):
    return f"platform.system, platform.machine = lambda: {name!r}, lambda: {machine!r}"


@pytest.fixture
def python_named(tmp_path):
    """Puts on PATH a Python that claims to be 3.12 on a usual Linux, but for the given statements."""

    def put(name, *changes):
        usual = [version(12), system("Linux", "x86_64"), "platform.libc_ver = lambda: ('glibc', '2.36')"]
        claims = shlex.quote(
            "; ".join(["import ensurepip, platform, sys, sysconfig, venv", *usual, *changes])
        )
        path = tmp_path / "bin" / name
        real = shlex.quote(sys.executable)
        path.write_text(f'#!/bin/sh\n[ "$1" = -c ] || exit 9\nexec {real} -S -c {claims}"$2" "$3"\n')
        path.chmod(0o755)
        return path

    (tmp_path / "bin").mkdir()
    return put


def on_path(folder, *command):
    """Runs a command in a copy of the Makefile's folder, with only its `bin` on PATH."""
    if not shutil.which(command[0]):
        pytest.skip(f"needs {command[0]}")
    for name in ("Makefile", "pyproject.toml", "deploy/find-python"):
        (folder / name).parent.mkdir(exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    options = {"cwd": folder, "env": {"PATH": str(folder / "bin")}, "capture_output": True, "text": True}
    return subprocess.run([shutil.which(command[0]), *command[1:]], **options)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ([version(10)], "is Python 3.10, which is too old"),
        ([version(99)], "is Python 3.99, which is too new"),
        (["sysconfig.get_config_var = lambda name: 1"], "free threading"),
        (["sys.maxsize = 2**31 - 1"], "32-bit"),
        ([system("Darwin", "x86_64")], "Intel Macs"),
        ([system("Darwin", "arm64"), version(15), "platform.mac_ver = lambda: ['13.6.1']"], "macOS 14"),
        ([system("Linux", "ppc64le")], "Linux on ppc64le"),
        (["platform.libc_ver = lambda: ('', '')"], "glibc 2.28"),
        (["platform.libc_ver = lambda: ('glibc', '2.17')"], "glibc 2.28"),
        (["sys.modules['ensurepip'] = None"], "apt install python3.12-venv"),
        (["sys.exit(1)"], "does not start"),
    ],
)
def test_make_names_what_is_wrong_with_a_python_before_it_installs(tmp_path, python_named, changes, cause):
    python_named("python3", *changes)
    done = on_path(tmp_path, "make", "demo")
    assert done.returncode and cause in done.stderr
    assert not done.stdout and not (tmp_path / ".venv").exists()


def test_the_newest_python_that_fits_stands_in_for_a_python3_that_does_not(tmp_path, python_named):
    for minor in (11, 13, 99):
        python_named(f"python3.{minor}", version(minor))
    python_named("python3.14", "sys.exit(1)")
    python_named("python3")
    assert on_path(tmp_path, "make", "demo").stdout == "python3 -m venv .venv\n"
    python_named("python3", version(9))
    assert on_path(tmp_path, "make", "demo").stdout == "python3.13 -m venv .venv\n"
    assert on_path(tmp_path, "make", "demo", "NEWEST_PYTHON=3.99").stdout == "python3.99 -m venv .venv\n"
    named = python_named("my python")
    assert on_path(tmp_path, "make", "demo", f"PYTHON={named}").stdout == f"{named} -m venv .venv\n"
    assert "too old" in on_path(tmp_path, "make", "demo", "PYTHON=python3").stderr


def test_the_readme_names_the_pythons_that_make_accepts(tmp_path, python_named):
    first, last = map(
        int, re.search(r"Python 3\.(\d+) to 3\.(\d+)", (ROOT / "README.md").read_text()).groups()
    )
    for minor in (first - 1, first, last, last + 1):
        python_named("python3", version(minor))
        assert bool(on_path(tmp_path, "make", "demo").stdout) == (first <= minor <= last)


def venv_that_says(folder, answer):
    (folder / ".venv/bin").mkdir(parents=True)
    for name in ("python", "pip"):
        (folder / ".venv/bin" / name).write_text(f"#!/bin/sh\necho {answer}\n")
        (folder / ".venv/bin" / name).chmod(0o755)


@pytest.mark.parametrize(
    ("target", "for_demo", "for_tests"),
    [
        ("linux-x86_64-3.11", ["2.13.0"], ["2.14.1", "0.29.1"]),
        ("linux-x86_64-3.15", [], []),
        ("linux-aarch64-3.11", ["2.9.1"], ["2.9.1", "0.24.1"]),
        ("linux-aarch64-3.14", ["2.9.1"], ["2.9.1", "0.24.1"]),
        ("linux-aarch64-3.15", [], []),
        ("macosx-11.0-arm64-3.11", [], []),
    ],
)
def test_torch_is_pinned_only_where_the_pin_has_a_wheel(tmp_path, target, for_demo, for_tests):
    def pins(goal):
        planned = on_path(tmp_path, "make", "--dry-run", goal).stdout
        assert "pip install" in planned
        return re.findall(r"torch\w*==(\S+)", planned)

    venv_that_says(tmp_path, target)
    assert (pins("demo"), pins("test")) == (for_demo, for_tests)
    # The demo's pin must not replace the torch that the tests' torchvision needs.
    (tmp_path / ".venv/.dev").touch()
    assert pins("demo") == []


def test_make_does_not_use_an_environment_of_another_python_than_the_one_named(tmp_path):
    venv_that_says(tmp_path, "Python 3.0.1")
    done = on_path(tmp_path, "make", "--dry-run", "test", f"PYTHON={sys.executable}")
    assert done.returncode and "holds Python 3.0.1" in done.stderr
    assert on_path(tmp_path, "make", "--dry-run", "test", "PYTHON=.venv/bin/python").returncode == 0
