import os
import re
import shutil
import subprocess

import pytest

from harness import BIN, ROOT, free_port, metrics_of
from vitalfed.datasets.hrv.synthetic import write_cohort
from vitalfed.server.federation.enrolment import Federation


def unit(role, home):
    text = (ROOT / f"deploy/pi/vitalfed-{role}.service").read_text()
    return text.replace("/opt/vitalfed/bin", str(BIN)).replace("/var/lib/vitalfed", str(home))


def arguments(role, home, **environment):
    """As systemd expands them: ${NAME} is one word, and $NAME is split."""
    for word in re.search(r"ExecStart=(.*)", unit(role, home))[1].split()[1:]:
        if re.fullmatch(r"\$\w+", word):
            yield from environment[word[1:]].split()
        else:
            yield re.sub(r"\$\{(\w+)\}", lambda m: environment[m[1]], word)


def test_the_units_commands_complete_a_run_and_a_restart_leaves_it(tmp_path, start):
    Federation.create(tmp_path / "federation", f"127.0.0.1:{free_port()}").invite("pi", tmp_path / "site.kit")
    (data := tmp_path / "my data").mkdir()
    write_cohort(data, seed=0, groups=1)
    start(*arguments("agent", tmp_path, DATA=str(data), OPTIONS=""))
    server = list(arguments("coordinator", tmp_path, RECIPE="tabular", RUN="first", OPTIONS="--set rounds=2"))
    start(*server).finish()
    assert len(metrics_of(tmp_path / "runs/first")["rounds"]) == 2
    assert "already complete" in start(*server).finish()


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
@pytest.mark.parametrize("role", ["agent", "coordinator", "monitor"])
def test_systemd_accepts_a_unit_and_rates_it_as_hardened(tmp_path, role):
    (path := tmp_path / f"{role}.service").write_text(unit(role, tmp_path))
    checked = subprocess.run(["systemd-analyze", "verify", path], capture_output=True, text=True)
    assert (checked.returncode, path.name in checked.stderr) == (0, False), checked.stderr
    subprocess.run(["systemd-analyze", "security", "--offline=true", "--threshold=20", path], check=True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((), "Usage"),
        (("monitor", "lost", "/dev/ttyACM0", "250"), "lost: there is no"),
        (("agent", __file__, "lost"), "lost: there is no"),
    ],
)
def test_the_install_script_refuses_bad_arguments_before_it_changes_anything(words, message):
    done = subprocess.run([ROOT / "deploy/pi/install", *words], capture_output=True, text=True, cwd=os.sep)
    assert (done.returncode, message in done.stderr) == (2, True)
