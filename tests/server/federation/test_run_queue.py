import os
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from vitalfed.common import InputError
from vitalfed.server.federation.run_queue import RunQueue


def order(out):
    return {"kind": "train", "recipe": "tabular", "out": str(out)}


@pytest.fixture
def queue(tmp_path):
    with (queue := RunQueue(tmp_path)).serving():
        yield queue


def test_only_the_lock_says_that_a_server_is_up_and_lookers_are_not_taken_for_one(tmp_path):
    assert not RunQueue(tmp_path).is_served()
    assert not list(tmp_path.iterdir())
    with RunQueue(tmp_path).serving():
        assert RunQueue(tmp_path).is_served()
        with pytest.raises(InputError, match="already up"), RunQueue(tmp_path).serving():
            pass
    with ThreadPoolExecutor(4) as pool:
        assert not any(pool.map(lambda _: RunQueue(tmp_path).is_served(), range(12)))


def test_orders_given_at_once_get_a_number_each_and_one_folder_gets_one_run(queue, tmp_path):
    (tmp_path / "link").symlink_to(tmp_path)
    outs = [folder / f"run-{place}" for place in range(3) for folder in (tmp_path, tmp_path / "link")]
    with ThreadPoolExecutor(6) as pool:
        added = list(pool.map(lambda out: RunQueue(tmp_path).add(order(out)), outs))
    assert sorted(entry.number for entry, is_new in added if is_new) == [1, 2, 3]
    assert [entry.number for entry, _ in added[::2]] == [entry.number for entry, _ in added[1::2]]
    assert {stat.S_IMODE(path.stat().st_mode) & 0o77 for path in (queue.folder, *queue.folder.iterdir())} == {
        0
    }


def test_an_entry_that_has_ended_stays_so_and_frees_its_folder(queue):
    queue.add(order("/a"))
    assert queue.cancel(1).state == "cancelled"
    assert queue.change(1, state="running").state == queue.end(1, "done", 0).state == "cancelled"
    with pytest.raises(InputError, match="already ended"):
        queue.cancel(1)
    with pytest.raises(InputError, match="has no run 2"):
        queue.cancel(2)
    assert queue.add(order("/a"))[0].number == 2


def test_a_running_entry_is_cancelled_by_the_server_or_at_once_if_there_is_none(tmp_path):
    with (queue := RunQueue(tmp_path)).serving():
        queue.change(queue.add(order("/a"))[0].number, state="running")
        assert (queue.cancel(1).state, queue.is_to_stop(1)) == ("running", True)
    assert queue.cancel(1).state == "cancelled"


@pytest.mark.parametrize("content", ["", "[]", '{"format": 1}', '{"format": 99}'])
def test_a_damaged_entry_holds_up_no_other(queue, content):
    for name in "abc":
        queue.add(order(f"/{name}"))
    (queue.folder / "000001.json").write_text(content)
    assert [own.number for own in RunQueue(queue.federation).open_entries()] == [2, 3]
    assert (queue.get(1).state, "000001.json" in queue.get(1).error) == ("failed", True)
    assert [own.number for own in queue.latest(1)] == [2, 3]


def test_another_user_is_told_whom_to_be(queue, monkeypatch):
    owner = os.geteuid()
    monkeypatch.setattr(os, "geteuid", lambda: owner + 1)
    with pytest.raises(InputError, match=f"sudo -u '#{owner}'"):
        queue.add(order("/a"))


def test_a_queue_that_was_tidied_by_hand_goes_on(queue):
    for name in "ab":
        queue.cancel(queue.add(order(f"/{name}"))[0].number)
    queue.feed(1).write_text("of the earlier run")
    assert (len(queue.latest()), queue.open_entries()) == (2, [])
    for path in queue.folder.glob("0*.json"):
        path.unlink()
    RunQueue(queue.federation).add(order("/c"))
    assert [own.out.name for own in (*queue.open_entries(), *queue.latest())] == ["c", "c"]
    assert not queue.feed(1).exists()
