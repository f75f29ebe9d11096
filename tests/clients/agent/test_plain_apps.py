"""A site's end of a plain app, asked directly."""

import py_compile
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from flwr.app import ConfigRecord, Message, RecordDict

from harness import wait_until
from small_apps import is_gone, write_app
from vitalfed.cli.audit import audit
from vitalfed.clients.agent.audit import SiteAudit
from vitalfed.privacy.policy import Policy
from vitalfed.protocol import flower
from vitalfed.protocol.link import framing
from vitalfed.protocol.run_settings import JOB_KEY, Job
from vitalfed.reports.audit_summary import summarise
from vitalfed.runtime.apps import Responder
from vitalfed.runtime.site import Site

APP = """
print("loading")
@client.query()
def query(message, context):
    os.write(1, b"noise \\xff")
    memory = context.state.setdefault("memory", ConfigRecord({"calls": 0}))
    memory["calls"] += 1
    scope = {**globals(), **locals()}
    exec(message.content["do"]["code"], scope)
    return scope.get("reply") or say(message, pid=os.getpid(), calls=memory["calls"], got=scope.get("got", 0))
"""
LATE = "from pkg.late import got"


class Clinic:
    def __init__(self, folder):
        self.state = folder / "state"
        self.state.mkdir()
        self.site = Site("north", folder, state=self.state)
        self.responder = Responder(self.site, {}, node_config={"state": str(self.state)})
        self.audit = SiteAudit(self.state, "north", lambda: 7.0, self.site.last_policy)

    def allow(self, *apps, **demands):
        Policy(flower_apps=apps, **demands).save(self.state)

    def ask(self, code="", *, app="app 1.0.0", run="r1"):
        flower.become_node(1, 1)
        job = ConfigRecord({"json": Job(recipe=f"flower:{app}", settings={}, run=run).model_dump_json()})
        request = Message(RecordDict({JOB_KEY: job, "do": ConfigRecord({"code": code})}), 2, "query")
        reply = flower.decode(self.audit.release(request, 0, self.responder(request)))
        return reply.error.reason if reply.has_error() else dict(reply.content["said"])


@pytest.fixture
def clinic(tmp_path, monkeypatch):
    yield (own := Clinic(tmp_path))
    own.responder.end_run()


def hash_by_hand(folder):
    command = "find pyproject.toml pkg -name '*.py' -o -name pyproject.toml | LC_ALL=C sort | xargs sha256sum"
    return subprocess.check_output(f"{command} | sha256sum", shell=True, cwd=folder, text=True).split()[0]


@pytest.mark.skipif(not shutil.which("sha256sum"), reason="needs sha256sum")
def test_each_run_is_answered_by_the_code_whose_hash_is_logged(clinic, tmp_path, capsys):
    app = write_app(tmp_path / "app", APP, late="got = 1", deleted="got = 5")
    other = write_app(tmp_path / "other", APP, name="other", late="got = 0")
    unchecked = py_compile.PycInvalidationMode.UNCHECKED_HASH
    py_compile.compile(other / "pkg/late.py", invalidation_mode=unchecked)
    (other / "pkg/late.py").write_text("got = 3")
    clinic.allow(app, other)
    hashes, first = [hash_by_hand(app)], clinic.ask()

    shutil.rmtree(app)
    write_app(app, APP, version="2.0.0", late="got = 2", added="")
    assert clinic.ask(LATE) == first | {"got": 1, "calls": 2}
    assert clinic.ask("from pkg.deleted import got")["got"] == 5
    assert "ImportError" in clinic.ask("import pkg.added")

    assert clinic.ask(LATE, app="app 2.0.0", run="r2")["got"] == 2
    assert is_gone(first["pid"])
    assert clinic.ask(LATE, app="other 1.0.0", run="r3")["got"] == 3
    assert "pkg" not in sys.modules

    hashes += map(hash_by_hand, (app, other))
    runs = summarise(clinic.state).runs
    assert [(run.run, run.code) for run in runs] == [(f"r{n}", [own]) for n, own in enumerate(hashes, 1)]
    assert [run.sites["north"].epsilon for run in runs] == [None] * 3
    audit(state=clinic.state)
    assert f"run r2 of flower:app 2.0.0\n  code: {hashes[1]}\n" in capsys.readouterr().out


def test_whatever_the_app_does_fails_one_reply_and_its_words_stay(clinic, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(framing, "MAX_MESSAGE_BYTES", 10_000)
    clinic.allow(write_app(tmp_path / "app", APP))
    failures = {
        "raise ValueError('Mrs Smith')": "the app failed with ValueError; its own log has the details",
        "sys.exit('Mrs Smith')": "the app failed with SystemExit; its own log has the details",
        "reply = 'Mrs Smith'": "the app failed with TypeError; its own log has the details",
        "reply = Message(Error(0, 'Mrs Smith'), reply_to=message)": "the app failed; its own log says why",
        "got = 'x' * 10_000": "its reply is over the size limit of 10,000 bytes for one message",
    }
    assert {code: clinic.ask(code) for code in failures} == failures
    assert "ValueError: Mrs Smith" in caplog.text
    assert "size limit of 10,000 bytes" in caplog.text
    assert clinic.ask()["calls"] == 6

    worker = clinic.ask("import time\nif not (got := os.fork()): time.sleep(60); os._exit(0)")["got"]
    assert "ended without an answer" in clinic.ask("os._exit(3)")
    assert "exited with code 3" in caplog.text
    wait_until(lambda: is_gone(worker), 5)

    with ThreadPoolExecutor() as pool:
        mark = tmp_path / "busy"
        hung = pool.submit(clinic.ask, f"import time; Path({str(mark)!r}).touch(); time.sleep(60)")
        wait_until(mark.exists)
        clinic.responder.end_run()
        assert "ended without an answer" in hung.result(5)


def test_under_a_demand_for_privacy_only_a_vouched_reply_leaves(clinic, tmp_path):
    clinic.allow(write_app(tmp_path / "app", APP), budget=5)
    clinic.site.ledger.open()
    vouched = """
from vitalfed.clients.agent.plain_apps import vouch_for
from vitalfed.privacy.ledger import Ledger
(ledger := Ledger(Path(context.node_config["state"]))).open()
ledger.close()
reply = say(message, got=1)
reply.content["metrics"] = MetricRecord({"epsilon": 0.5})
vouch_for(reply)
"""
    assert clinic.ask(vouched) == {"got": 1}
    assert "cannot be enforced" in clinic.ask(vouched + "reply.content['said']['got'] = 2")
    assert "cannot be enforced" in clinic.ask()
    assert summarise(clinic.state).runs[0].sites["north"].epsilon == 0.5


def test_a_busy_app_and_what_it_started_die_with_a_killed_host(tmp_path):
    code = """
    import ctypes, subprocess
    worker = subprocess.Popen(["sleep", "60"])
    print(os.getpid(), worker.pid)
    ctypes.PyDLL(None).sleep(60)  # It holds the interpreter's lock.
    """
    host = """
import pathlib, sys
from vitalfed.protocol.app_process.process import AppProcess
from vitalfed.protocol.flower_project import FlowerProject
process = AppProcess("vitalfed.clients.agent.app_main", lambda line, out: out and print(line, flush=True))
process.load(FlowerProject.read(pathlib.Path(sys.argv[1])), "clientapp")
"""
    command = [sys.executable, "-c", host, write_app(tmp_path, code)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        pids = [int(own) for own in process.stdout.readline().split()]
        assert [is_gone(pid) for pid in pids] == [False, False]
        process.kill()
    wait_until(lambda: all(map(is_gone, pids)), 5)
