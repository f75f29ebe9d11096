"""`simulate --runtime flower`, on a real SuperLink and Flower's Ray engine."""

import ipaddress
import signal

import psutil
import pytest

from harness import QUICK, assert_same_model, metrics_of, vitalfed, wait_until

pytest.importorskip("ray")


@pytest.mark.long
def test_the_flower_runtime_gives_the_model_of_the_other_two(tmp_path, beats_folder, ecg_run):
    arguments = ("--data", beats_folder, "--sites", 2, "--runtime", "flower", *QUICK)
    assert "Round 2/2" in vitalfed("simulate", "ecg-anomaly", *arguments, "--out", tmp_path / "run").stderr
    assert_same_model(tmp_path / "run", ecg_run)
    assert metrics_of(tmp_path / "run")["test"] == metrics_of(ecg_run)["test"]


@pytest.mark.long
def test_a_run_that_dies_is_a_failure_and_leaves_no_process(tmp_path, beats_folder, start):
    arguments = ("--data", beats_folder, "--sites", 2, "--runtime", "flower", "--set", "epochs=10000")
    run = start("simulate", "ecg-anomaly", *arguments, "--out", tmp_path / "run")
    run.wait_for("Training")
    family = psutil.Process(run.process.pid).children(recursive=True)
    addresses = {
        own.laddr.ip for process in family for own in process.net_connections() if own.status == "LISTEN"
    }
    assert all(ipaddress.ip_address(own.removeprefix("::ffff:")).is_loopback for own in addresses), addresses
    # Flower notices only after a minute without heartbeats, in which the training is to take no one's core.
    for own in family:
        if own.name().startswith("ray::"):
            own.suspend()
    (app,) = [own for own in family if any(part.endswith("flwr-simulation") for part in own.cmdline())]
    app.send_signal(signal.SIGTERM)
    assert "Flower's run ended as finished:failed" in run.finish(1)
    assert wait_until(lambda: all(not own.is_running() or own.status() == "zombie" for own in family), 30)
