"""What a restarted server makes of the entry and the folder that a kill has left."""

import shutil
from contextlib import contextmanager
from datetime import UTC, datetime

import pytest

from harness import ROOT
from vitalfed.common import InputError, RunError, audit
from vitalfed.common.progress import Progress
from vitalfed.recipes import get_recipe
from vitalfed.runtime.standing.attempt import MOST_CRASHES, Attempt
from vitalfed.runtime.standing.client import hand_over
from vitalfed.runtime.study.orders import AppOrder, DescribeOrder, TrainOrder, stored_order
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.federation.run_queue import RunQueue
from vitalfed.server.run_folder import RunFolder


class ReachedGridError(Exception):
    pass


class Desk:
    """A queue with no server. An attempt ends where it would first meet the sites."""

    def __init__(self, folder):
        self.out, self.federation = folder / "run", Federation.create(folder / "fed", "localhost")
        self.federation.invite("a", folder / "a.kit")
        self.queue = RunQueue(self.federation.folder)

    def order(self, kind=TrainOrder, recipe="tabular", values=None, **fields):
        settings = get_recipe(recipe).settings(**values or {}).model_dump(mode="json")
        return kind(recipe=recipe, settings=settings, out=self.out, **fields)

    def app(self):
        return AppOrder(recipe="app", settings={}, out=self.out, app=ROOT / "tests/support/plain_app")

    def killed_in(self, order, **fields):
        self.queue.add(stored_order(order))
        self.queue.change(1, state="running", started=datetime.now(UTC), **fields)

    def attempt(self):
        return Attempt(self.queue.get(1), self.queue, self.federation, self, get_recipe).conduct(Progress())

    @contextmanager
    def running(self, out, **hooks):
        self.scope = RunFolder(out).stored_scope()
        raise ReachedGridError
        yield


@pytest.fixture
def desk(tmp_path):
    with (desk := Desk(tmp_path)).queue.serving():
        yield desk


def test_a_run_that_keeps_killing_the_server_is_given_up(desk):
    desk.killed_in(desk.order(), at_work=True)
    for _ in range(MOST_CRASHES - 1):
        with pytest.raises(ReachedGridError):
            desk.attempt()
    with pytest.raises(RunError, match=f"died {MOST_CRASHES} times.*--resume"):
        desk.attempt()


@pytest.mark.parametrize("excuse", ["waiting for sites", "stopped cleanly", "stored a round"])
def test_other_deaths_are_not_held_against_a_run(desk, excuse):
    desk.killed_in(order := desk.order(), at_work=excuse != "waiting for sites", crashes=MOST_CRASHES - 1)
    if excuse == "stopped cleanly":
        desk.queue.change(1, state="queued")
    if excuse == "stored a round":
        folder = RunFolder(desk.out)
        folder.begin("tabular", get_recipe("tabular").settings(**order.settings)).keep("part", {}, {})
        folder.release()
    with pytest.raises(ReachedGridError):
        desk.attempt()
    assert desk.queue.get(1).crashes == (0 if excuse == "stored a round" else MOST_CRASHES - 1)


def test_a_kill_before_the_scope_was_stored(desk):
    desk.killed_in(desk.order(sites=("a",)))
    (folder := RunFolder(desk.out)).begin("tabular", get_recipe("tabular").settings())
    folder.release()
    with pytest.raises(ReachedGridError):
        desk.attempt()
    assert desk.scope.sites == ("a",)


def test_a_kill_between_the_results_and_the_mark_repeats_nothing(desk, ecg_run):
    shutil.copytree(ecg_run, desk.out)
    (desk.out / "report.html").unlink()
    values = RunFolder(ecg_run).stored_settings("ecg-anomaly")
    desk.killed_in(desk.order(recipe="ecg-anomaly", values=values), at_work=True, crashes=MOST_CRASHES)
    assert desk.attempt().finished == RunFolder(ecg_run).load_results().finished
    assert (desk.out / "report.html").exists()


@pytest.mark.parametrize(
    ("kind", "asked", "refusal"),
    [
        ("describe", True, None),
        ("private describe", False, None),
        ("private describe", True, "privacy budgets"),
        ("app", False, None),
        ("app", True, "cannot be resumed"),
    ],
)
def test_what_cannot_resume_starts_again_only_if_that_costs_nothing(desk, kind, asked, refusal):
    values = {"epsilon": 1, "classes": ["a", "b"]} if "private" in kind else {}
    desk.killed_in(
        order := desk.app() if kind == "app" else desk.order(DescribeOrder, values=values), asked=asked
    )
    if kind != "app":
        (folder := RunFolder(desk.out)).begin("tabular", get_recipe("tabular").settings(**order.settings))
        folder.release()
    audit.append(desk.out, [audit.entry("run")])
    with pytest.raises(RunError if refusal else ReachedGridError, match=refusal):
        desk.attempt()
    audit.append(desk.out, [audit.entry("finished")])
    (desk.out / "metrics.json").write_text("{}")
    assert desk.attempt() is None


def test_a_folder_that_was_filled_while_the_order_waited_is_not_taken_over(desk, ecg_run):
    hand_over(desk.order(), desk.federation, get_recipe)
    shutil.copytree(ecg_run, desk.out)
    with pytest.raises(InputError, match="already exists"):
        desk.attempt()
    assert desk.queue.get(1).started is None


def test_bad_orders_are_refused_before_they_are_queued(desk, tmp_path):
    desk.federation.invite("gone", tmp_path / "gone.kit")
    desk.federation.revoke("gone")
    for order, cause in (
        (desk.order(sites=("a", "gone")), "'gone' cannot connect: it has been revoked"),
        (desk.order(sites=("b",)), "--sites: 'b'"),
        (desk.order(values={"quorum": 2}), "quorum = 2"),
        (desk.order(data=tmp_path), "has no data"),
        (desk.order(finish=True), "holds no run"),
        (desk.order(recipe="heart-sound"), "--data"),
        (desk.order(recipe="heart-sound", data=tmp_path / "none"), "no such file"),
        (desk.order(DescribeOrder, "heart-sound"), "no cohorts"),
        (desk.app().model_copy(update={"out": tmp_path}), "not an empty folder"),
    ):
        with pytest.raises(InputError, match=cause):
            hand_over(order, desk.federation, get_recipe)
    assert not desk.queue.latest()
    assert not desk.out.exists()


def test_only_the_same_order_with_resume_joins_one_in_the_queue(desk):
    hand_over(desk.order(min_sites=1), desk.federation, get_recipe)
    assert hand_over(desk.order(resume=True), desk.federation, get_recipe).number == 1
    for other in (
        desk.order(min_sites=1),
        desk.order(resume=True, values={"seed": 1}),
        desk.order(DescribeOrder),
    ):
        with pytest.raises(InputError, match=r"folder of run 1 .*--cancel 1"):
            hand_over(other, desk.federation, get_recipe)
    assert len(desk.queue.latest()) == 1
