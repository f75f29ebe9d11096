"""A study's commands, with real agents on loopback."""

import re
import signal

from typer.testing import CliRunner

from harness import free_port, metrics_of, rows_of, vitalfed
from vitalfed.cli.main import app

HOSPITALS = ("cleveland", "hungarian", "va")
OPTIONS = ("--set", "label_column=disease", "--set", "model=logistic", "--live", "off")


def in_process(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done


def test_train_at_two_validate_at_the_third_and_finish_a_stopped_run(tmp_path, start, real_data):
    data, federation = real_data / "heart-disease", tmp_path / "federation"
    in_process("init", federation, "--host", f"127.0.0.1:{free_port()}")
    agents = {}
    for site in HOSPITALS:
        in_process("invite", federation, site, "--out", kit := tmp_path / f"{site}.kit")
        agents[site] = start("agent", kit, "--data", data / site, "--state", tmp_path / site)
    train = ("server", federation, "tabular", "--sites", "cleveland,hungarian", *OPTIONS)
    vitalfed(*train, "--out", run := tmp_path / "run")
    assert "Joining" not in agents["va"].output
    copy = re.search(r"vitalfed predict (\S+) FILE", agents["cleveland"].output)[1]
    assert len(rows_of(in_process("predict", copy, data / "va"))) == 200

    vitalfed("validate", federation, run, "--sites", "va", "--live", "off", "--out", tmp_path / "outside")
    in_process("evaluate", copy, data / "va", "--out", tmp_path / "local")
    remote, local = (metrics_of(tmp_path / name)["test"] for name in ("outside", "local"))
    assert (remote["n"], remote["accuracy"]) == (200, local["accuracy"])

    long = (
        *train,
        "--epsilon",
        "8",
        "--set",
        "rounds=5000",
        "--set",
        "offline_wait=0",
        "--out",
        tmp_path / "long",
    )
    server = start(*long)
    server.wait_for("Round ")
    server.process.send_signal(signal.SIGTERM)
    assert re.search("rounds? stored.*--resume.*--finish", server.finish(130))
    for agent in agents.values():
        agent.process.kill()
    assert "Not tested" in vitalfed(*long, "--finish").stdout
    assert (tmp_path / "long/model.npz").exists()
