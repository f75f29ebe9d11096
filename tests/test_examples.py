"""The example apps, on real agents and on stock Flower."""

import json
import time

import numpy as np
import pytest

from harness import ROOT, free_port, vitalfed
from vitalfed.privacy.ledger import read_entries
from vitalfed.privacy.policy import Policy
from vitalfed.runtime.flower.engine import Engine
from vitalfed.server.federation.enrolment import Federation

APPS = {name: ROOT / "examples" / name for name in ("clustered", "svdd", "private")}


def assert_two_slopes(found):
    assert list(map(len, found["clusters"])) == [2, 2]
    np.testing.assert_allclose(sorted(found["slopes"]), [[-1, 2, -0.5], [1, -2, 0.5]], atol=0.1)
    assert found["loss"] < 0.02


@pytest.mark.long
def test_on_our_agents(tmp_path, start):
    federation = Federation.create(tmp_path / "fed", f"127.0.0.1:{free_port()}")
    states = [tmp_path / f"state-{node}" for node in range(4)]
    for node, state in enumerate(states):
        state.mkdir()
        Policy(flower_apps=APPS.values()).save(state)
        kit = federation.invite(f"site-{node}", tmp_path / f"{node}.kit").path
        start("agent", kit, "--data", state, "--state", state, "--node-config", f"partition-id={node}")

    def run(name, out, *options):
        vitalfed("server", tmp_path / "fed", APPS[name], "--out", tmp_path / out, *options)
        return json.loads((tmp_path / out / "result.json").read_text())

    assert_two_slopes(run("clustered", "clustered"))
    found = run("svdd", "svdd")
    assert found["false-alarms"] < 0.05 and found["caught"] > 0.95

    before = len(read_entries(states[0]))
    Policy(flower_apps=APPS.values(), epsilon_per_run=2).save(states[0])
    found = run("private", "private")
    assert found["accuracy"] > 0.9
    assert found["spent"] == pytest.approx([2, 4, 4, 4], rel=0.01)
    assert [bool(entry.charge) for entry in read_entries(states[0])][before:] == [True] * 6

    # The same site sends nothing of an app that is not private.
    assert len(run("clustered", "again", "--set", "rounds=1")["clusters"]) == 1
    last = json.loads((states[0] / "audit.jsonl").read_text().splitlines()[-1])
    assert "cannot be enforced" in last["declined"]


@pytest.mark.long
def test_on_stock_flower(tmp_path):
    pytest.importorskip("ray")
    engine = Engine(tmp_path, environment={"RAY_TMPDIR": "/tmp"})
    with engine.superlink("--insecure", "--simulation"):
        size = "num-supernodes=4 client-resources-num-cpus=1"
        run = engine.start({"rounds": 10}, "--federation-config", size, app=APPS["clustered"])
        while not engine.is_complete(run):
            time.sleep(3)
    assert_two_slopes(json.loads((tmp_path / "result.json").read_text()))
