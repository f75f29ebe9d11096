"""Real agents that have pinned one another."""

import shutil
import stat

from harness import metrics_of, vitalfed
from vitalfed.privacy.policy import Policy
from vitalfed.protocol.link import pins

TREES = {"model": "id3", "max_depth": 2, "secure_aggregation": "true"}


def test_sites_that_pinned_four_refuse_a_run_of_three(hospitals, tmp_path):
    names = (*hospitals.names, "west")
    shutil.copytree(tmp_path / "east", tmp_path / "west")
    hospitals.federation.invite("west", tmp_path / "west.kit")
    peers = [vitalfed("pin", tmp_path / f"{name}.kit").stdout.strip() for name in names]
    assert stat.S_IMODE(pins.key_file(tmp_path / "west.kit").stat().st_mode) == 0o600
    for name in names:
        hospitals.state(name).mkdir()
        Policy(peers=peers).save(hospitals.state(name))
    agents = hospitals.agents(*names)

    hospitals.server("four", **TREES).finish()
    assert metrics_of(tmp_path / "four")["rounds"][-1]["sites"] == 4
    assert "now holds this site's own key" in agents["west"].output
    assert vitalfed("pin", tmp_path / "west.kit").stdout.strip() == peers[-1]

    hospitals.federation.revoke("west")
    output = hospitals.server("three", **TREES).finish(1)
    assert "east, north, south: its policy demands the peer west in every sum" in output
    assert not hospitals.rounds("three")
