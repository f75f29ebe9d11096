"""One grid through several runs, with agents that only echo."""

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from flwr.app import Error, Message, RecordDict

from harness import wait_until
from vitalfed.clients.agent.link import Agent
from vitalfed.common import RunError, audit
from vitalfed.common.progress import Progress
from vitalfed.protocol.flower import node_id
from vitalfed.protocol.general import Describe
from vitalfed.protocol.run_settings import Job
from vitalfed.recipes import get_recipe
from vitalfed.reports.audit_summary import summarise
from vitalfed.runtime.deployment import carry_out
from vitalfed.runtime.study.orders import TrainOrder
from vitalfed.server.coordinator import Coordinator
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.run_folder import RunFolder
from vitalfed.server.transport import standing_grid
from vitalfed.server.transport.standing_grid import StandingGrid
from vitalfed.strategies.cohort.cohort import Cohort
from vitalfed.strategies.cohort.quorum import OFFLINE, Attendance


class Bench:
    def __init__(self, folder, pool, grid, federation):
        self.folder, self.pool, self.grid, self.federation, self.agents = folder, pool, grid, federation, []

    def agent(self, name, *, once=False, answer=lambda own: Message(own.content, reply_to=own), **options):
        kit = self.federation.invite(name, self.folder / f"{name}.kit")
        self.agents.append(Agent(kit, answer, server=f"127.0.0.1:{self.grid.port}", **options))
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


def test_a_revoked_site_is_called_so_and_not_waited_for(bench):
    gate = threading.Event()

    def revoked_at_work(message):
        bench.federation.revoke("a")
        gate.wait(20)
        return Message(message.content, reply_to=message)

    bench.agent("a", answer=revoked_at_work)
    with bench.run("run"):
        cohort = Cohort(bench.grid, Job(recipe="tabular", settings={}), {node_id("a"): "a"}, timeout=40)
        cohort.attendance, began = Attendance(1, 1, wait=40), time.monotonic()
        with pytest.raises(RunError, match="a: it has been revoked"):
            cohort.ask(Describe())
        gate.set()
        resumed = Coordinator(cohort.job, 0, 0).gather(bench.grid, 0, ["a"], grace=40, closed=True)
    assert resumed.attendance.absent == {"a": "it has been revoked"}
    assert time.monotonic() - began < 20
    bench.federation.invite("a", bench.folder / "again.kit")
    assert not bench.grid.barred(["a", "stranger"])


def test_an_answer_to_a_coordinator_that_has_gone_is_ended_when_another_run_begins(bench, monkeypatch):
    hung, ended = threading.Event(), threading.Event()

    def answer(message):
        if message.metadata.message_type == "train":
            hung.set()
            ended.wait(40)
        return Message(message.content, reply_to=message)

    def cut_the_link():
        with monkeypatch.context() as patch:
            patch.setattr(standing_grid, "_LONGEST_STREAM_SECONDS", 0)
            bench.grid.tend()
        bench.wait_for("a")

    bench.agent("a", answer=answer, on_run_end=ended.set)
    with pytest.raises(KeyboardInterrupt), bench.run("killed"):
        bench.grid.push_messages([Message(RecordDict(), node_id("a"), "train")])
        assert hung.wait(20)
        cut_the_link()
        wait_until(lambda: bench.grid.get_nodes() and bench.events("killed").count(("asked", "a")) == 2, 20)
        assert not ended.wait(0.3)
        raise KeyboardInterrupt
    bench.wait_for("a")
    with bench.run("next"):
        assert bench.ask("a")
        assert ended.is_set()


def test_a_run_that_fails_before_round_1_is_under_quorum_and_leaves_its_log_to_the_federation(bench):
    stalled, gate, out = [], threading.Event(), bench.folder / "run"

    class Following(Progress):
        def follow(self, status):
            self.status = status

    def leave(message):
        bench.agents[1].stop()
        gate.wait(20)
        return Message(message.content, reply_to=message)

    def watch():
        stalled.append(progress.status().stalled)
        if stalled[-1]:
            raise RunError("cancelled")

    bench.agent("a", answer=lambda message: Message(Error(0, "no"), reply_to=message))
    bench.agent("b", answer=leave)
    progress, values = Following(), {"model": "logistic", "offline_wait": 0, "quorum_wait": 20}
    with pytest.raises(RunError, match="cancelled"):
        carry_out(
            TrainOrder(recipe="tabular", settings=values, out=out),
            lambda: bench.grid.running(out, watch=watch, before_asking=lambda: None),
            get_recipe,
            invited=["a", "b"],
            progress=progress,
        )
    gate.set()
    assert not stalled[0] and not out.exists()
    summary = summarise(bench.federation.folder)
    assert [(run.recipe, run.sites["a"].replies) for run in summary.runs] == [
        ("tabular", {"query.describe": 1})
    ]
    assert str(out) in summary.events[-1]


def test_a_folder_stays_if_the_federation_cannot_take_its_log(tmp_path):
    (folder := RunFolder(tmp_path / "run")).begin("tabular", get_recipe("tabular").settings())
    audit.append(folder.path, [audit.entry("received", site="a")])
    (tmp_path / "fed" / audit.FILE).mkdir(parents=True)
    folder.release(abandon=True, federation=tmp_path / "fed")
    assert [own["event"] for own in audit.verified(folder.path / audit.FILE)] == ["received"]
