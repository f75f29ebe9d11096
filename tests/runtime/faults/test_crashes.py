"""Coordinators and agents are real processes on loopback, and are killed."""

import json
import signal

import psutil
import pytest

from harness import assert_same_model, independent_epsilon, metrics_of, vitalfed, wait_until

TREES = {"model": "extra_trees", "trees": 20}


def kill(command):
    command.process.kill()
    command.process.wait()


@pytest.mark.long
def test_kills_a_full_disk_and_resuming_give_the_unbroken_model(hospitals, tmp_path):
    agents, settings = hospitals.agents(), {"rounds": 60, "strategy": "fedadam", "epochs": 5}
    hospitals.server("whole", **settings).finish()

    server = hospitals.server("run", "--resume", **settings)
    server.wait_for("Listening")
    kill(server)
    assert "--resume" in hospitals.server("run", **settings).finish(2)
    assert "began with rounds = 60, not 9" in hospitals.server("run", "--resume", rounds=9).finish(2)

    server = hospitals.server("run", "--resume")
    wait_until(lambda: hospitals.rounds("run") >= 3)
    kill(agents["north"])
    assert "another coordinator" in hospitals.server("run", "--resume").finish(2)
    hospitals.agent("north")
    stored = hospitals.rounds("run")
    wait_until(lambda: hospitals.rounds("run") >= stored + 3)
    kill(server)

    server, stored = hospitals.server("run", "--resume"), hospitals.rounds("run")
    wait_until(lambda: hospitals.rounds("run") > stored)
    psutil.Process(server.process.pid).rlimit(psutil.RLIMIT_FSIZE, (4000, 4000))
    output = server.finish(1)
    assert "cannot be written" in output
    assert "--resume" in output

    assert hospitals.rounds("run") < 60
    assert "Resuming after round" in hospitals.server("run", "--resume").finish()
    assert_same_model(tmp_path / "whole", tmp_path / "run")
    whole, resumed = metrics_of(tmp_path / "whole"), metrics_of(tmp_path / "run")
    assert (resumed["test"], [own["sites"] for own in resumed["rounds"]]) == (whole["test"], [3] * 60)
    assert not list((tmp_path / "run").rglob(".*"))
    assert "already complete" in hospitals.server("run", "--resume").finish()
    assert (
        "are in this log" in vitalfed("audit", hospitals.state("north"), "--against", tmp_path / "run").stdout
    )


@pytest.mark.long
def test_a_resumed_private_run_forgets_no_spending_and_pays_for_nothing_twice(hospitals, tmp_path):
    hospitals.agents("east", "north")
    server = hospitals.server("run", "--epsilon", 4, "--min-sites", 2, rounds=40)
    wait_until(lambda: hospitals.rounds("run") >= 3)
    kill(server)
    assert hospitals.rounds("run") < 40
    # As if the kill had come just before the checkpoint, after all sites had paid for that round.
    max((tmp_path / "run" / "checkpoints").glob("round-*")).unlink()
    hospitals.server("run", "--resume").finish()

    lines = (hospitals.state("east") / "ledger.jsonl").read_text().splitlines()
    metrics, spent = (
        metrics_of(tmp_path / "run"),
        independent_epsilon(json.loads(own)["charge"] for own in lines),
    )
    assert metrics["privacy"]["sites"]["east"]["epsilon"] == pytest.approx(spent, rel=1e-3)
    assert 3.9 < spent <= 4
    assert [own["sites"] for own in metrics["rounds"]] == [2] * 40
    for folder in (hospitals.state("east"), tmp_path / "run"):
        (run,) = json.loads(vitalfed("audit", folder, "--json").stdout)["runs"]
        assert run["sites"]["east"]["epsilon"] == pytest.approx(spent, rel=1e-3)


@pytest.mark.long
def test_a_round_goes_on_with_a_quorum_and_stops_resumably_without_one(hospitals, tmp_path):
    agents = hospitals.agents()
    server = hospitals.server("run", rounds=90, epochs=5, offline_wait=1, quorum_wait=2)
    wait_until(lambda: hospitals.rounds("run") >= 1)
    kill(agents["east"])
    server.wait_for("The run goes on without east: it is offline")
    stored = hospitals.rounds("run")
    wait_until(lambda: hospitals.rounds("run") > stored + 1)
    kill(agents["south"])
    output = server.finish(1)
    assert "1 of the 3 sites can take part; the run needs 2.\n  east, south: it is offline." in output
    assert "Waiting up to 2 s" in output

    hospitals.agents("east", "south")
    hospitals.server("run", "--resume", offline_wait=60).finish()
    sites = [own["sites"] for own in metrics_of(tmp_path / "run")["rounds"]]
    assert (sites[0], min(sites), sites[-1], len(sites)) == (3, 2, 3, 90)
    assert "went on without east" in (tmp_path / "run" / "report.html").read_text()


def test_a_masked_sum_waits_for_a_restarted_site_and_loses_nothing(hospitals, tmp_path):
    agents, settings = hospitals.agents(), TREES | {"secure_aggregation": True, "quorum": 3}
    hospitals.server("whole", **settings).finish()
    server = hospitals.server("run", offline_wait=0, **settings)
    wait_until(lambda: hospitals.rounds("run") >= 1)
    agents["east"].process.send_signal(signal.SIGSTOP)
    kill(agents["east"])
    server.wait_for("Waiting up to 600 s")
    hospitals.agent("east")
    server.finish()
    assert_same_model(tmp_path / "whole", tmp_path / "run")
