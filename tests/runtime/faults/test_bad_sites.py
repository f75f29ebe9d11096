"""One of the agent processes misbehaves, or does not fit."""

import shutil

import numpy as np

from harness import metrics_of, vitalfed, wait_until
from vitalfed.server.journal import Journal

TREES = {"model": "extra_trees", "trees": 5}


def test_bad_and_late_updates_are_dropped_and_reported(hospitals, tmp_path):
    hospitals.agents("east", "north")
    faults = ["nan", "ok", "shape", "ok", "size", "ok", "count", "ok", "crash", "ok"]
    odd = hospitals.agent("south", odd=" ".join(faults))
    output = hospitals.server("run", rounds=10).finish()
    for cause in ("finite numbers", "has shape", "beyond 1024", "more records than", "failed with KeyError"):
        assert any("without south" in line and cause in line for line in output.splitlines()), cause
    assert [own["sites"] for own in metrics_of(tmp_path / "run")["rounds"]] == [2, 3] * 5
    assert metrics_of(tmp_path / "run")["test"]["accuracy"] > 0.85
    assert "0451 in /ward" in odd.output
    everything = output.encode() + b"".join(path.read_bytes() for path in (tmp_path / "run").glob("*.*"))
    assert b"/ward" not in everything

    (tmp_path / "odd.txt").write_text("ok late ok ok")
    output = hospitals.server("late", rounds=4, round_timeout=3).finish()
    assert "without south: it did not reply within round_timeout" in output
    assert [own["sites"] for own in metrics_of(tmp_path / "late")["rounds"]] == [3, 2, 3, 3]
    assert np.abs(Journal.open(tmp_path / "late").load(4)[1]["weights"].mean()) < 0.3
    assert "1 x train (not counted)" in vitalfed("audit", tmp_path / "late").stdout


def test_what_does_not_match_is_named_before_round_1(hospitals, tmp_path):
    hospitals.agents("east", "north")
    other = hospitals.agent("south", odd="", ODD_VERSION="7.0.0")
    assert "south: it has vitalfed 7.0.0 and the coordinator 0." in hospitals.server("run", **TREES).finish(1)
    other.process.kill()
    other.process.wait()
    hospitals.agent("south")

    table = tmp_path / "south" / "visits.csv"
    header, *rows = table.read_text().splitlines()
    table.write_text("\n".join([header.replace("z", "zeta"), *rows]))
    assert "has the features 'z', 'zeta'" in hospitals.server("run", **TREES).finish(2)
    table.write_text("\n".join([header, *(row.replace("a", "yes").replace("b", "no") for row in rows)]))
    assert "south has the labels no, yes, and the other sites a, b" in hospitals.server(
        "run", **TREES
    ).finish(2)
    assert not (tmp_path / "run").exists()


def test_a_sites_policy_is_kept(hospitals):
    vitalfed("policy", "--state", hospitals.state("east"), "--set", "recipes=ecg-anomaly,actigraphy")
    assert (
        "min_records = 500"
        in vitalfed("policy", "--state", hospitals.state("north"), "--set", "min_records=500").stdout
    )
    assert (
        "nearest is 'tabular'"
        in vitalfed("policy", "--state", hospitals.state("south"), "--set", "recipes=tabula", code=2).stderr
    )
    hospitals.agents()
    output = hospitals.server("run", **TREES).finish(1)
    assert "east: its policy does not allow this recipe" in output
    assert "north: its policy demands 500 records" in output
    assert "1 x query.describe (declined)" in vitalfed("audit", hospitals.state("east")).stdout


def test_a_kit_is_used_once_renewed_and_revoked_on_a_live_link(hospitals, tmp_path):
    kit, copy = tmp_path / "east.kit", shutil.copy(tmp_path / "east.kit", tmp_path / "copy.kit")
    agent, server = hospitals.agent("east"), hospitals.server("run", **TREES)
    agent.wait_for("Connected")
    assert "already been used" in vitalfed("agent", copy, "--data", tmp_path / "north", code=1).stderr

    shutil.copy(kit, copy)
    vitalfed("renew", kit)
    wait_until(lambda: agent.output.count("Connected") == 2)
    assert "replaced by a newer one" in vitalfed("agent", copy, "--data", tmp_path / "north", code=1).stderr

    assert "east: enrolled, until" in vitalfed("sites", tmp_path / "fed").stdout
    vitalfed("revoke", tmp_path / "fed", "east")
    assert "it has been revoked" in agent.finish(1)
    server.wait_for("east was refused: it has been revoked")
    events = [line.split("  ")[1] for line in vitalfed("audit", tmp_path / "fed").stdout.splitlines()[:-1]]
    assert events[-3:] == ["enrolled", "renewed", "revoked"]
