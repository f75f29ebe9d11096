"""One grid through several runs, with agents that only echo."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from flwr.app import Message, RecordDict

from harness import wait_until
from vitalfed.clients.agent.link import Agent
from vitalfed.common import RunError, audit
from vitalfed.protocol.flower import node_id
from vitalfed.protocol.general import Describe
from vitalfed.protocol.run_settings import Job
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.transport import standing_grid
from vitalfed.server.transport.standing_grid import StandingGrid
from vitalfed.strategies.cohort.cohort import Cohort
from vitalfed.strategies.cohort.quorum import OFFLINE, Attendance


class Bench:
    def __init__(self, folder, pool, grid, federation):
        self.folder, self.pool, self.grid, self.federation, self.agents = folder, pool, grid, federation, []

    def agent(self, name, *, once=False, answer=lambda message: Message(message.content, reply_to=message)):
        kit = self.federation.invite(name, self.folder / f"{name}.kit")
        self.agents.append(Agent(kit, answer, server=f"127.0.0.1:{self.grid.port}"))
        served = self.pool.submit(self.agents[-1].serve, once=once)
        self.wait_for(name)
        return served

    def wait_for(self, name):
        wait_until(lambda: name in self.grid.online(), 20)

    def run(self, name):
        return self.grid.running(self.folder / name, watch=lambda: None, before_asking=lambda: None)

    def ask(self, site):
        return self.grid.send_and_receive([Message(RecordDict(), node_id(site), "query")], timeout=20)

    def events(self, name):
        return [(own["event"], own.get("site")) for own in audit.verified(self.folder / name / audit.FILE)]


@pytest.fixture
def bench(tmp_path):
    federation = Federation.create(tmp_path / "fed", "localhost")
    with ThreadPoolExecutor() as pool, StandingGrid(federation, host="127.0.0.1", port=0) as grid:
        yield (bench := Bench(tmp_path, pool, grid, federation))
        for agent in bench.agents:
            agent.stop()


def test_only_the_sites_that_took_part_are_sent_away_and_the_next_run_begins_afresh(bench):
    grid, leaver, bystander = bench.grid, bench.agent("a", once=True), bench.agent("b", once=True)
    with bench.run("first"):
        first, grid.patience = grid.run.run_id, 1
        assert bench.ask("a")
    with bench.run("second"):
        assert (grid.online(), grid.patience, grid.run.run_id != first) == ({"b"}, math.inf, True)
        assert {site: own.from_site for site, own in grid.traffic.items()} == {"b": 0}
        assert leaver.result(20) is None
        assert not bystander.done()
        assert bench.ask("b")
    assert bystander.result(20) is None
    assert [own for own in bench.events("second") if own[0] != "disconnected"] == [
        ("connected", "b"),
        ("asked", "b"),
        ("received", "b"),
    ]
    assert ("connected", "a") in bench.events("fed")
    assert not {"asked", "received"} & {event for event, _ in bench.events("fed")}


def test_what_a_failed_run_left_unanswered_does_not_reach_the_next(bench):
    seen, gate = [], threading.Event()

    def slow(message):
        seen.append(message.metadata.message_type)
        gate.wait(20)
        return Message(message.content, reply_to=message)

    bench.agent("a", answer=slow)
    with pytest.raises(RunError), bench.run("failed"):
        bench.grid.push_messages([Message(RecordDict(), node_id("a"), "train") for _ in range(2)])
        wait_until(lambda: seen)
        raise RunError("cancelled")
    gate.set()
    with bench.run("next"):
        assert len(bench.ask("a")) == 1
    assert seen == ["train", "query"]


def test_a_folder_that_cannot_take_its_log_fails_only_its_own_run(bench):
    bench.agent("a")
    (bench.folder / "file").write_text("")
    with pytest.raises(Exception, match="cannot be created"), bench.run("file"):
        pass
    with bench.run("next"):
        assert bench.ask("a")


def test_sites_dial_again_for_a_smaller_window_and_to_renew_and_once_outlasts_both(bench, monkeypatch):
    served, grid = bench.agent("a", once=True), bench.grid
    wide = grid._window
    for number in range(15):
        bench.federation.invite(f"site-{number}", bench.folder / f"{number}.kit")
    grid.suit_members()
    assert grid._window == wide / 4
    bench.wait_for("a")
    with monkeypatch.context() as patch:
        patch.setattr(standing_grid, "_LONGEST_STREAM_SECONDS", 0)
        grid.tend()
    bench.wait_for("a")
    grid.tend()
    assert bench.events("fed").count(("connected", "a")) == 3
    assert not served.done()


def test_a_run_can_be_cancelled_while_it_waits_for_a_quorum_and_sends_nothing(bench):
    def cancelled():
        raise RunError("cancelled")

    with bench.grid.running(bench.folder / "run", watch=cancelled, before_asking=cancelled):
        cohort = Cohort(bench.grid, Job(recipe="tabular", settings={}), {node_id("a"): "a"}, timeout=20)
        cohort.attendance = Attendance(1, 1, wait=1, absent={"a": OFFLINE})
        with pytest.raises(RunError, match="cancelled"):
            cohort.ask(Describe())
