import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding

from harness import ROOT
from vitalfed.common import InputError, audit
from vitalfed.common.errors import RefusalError
from vitalfed.common.files import read_json
from vitalfed.protocol.link import certificates
from vitalfed.server.federation import member_store
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.federation.members import Credential, Index, Members

STORED = ROOT / "tests" / "stored" / "format-1" / "federation"
# Revokes north in a copy of the folder for each step of that work, in a child that is killed at the step.
KILLED = """
import itertools, os, shutil, signal, sqlite3, sys
from pathlib import Path
from vitalfed.server.federation.enrolment import Federation

for last in itertools.count():
    folder = shutil.copytree(sys.argv[1], Path(sys.argv[2]) / str(last))
    if not (child := os.fork()):
        steps, connect = itertools.count(), sqlite3.connect
        def step(*_):
            if next(steps) == last:
                os.kill(os.getpid(), signal.SIGKILL)
        def traced(*arguments, **options):
            (base := connect(*arguments, **options)).set_trace_callback(step)
            return base
        sqlite3.connect = traced
        sys.addaudithook(lambda event, _: event in ("os.rename", "os.remove") and step())
        Federation(folder).revoke("north")
        os._exit(0)
    if (status := os.waitpid(child, 0)[1]) != signal.SIGKILL:
        sys.exit(bool(status))
"""
ADDING = """
import sys
from pathlib import Path
from vitalfed.server.federation.members import Credential, Members

members = Members(Path(sys.argv[1]))
print(flush=True)
input()
for _ in range(15):
    with members.transaction() as rows:
        serial = str(len(rows.of_site("x")))
        rows.put([Credential(site="x", serial=serial, expires="2100-01-01T00:00:00Z")])
"""


@pytest.fixture
def federation(tmp_path):
    return Federation.create(tmp_path / "fed", "localhost")


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(STORED, tmp_path / "old")


def good(site, serial, seconds=10**6):
    # Behind UTC, so that its text would sort as long past.
    return Credential(
        site=site,
        serial=serial,
        expires=datetime.now(timezone(timedelta(hours=-9))) + timedelta(seconds=seconds),
    )


def fill(federation, count):
    with federation.members.changing() as credentials:
        credentials += [good(f"site {n}", f"{n:x}") for n in range(len(credentials), count)]


def enrol(federation, presented):
    request = x509.CertificateSigningRequestBuilder(x509.Name([])).sign(certificates.new_key(), SHA256())
    signed = federation.certify(presented, request.public_bytes(Encoding.PEM))
    return certificates.serial(x509.load_pem_x509_certificate(signed.encode()))


def stored_list(*revoked):
    listed = json.loads((STORED / "federation.json").read_text())["invitations"]
    return [Credential(**own | {"revoked": True} if own["site"] in revoked else own) for own in listed]


@pytest.fixture
def steps(monkeypatch):
    """Gets an item for each instruction that SQLite carries out."""
    counted, connect = [], sqlite3.connect

    def counting(*arguments, **options):
        base = connect(*arguments, **options)
        base.set_progress_handler(lambda: counted.append(1), 1)
        return base

    monkeypatch.setattr(sqlite3, "connect", counting)
    return counted


def test_a_members_whole_life_costs_the_same_among_30_and_3000(steps, tmp_path):
    costs = []
    for count in (30, 3000):
        fill(Federation.create(tmp_path / str(count), "localhost"), count)
        steps.clear()
        federation = Federation(tmp_path / str(count))
        invitation = certificates.serial(federation.invite("a", tmp_path / f"{count}.kit").parsed)
        serial = enrol(federation, enrol(federation, invitation))
        assert (federation.members.refusal(serial), federation.is_enrolled("a")) == (None, True)
        federation.revoke("a")
        assert federation.members.refusal(serial) == "it has been revoked"
        costs.append(len(steps))
        assert (federation.folder / "federation.json").stat().st_size < 100
    assert 100 < costs[1] < costs[0] + 50


def test_a_patrol_reads_no_row_until_one_changes(steps, federation):
    fill(federation, 2000)
    serials = list(federation.members.credentials())
    assert federation.members.refusals(serials) == {}
    steps.clear()
    assert (federation.members.refusals(serials), len(federation.sites())) == ({}, 2000)
    assert len(steps) < 50
    Federation(federation.folder).revoke("site 10")
    assert federation.members.refusals([*serials, "other"]) == {
        "a": "it has been revoked",
        "other": "its kit is not on the federation's list",
    }
    assert "site 10" not in federation.sites()


def test_a_patrol_sees_an_expiry_though_nothing_was_written(federation, tmp_path):
    invitation = certificates.serial(federation.invite("c", tmp_path / "c.kit").parsed)
    with federation.members.changing() as credentials:
        credentials += [good("a", "1"), brief := good("b", "2", seconds=1)]
    assert (federation.members.refusals("12"), federation.sites()) == ({}, ["a", "b", "c"])
    time.sleep((brief.expires - datetime.now(UTC)).total_seconds() + 0.01)
    refused = federation.members.refusals(["1", "2", invitation])
    assert (refused.keys(), federation.sites()) == ({"2", invitation}, ["a", "c"])
    assert "expired on" in refused["2"]


def test_an_old_folder_moves_at_its_first_change_and_then_stops_the_old_release(old):
    running = Members(old)
    assert list(running.credentials().values()) == stored_list()
    assert [path.name for path in old.iterdir()] == ["federation.json"]
    Federation(old).revoke("north")
    assert running.read() == Index(server="coordinator.example:9443", invitations=stored_list("north"))
    assert "north" not in (old / "federation.json").read_text()
    with pytest.raises(InputError, match="Upgrade vitalfed"):
        read_json(old / "federation.json", newest=1)


def test_a_change_by_the_old_release_is_seen(old):
    running, index = Members(old), old / "federation.json"
    serial = stored_list()[-1].serial
    assert not running.credentials()[serial].revoked
    index.write_text(index.read_text().replace('"key"', '"revoked": true, "key"'))
    assert running.refusals([serial]) == {serial: "it has been revoked"}


def test_an_old_list_from_a_backup_undoes_no_revocation(old):
    (federation := Federation(old)).revoke("north")
    federation.sites()
    shutil.copy(STORED / "federation.json", old)
    for use in (federation.sites, lambda: federation.revoke("south")):
        with pytest.raises(InputError, match=r"is older than members\.sqlite"):
            use()
    index = old / "federation.json"
    index.write_text(index.read_text().replace('"format": 1', '"format": 2'))
    assert federation.members.read().credentials == stored_list("north")


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX")
def test_a_kill_at_any_step_leaves_the_list_as_before_or_as_after(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED, STORED, tmp_path], check=True, timeout=120)
    seen = set()
    for folder in tmp_path.iterdir():
        found = Members(folder).read().credentials
        assert found in (stored_list(), stored_list("north"))
        seen.add((read_json(folder / "federation.json", newest=2)["format"], found[0].revoked))
        Federation(folder).revoke("north")
        assert Members(folder).read().credentials == stored_list("north")
    assert seen == {(1, False), (2, False), (2, True)}


def test_processes_that_migrate_and_write_at_once_lose_nothing(old):
    command, pipe = [sys.executable, "-c", ADDING, old], subprocess.PIPE
    writers, reader = [subprocess.Popen(command, stdin=pipe, stdout=pipe) for _ in range(3)], Members(old)
    for writer in writers:
        writer.stdout.readline()
    with ThreadPoolExecutor() as pool:
        ends = [pool.submit(writer.communicate, b"\n", 60) for writer in writers]
        while not all(end.done() for end in ends):
            assert reader.read().credentials[:3] == stored_list()
            time.sleep(0.002)
    assert [writer.returncode for writer in writers] == [0, 0, 0]
    assert [own.serial for own in reader.of_site("x")] == list(map(str, range(45)))


def test_of_many_threads_with_one_invitation_one_is_enrolled(federation, tmp_path):
    invitation = certificates.serial(federation.invite("a", tmp_path / "a.kit").parsed)
    with ThreadPoolExecutor(8) as pool:
        tries = [
            pool.submit(enrol, own, invitation) for own in (federation, Federation(federation.folder)) * 4
        ]
    assert sorted(isinstance(own.exception(), RefusalError) for own in tries) == [False] + [True] * 7
    events = [own["event"] for own in audit.verified(federation.folder / audit.FILE)]
    assert events == ["created", "invited", "enrolled"]


def test_the_whole_list_can_be_read_changed_and_replaced(tmp_path):
    folder = tmp_path / "a?b#c%41 é"
    folder.mkdir()
    members, first, second = Members(folder), good("a", "2"), good("b", "1")
    members.write(Index(server="one:1", invitations=[first, second]))
    with pytest.raises(FileNotFoundError), members.changing() as credentials:
        credentials.clear()
        raise FileNotFoundError
    assert list(members.credentials().values()) == [first, second]
    members.write(index := Index(server="two:2", invitations=[second]))
    assert (members.read(), list(members.credentials())) == (index, ["1"])


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(b"text" * 5000),
        lambda path: os.truncate(path, 5000),
        lambda path: path.unlink(),
    ],
    ids=["empty", "foreign", "cut short", "missing"],
)
def test_a_damaged_store_lets_nobody_in_until_it_is_restored(federation, tmp_path, damage):
    fill(federation, 200)
    store = federation.folder / "members.sqlite"
    backup, _ = store.read_bytes(), federation.sites()
    damage(store)
    for use in (
        federation.sites,
        lambda: federation.members.refusal("1"),
        lambda: federation.members.refusals("1"),
        lambda: federation.invite("a", tmp_path / "a.kit"),
    ):
        with pytest.raises(InputError, match=r"members\.sqlite: .* Restore it from a backup"):
            use()
    assert not (tmp_path / "a.kit").exists()
    store.write_bytes(backup)
    assert federation.members.refusal("1") is None


def test_a_locked_store_is_named(federation, monkeypatch):
    monkeypatch.setattr(member_store, "WAIT_SECONDS", 0.05)
    fill(federation, 1)
    with closing(sqlite3.connect(federation.folder / "members.sqlite")) as other:
        other.execute("BEGIN EXCLUSIVE")
        for use in (federation.sites, lambda: federation.revoke("site 0")):
            with pytest.raises(InputError, match="another program has kept it locked"):
                use()
    assert federation.sites() == ["site 0"]


@contextmanager
def with_mode(folder, mode):
    """A copy with that mode, seen by a user whom modes bind."""
    with tempfile.TemporaryDirectory() as parent:
        Path(parent).chmod(0o755)
        copy, user = shutil.copytree(folder, Path(parent) / "fed"), os.geteuid()
        for path in (*copy.iterdir(), copy):
            path.chmod(mode)
        os.seteuid(user or 65534)
        try:
            yield copy
        finally:
            os.seteuid(user)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX")
@pytest.mark.parametrize("moved", [False, True])
def test_a_read_only_folder_is_listed_and_not_changed(old, moved):
    if moved:
        Federation(old).revoke("south")
    with with_mode(old, 0o555) as folder:
        assert list(Federation(folder).standing()) == ["north", "south"]
        with pytest.raises(InputError, match=r"cannot be written: (Permission denied|.* read-only)"):
            Federation(folder).revoke("north")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX")
def test_another_users_folder_is_named(old):
    with with_mode(old, 0) as folder, pytest.raises(InputError, match=r"Permission denied\. Run this as its"):
        Federation(folder)
