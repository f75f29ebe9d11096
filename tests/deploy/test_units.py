import os
import re
import runpy
import shlex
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


def upgraded(home, text):
    """The lines that are in force afterwards, and what the operator is told."""
    (env := home / "coordinator.env").write_text(text)
    told = runpy.run_path(ROOT / "deploy/pi/upgrade.py")["upgrade"](env, home)
    return [line for line in env.read_text().splitlines() if not line.startswith("#")], told


def test_the_units_commands_do_the_run_that_an_older_env_file_named(tmp_path, start):
    Federation.create(tmp_path / "federation", f"127.0.0.1:{free_port()}").invite("pi", tmp_path / "site.kit")
    (data := tmp_path / "my data").mkdir()
    write_cohort(data, seed=0, groups=1)
    (tmp_path / "two.toml").write_text("rounds = 2\n")
    old = 'RECIPE="tabular"\nRUN="my first"\nOPTIONS="--live off --config two.toml"\n'
    (setting,), told = upgraded(tmp_path, old)
    assert setting == 'SERVER_OPTIONS="--live off"'
    start(*arguments("agent", tmp_path, DATA=str(data), OPTIONS=""))
    server = start(*arguments("coordinator", tmp_path, SERVER_OPTIONS="--live off"))
    server.wait_for("Ready for runs")
    as_user, _, command = told.splitlines()[-1].partition(" env ")
    assert as_user.split() == ["sudo", "-u", "vitalfed"]
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    handed = start(*shlex.split(command), program=shutil.which("env"), env=environment)
    assert "Listening on" not in handed.finish()
    assert len(metrics_of(tmp_path / "runs/my first")["rounds"]) == 2
    assert upgraded(tmp_path, old)[1].endswith("my first is complete.\n")
    server.process.terminate()
    server.finish(int(re.search(r"SuccessExitStatus=(\d+)", unit("coordinator", tmp_path))[1]))


@pytest.mark.parametrize(
    ("options", "of_server", "of_run"),
    [
        ('""', "", []),
        ("--set rounds=2 --listen=[::]:8443 ", "--listen=[::]:8443", ["--set", "rounds=2"]),
        ("'--sites \"St Mary\" --live off'", "--live off", ["--sites", "St Mary"]),
        ('"--set \\"a=\\$b c\\" \\\n --listen 0.0.0.0"', "--listen 0.0.0.0", ["--set", "a=$b c"]),
    ],
)
def test_an_older_env_file_is_read_as_systemd_reads_it(tmp_path, options, of_server, of_run):
    lines, told = upgraded(tmp_path, f"TZ=UTC\nRECIPE=tabular\nOPTIONS={options}\nRUN=first")
    assert lines == ["TZ=UTC", f'SERVER_OPTIONS="{of_server}"']
    assert shlex.split(told.partition("--out")[2]) == ["runs/first", "--resume", *of_run]
    assert upgraded(tmp_path, (tmp_path / "coordinator.env").read_text()) == (lines, "")


@pytest.mark.parametrize(("role", "name"), [("agent", "DATA"), ("monitor", "SOURCE"), ("coordinator", None)])
def test_only_what_can_heal_is_tried_again(tmp_path, role, name):
    """systemd applies RestartPreventExitStatus to the main process alone."""
    text = unit(role, tmp_path)
    assert "\nRestartPreventExitStatus=2\n" in text
    if name:
        before = shlex.split(re.search(r"ExecStartPre=(.*)", text)[1].replace("$$", "$"))
        late = tmp_path / "comes $(late)"
        assert subprocess.run(before, env={name: str(late)}).returncode == 1
        late.touch()
        assert subprocess.run(before, env={name: str(late)}).returncode == 0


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
