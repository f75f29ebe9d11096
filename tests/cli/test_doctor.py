import re
import time
from datetime import UTC, datetime, timedelta

import pytest

from harness import free_port, vitalfed
from vitalfed.cli.doctor import _check_data
from vitalfed.clients.agent import checks
from vitalfed.privacy.policy import Policy
from vitalfed.protocol.link.kit import Kit
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.transport.grpc_grid import GrpcGrid


@pytest.fixture
def federation(tmp_path):
    made = Federation.create(tmp_path / "fed", f"127.0.0.1:{free_port()}")
    made.invite("north", tmp_path / "north.kit")
    return made


def listening(federation):
    return GrpcGrid(federation, host=federation.host, port=federation.port)


def link(kit, server=None):
    return {finding.check: finding for finding in checks.check_link(kit, server)}


def test_a_ready_site_passes_and_keeps_its_invitation(tmp_path, federation, beats_folder):
    with listening(federation):
        done = vitalfed("doctor", tmp_path / "north.kit", "--data", beats_folder)
    levels = {check: level for level, check in re.findall(r"^(\w+) +(\w+)", done.stdout, re.MULTILINE)}
    assert levels.pop("torch") in ("ok", "warning")
    assert levels == dict.fromkeys(["system", "memory", "kit", "connection", "clock", "policy", "data"], "ok")
    assert "ecg-anomaly reads 600 records" in done.stdout
    assert Kit.load(tmp_path / "north.kit").is_invitation
    assert federation.standing()["north"].invitation


def test_every_failure_is_listed_and_the_exit_code_is_1(tmp_path):
    (tmp_path / "bad.kit").write_text("{}")
    (tmp_path / "torch.py").write_text("import os, signal; os.kill(os.getpid(), signal.SIGILL)")
    arguments = ("doctor", tmp_path / "bad.kit", "--data", tmp_path / "lost", "--recipe", "tabular")
    output = vitalfed(*arguments, code=1, env={"PYTHONPATH": str(tmp_path)}).stdout
    assert re.search(r"failed +torch .*Illegal instruction.*Mend", output)
    assert re.search(r"failed +kit .*bad\.kit", output)
    assert re.search(r"failed +data .*lost", output)


def test_the_causes_of_a_failed_connection_are_told_apart(tmp_path, federation):
    kit = tmp_path / "north.kit"
    assert "No coordinator answers" in link(kit)["connection"].text
    with listening(Federation.create(tmp_path / "other", f"127.0.0.1:{federation.port}")):
        assert "another federation" in link(kit)["connection"].text
    federation.revoke("north")
    with listening(federation):
        assert "revoked" in link(kit)["connection"].text
    kit.chmod(0o644)
    assert "chmod 600" in link(kit)["kit"].text


@pytest.mark.parametrize(
    ("columns", "recipe"), [("age,heart_rate", "tabular"), ("age,RMSSD_ms", "hrv-clusters")]
)
def test_a_table_is_named_by_what_it_holds(tmp_path, columns, recipe):
    rows = "".join(f"{30 + row},{60 + row % 7},{row % 2}\n" for row in range(40))
    (table := tmp_path / "table.csv").write_text(f"{columns},label\n{rows}")
    assert _check_data(table, None, Policy(), []).text.startswith(f"{recipe} reads 40 records")


def test_an_invitation_lasts_as_long_as_invite_said(tmp_path, federation):
    end = datetime.now(UTC) + timedelta(days=14)
    assert f"until {end:%Y-%m-%d}" in link(tmp_path / "north.kit")["kit"].text
    late = link(federation.invite("south", tmp_path / "south.kit", days=1e-9).path)["kit"]
    assert (late.level, "has expired" in late.text) == ("failed", True)


def test_a_wrong_option_is_not_blamed_on_the_kit(tmp_path, federation):
    for server, proxy, culprit in (("a:b", None, "connection"), (None, "socks5://p:1", "proxy")):
        found = checks.check_link(tmp_path / "north.kit", server, proxy=proxy)
        assert [own.check for own in found if own.level == "failed"] == [culprit]


def test_a_clock_is_judged_by_the_coordinators():
    assert checks.check_clock(time.time() - 20).level == "ok"
    late = checks.check_clock(time.time() + 3600)
    assert (late.level, "3,600 s behind" in late.text) == ("warning", True)


@pytest.mark.parametrize(
    ("total", "free", "limit", "level"),
    [
        (906, 700, "max", "ok"),
        (906, 300, "max", "warning"),
        (426, 300, "max", "failed"),
        (8000, 7000, 2**28, "failed"),
    ],
)
def test_memory(tmp_path, total, free, limit, level):
    for folder in ("proc", "sys/fs/cgroup"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "proc/meminfo").write_text(f"MemTotal: {total * 1024} kB\nMemAvailable: {free * 1024} kB\n")
    (tmp_path / "sys/fs/cgroup/memory.max").write_text(f"{limit}\n")
    assert checks.check_memory(tmp_path).level == level


def test_a_32_bit_system_fails(monkeypatch):
    monkeypatch.setattr(checks.struct, "calcsize", lambda code: 4)
    assert "install the 64-bit OS" in checks.check_system().text
