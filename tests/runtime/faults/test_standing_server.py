"""A server that stays up, as real processes on loopback."""

import signal

import pytest

from harness import assert_same_model, vitalfed, wait_until
from vitalfed.common import RunError, audit
from vitalfed.common.progress import Progress
from vitalfed.recipes import get_recipe
from vitalfed.reports.audit_summary import summarise
from vitalfed.runtime.standing.client import follow, hand_over
from vitalfed.runtime.study.orders import DescribeOrder, TrainOrder
from vitalfed.server.federation.run_queue import RunQueue

ROUNDS = 40


@pytest.mark.long
def test_a_queue_through_a_cancel_a_revocation_a_fault_a_kill_and_a_stop(hospitals, start):
    folder, federation = hospitals.folder, hospitals.federation
    queue, standing = RunQueue(federation.folder), ("server", federation.folder, "--live", "off")

    def give(out, kind=TrainOrder, **fields):
        settings = get_recipe("tabular").settings(rounds=ROUNDS).model_dump(mode="json")
        order = kind(recipe="tabular", settings=settings, out=folder / out, **fields)
        return hand_over(order, federation, get_recipe).number

    server = start(*standing)
    north = hospitals.agent("north")
    federation.revoke("east")
    server.wait_for("Ready for runs")

    # South never comes. One run that waits for it is cancelled, and the next goes on once it is revoked.
    assert (give("cancelled"), give("unbroken")) == (1, 2)
    queue.add({"kind": "train", "recipe": "tabular", "out": str(folder / "damaged")})
    command = hospitals.server("broken", "--min-sites", 1, "--listen", "127.0.0.1:1", rounds=ROUNDS)
    command.wait_for("Run 4 is behind run 1 (train tabular")
    assert "Run 1 was cancelled" in vitalfed("queue", federation.folder, "--cancel", 1).stdout
    with pytest.raises(RunError, match="cancelled"):
        follow(queue, 1, Progress())
    assert not (folder / "cancelled").exists()
    wait_until(lambda: queue.get(2).started and not queue.get(2).at_work)
    federation.revoke("south")
    described = give("described", DescribeOrder)

    wait_until(lambda: hospitals.rounds("broken") >= 2)
    north.process.send_signal(signal.SIGSTOP)
    server.process.kill()
    command.wait_for("The server has stopped. Run 4 stays in the queue")
    assert hospitals.rounds("broken") < ROUNDS
    north.process.send_signal(signal.SIGCONT)
    server = start(*standing)
    output = command.finish()
    for words in (
        "--listen has no effect",
        "Resuming after round",
        f"Round {ROUNDS}/{ROUNDS}",
        "report.html",
    ):
        assert words in output
    assert "The cohort for tabular: 1 site" in follow(queue, described, Progress())
    assert_same_model(folder / "unbroken", folder / "broken")
    assert [(own.state, own.code) for own in queue.latest()] == [
        ("cancelled", 1),
        ("done", 0),
        ("failed", 2),
        ("done", 0),
        ("done", 0),
    ]
    for run in ("unbroken", "broken", "described"):
        assert summarise(hospitals.state("north"), against=folder / run).matched
        assert [own["event"] for own in audit.verified(folder / run / audit.FILE)].count("finished") == 1

    stopped = give("stopped")
    wait_until(lambda: hospitals.rounds("stopped"))
    server.process.terminate()
    assert "--resume" not in server.finish(130)
    assert (queue.get(stopped).state, queue.is_served()) == ("queued", False)
