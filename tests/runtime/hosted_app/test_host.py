"""ServerApps, one after another on a grid that stays open, with sites that are plain functions."""

import logging
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from flwr.app import ArrayRecord, Error, Message, MetricRecord, RecordDict

from small_apps import is_gone, write_app
from vitalfed.clients.agent.audit import SiteAudit
from vitalfed.common import InputError, RunError
from vitalfed.common.progress import Progress
from vitalfed.protocol import flower
from vitalfed.protocol.link import framing
from vitalfed.runtime.hosted_app.failures import Failures
from vitalfed.runtime.plain_app import conduct_app
from vitalfed.server.transport.grid import OversizeError, ResidentGrid

AVERAGE = """
from flwr.serverapp.strategy import FedAvg
@server.main()
def main(grid, context):
    FedAvg(fraction_evaluate=0).start(grid, ArrayRecord([np.zeros(1)]), num_rounds=2)
"""


class Sites(ResidentGrid):
    """Each answers at once, unless it is among the `failing` or the `silent`."""

    def __init__(self, *names):
        super().__init__()
        self.names = {self._admit(name): name for name in names}
        self.failing, self.silent, self.got = set(), set(), []

    def _deliver(self, messages):
        for message in messages:
            site, is_own = (
                self.names[message.metadata.dst_node_id],
                "vitalfed" in message.metadata.message_type,
            )
            self.got += [] if is_own else [message]
            if site in self.failing and not is_own:
                self._receive(site, Message(Error(0, f"{site} has no data"), reply_to=message))
            elif site not in self.silent or is_own:
                content = {"arrays": ArrayRecord([np.ones(1)]), "metrics": MetricRecord({"num-examples": 1})}
                self._receive(site, Message(RecordDict(content), reply_to=message))


@pytest.fixture
def grid():
    return Sites("north", "south")


@pytest.fixture
def conduct(grid, tmp_path, caplog, monkeypatch):
    caplog.set_level(logging.INFO, "vitalfed")

    def conduct(code, out="run", **options):
        app, sites = write_app(tmp_path / "app", code), list(grid.names.values())
        conduct_app(
            grid, app, {}, out=tmp_path / out, invited=sites, min_sites=None, progress=Progress(), **options
        )

    return conduct


def test_an_app_changes_nothing_in_the_coordinator_and_the_next_is_loaded_afresh(conduct, grid, tmp_path):
    def ours():
        return (
            Path.cwd(),
            list(sys.path),
            logging.getLogger("flwr").level,
            grid.patience,
            "pkg" in sys.modules,
        )

    before, printed, grid.silent = ours(), [], {"south"}
    code = """
    from concurrent.futures import ThreadPoolExecutor
    @server.main()
    def main(grid, context):
        (north, south), model = grid.get_node_ids(), ArrayRecord([np.ones(9)])
        ask = lambda node: Message(RecordDict({"model": model}), node, "query")
        ids = grid.push_messages(messages := [ask(north), ask(south)])
        assert ids == [own.metadata.message_id for own in messages]
        with ThreadPoolExecutor() as pool:
            slow = pool.submit(grid.send_and_receive, [ask(south)], timeout=1)
            while not (replies := grid.pull_messages(ids)):
                pass
            assert len(grid.send_and_receive([ask(north)])) == 1 and not slow.done()
        assert slow.result() == []
        Path("pid").write_text(str(os.getpid()))
        print("heard", *(own.metadata.src_node_id for own in replies))
        sys.exit(0)
    """
    conduct(code, printed=printed.append)
    assert printed == ["heard north"]
    assert grid.got[0].content["model"] is grid.got[1].content["model"]
    assert grid._next_request(flower.node_id("south")) is None
    assert is_gone(int((tmp_path / "run/pid").read_text()))
    with pytest.raises(RunError, match="ServerApp ended early: its process exited with code 7"):
        conduct("server.main()(lambda grid, context: os._exit(7))", "second")
    with pytest.raises(InputError, match="cannot be imported: SystemExit"):
        conduct("sys.exit(1)", "third")
    assert not (tmp_path / "third").exists()
    assert ours() == before


def test_when_every_reply_fails_the_run_does_and_sites_are_named(conduct, grid, caplog):
    grid.failing = {"north", "south"}
    with pytest.raises(RunError) as raised:
        conduct(AVERAGE)
    assert raised.value.exit_code == 1
    assert str(raised.value).splitlines() == [
        "Every reply to `train` failed.",
        "  north: north has no data.",
        "  south: south has no data.",
    ]
    assert "Received error in reply from north: north has no data" in caplog.text
    assert caplog.text.count("No answer to `train` from south") == 1
    assert not re.search(r"\b\d{19}\b", caplog.text)


def test_an_app_that_needs_more_sites_than_the_run_has_does_not_wait_for_ever(conduct):
    with pytest.raises(InputError, match="needs 3 sites, and the run has 2"):
        conduct(AVERAGE.replace("fraction_evaluate=0", "min_available_nodes=3"))


def test_what_counts_as_a_failed_run():
    both, failures = {"a": "no", "b": "no"}, Failures(2)
    failures.note("train", {"a"}, {"b": "no"}, spent=False)
    failures.note("train", (), {"b": "no"}, spent=False)
    failures.note("train", (), both, spent=True)
    assert failures.verdict() is None
    for _ in range(9):
        failures.note("train", (), both, spent=False)
    assert "one `train` exchange" in str(failures.verdict())
    with pytest.raises(RunError, match="10 times in a row"):
        failures.note("train", (), both, spent=False)


def test_an_app_cannot_swallow_the_refusal_of_an_oversize_request(conduct, grid, monkeypatch):
    monkeypatch.setattr(framing, "MAX_MESSAGE_BYTES", 10_000)
    code = """
    @server.main()
    def main(grid, context):
        content = RecordDict({"model": ArrayRecord([np.zeros(2000)])})
        while True:
            try:
                grid.send_and_receive([Message(content, node, "train") for node in grid.get_node_ids()])
            except BaseException:
                pass
    """
    with pytest.raises(OversizeError, match=r"16,\d{3} bytes is over the limit of 10,000 bytes"):
        conduct(code)
    assert grid.got == []


def test_the_limit_is_the_links_to_the_byte_in_both_directions(grid, monkeypatch, tmp_path):
    large = Message(RecordDict({"model": ArrayRecord([np.zeros(2000)])}), flower.node_id("north"), "train")
    grid.push_messages([large])
    monkeypatch.setattr(framing, "MAX_MESSAGE_BYTES", size := len(flower.encode(large)))
    grid.push_messages([large])
    monkeypatch.setattr(framing, "MAX_MESSAGE_BYTES", size - 1)
    with pytest.raises(OversizeError, match=f"{size:,} bytes"):
        grid.send_and_receive([Message(RecordDict(), flower.node_id("south"), "train"), large])
    assert len(grid.got) == 2

    reply = Message(RecordDict({"model": ArrayRecord([np.zeros(3000)])}), reply_to=large)
    sent = SiteAudit(tmp_path, "north", lambda: None).release(large, size, reply)
    assert f"size limit of {size - 1:,} bytes" in flower.decode(sent).error.reason
