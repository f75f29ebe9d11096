"""Real coordinator and agent processes on loopback."""

import os
import signal

import psutil
import pytest

from harness import QUICK, assert_same_model, free_port, metrics_of, vitalfed, wait_until


def test_local_and_grpc_give_the_same_model(tmp_path, beats_folder, ecg_run):
    arguments = ("--data", beats_folder, "--sites", 2, "--runtime", "grpc", *QUICK)
    vitalfed("simulate", "ecg-anomaly", *arguments, "--out", tmp_path / "run")
    assert_same_model(tmp_path / "run", ecg_run)
    assert metrics_of(tmp_path / "run")["test"] == metrics_of(ecg_run)["test"]


def test_a_deployment_from_init_to_a_second_run(tmp_path, beats_folder, start):
    fed, names = tmp_path / "fed", ["<b>North</b>", "[red]South"]
    vitalfed("init", fed, "--host", f"127.0.0.1:{free_port()}")
    vitalfed("data", "split", "ecg-anomaly", beats_folder, "--sites", 2, "--out", tmp_path / "data")
    sites = []
    for number, name in enumerate(names, 1):
        vitalfed("invite", fed, name, "--out", tmp_path / f"{number}.kit")
        sites.append((tmp_path / f"{number}.kit", "--data", tmp_path / "data" / f"site-{number}"))
    north, south = start("agent", *sites[0]), start(*sites[1], program="flower-client")
    north.wait_for("Waiting for the coordinator")
    output = start("server", fed, "ecg-anomaly", "--out", tmp_path / "first", *QUICK).finish()

    assert "[red]South connected." in output
    assert str(tmp_path / "first" / "report.html") in output
    metrics = metrics_of(tmp_path / "first")
    assert (metrics["sites"], metrics["test"]["n"], metrics["synthetic"]) == (2, 120, True)
    assert metrics["test"]["auc"] > 0.8
    page = (tmp_path / "first" / "report.html").read_text()
    assert "&lt;b&gt;North" in page
    assert "<b>North" not in page
    connections = psutil.Process(north.process.pid).net_connections("all")
    assert not [c for c in connections if c.status == psutil.CONN_LISTEN]

    # One agent stays up for the next run. The other is killed in the middle of it, and restarted.
    server = start(fed, "ecg-anomaly", "--out", tmp_path / "second", *QUICK, program="flower-server")
    wait_until(lambda: south.output.count("Connected") == 2)
    south.process.send_signal(signal.SIGSTOP)
    server.wait_for("Sites are reading")
    south.process.kill()
    server.wait_for("[red]South disconnected")
    start("agent", *sites[1], "--once").finish()
    server.finish()
    assert_same_model(tmp_path / "first", tmp_path / "second")
    north.process.send_signal(signal.SIGINT)
    north.finish(130)


def test_an_agent_from_another_federation_is_refused(tmp_path, beats_folder, start):
    address = f"127.0.0.1:{free_port()}"
    for name in ("ours", "theirs"):
        vitalfed("init", tmp_path / name, "--host", address)
        vitalfed("invite", tmp_path / name, "clinic", "--out", tmp_path / f"{name}.kit")
    server = start("server", tmp_path / "ours", "ecg-anomaly", "--out", tmp_path / "run")
    server.wait_for("Listening")
    refused = vitalfed("agent", tmp_path / "theirs.kit", "--data", beats_folder, code=2)
    assert "another federation" in refused.stderr
    server.process.send_signal(signal.SIGINT)
    assert "clinic connected" not in server.finish(130)
    assert not (tmp_path / "run").exists()


@pytest.fixture
def endless(tmp_path, beats_folder, start):
    """A simulation on `grpc` that is in the middle of training, and its agents."""
    (tmp_path / "temp").mkdir()
    arguments = ("--data", beats_folder, "--sites", 2, "--runtime", "grpc", "--set", "epochs=10000")
    environment = os.environ | {"TMPDIR": str(tmp_path / "temp")}
    run = start("simulate", "ecg-anomaly", *arguments, "--out", tmp_path / "run", env=environment)
    run.wait_for("Training")
    agents = psutil.Process(run.process.pid).children(recursive=True)
    assert len(agents) == 2
    return run, agents


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM], ids=["ctrl-c", "terminate"])
def test_stopping_leaves_no_process_and_no_key(endless, tmp_path, stop):
    run, agents = endless
    os.killpg(run.process.pid, stop)
    run.finish(130)
    assert not [agent for agent in agents if agent.is_running()]
    assert not list((tmp_path / "temp").glob("vitalfed-*"))


def test_agents_end_even_if_the_simulation_is_killed(endless):
    run, agents = endless
    run.process.kill()
    assert wait_until(
        lambda: all(not a.is_running() or a.status() == psutil.STATUS_ZOMBIE for a in agents), 30
    )


def test_a_simulation_fails_at_once_if_an_agent_dies(endless):
    run, agents = endless
    agents[0].kill()
    assert "ended (-9)" in run.finish(1)
    assert not agents[1].is_running()


def test_with_no_network_the_demo_says_so_and_is_labelled_synthetic(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PIP_")}
    environment |= {"PIP_NO_INDEX": "1", "PIP_CONFIG_FILE": os.devnull, "XDG_CACHE_HOME": str(tmp_path)}
    done = vitalfed("demo", "--out", tmp_path / "run", env=environment)
    assert "download" in done.stderr
    assert "SYNTHETIC" in done.stderr
    assert "SYNTHETIC" in done.stdout
    metrics = metrics_of(tmp_path / "run")
    assert (metrics["synthetic"], metrics["sites"], metrics["test"]["n"]) == (True, 3, 1000)
    assert "Synthetic data." in (tmp_path / "run" / "report.html").read_text()
