"""The commands around a standing server, called in this process."""

import logging
import socket

import pytest

from vitalfed.cli.federation import runs, standing
from vitalfed.common import InputError, RunError
from vitalfed.protocol.run_settings import Job
from vitalfed.server import coordinator
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.federation.run_queue import RunQueue
from vitalfed.server.transport.local_grid import LocalGrid


@pytest.fixture
def fed(tmp_path, monkeypatch):
    monkeypatch.setattr("vitalfed.cli.terminal.show_log", lambda **options: None)
    monkeypatch.setattr("vitalfed.server.transport.allocator.return_large_blocks", lambda: None)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        yield Federation.create(tmp_path / "fed", f"127.0.0.1:{taken.getsockname()[1]}").folder


@pytest.mark.parametrize("option", [{"out": "run"}, {"seed": 0}, {"min_sites": 1}, {"resume": True}])
def test_a_forgotten_recipe_starts_no_server(fed, option):
    with pytest.raises(InputError, match="Name a RECIPE"):
        runs.server(fed, **option)


def test_a_recipe_needs_a_folder(fed):
    with pytest.raises(InputError, match="--out"):
        runs.server(fed, "tabular")


def test_a_port_in_use_may_heal_and_a_second_server_or_a_damaged_key_cannot(fed):
    with pytest.raises(RunError, match="another `vitalfed server`") as caught:
        runs.server(fed)
    assert caught.value.exit_code == 1
    with RunQueue(fed).serving(), pytest.raises(InputError, match="already up"):
        runs.server(fed)
    (fed / "coordinator.key").write_text("")
    with pytest.raises(InputError, match="Restore it"):
        runs.server(fed)


def test_the_list_has_each_run_and_why_it_failed(fed, capsys):
    with (queue := RunQueue(fed)).serving():
        queue.add({"kind": "describe", "recipe": "tabular", "out": "/runs/a"})
        queue.end(1, "failed", 2, "The sites disagree.")
    standing.queue(fed)
    first, cause, last = capsys.readouterr().out.splitlines()
    assert first.split()[:2] + first.split()[-3:] == ["1", "failed", "describe", "tabular", "/runs/a"]
    assert (cause.strip(), last.startswith("No server is up")) == ("The sites disagree.", True)
    with pytest.raises(InputError, match="The sites disagree"):
        standing.queue(fed, follow=1)


def test_a_run_that_waits_for_absent_sites_names_min_sites_once(monkeypatch, caplog):
    monkeypatch.setattr(coordinator, "_HINT_SECONDS", 0)
    monkeypatch.setattr(logging.getLogger("vitalfed"), "propagate", True)
    few, everyone = (LocalGrid(dict.fromkeys(names, print)).get_nodes() for names in ("ab", "abc"))
    grid = LocalGrid({})
    monkeypatch.setattr(grid, "get_nodes", iter([few, few, everyone]).__next__)
    with caplog.at_level(logging.INFO, "vitalfed"):
        coordinator.Coordinator(Job(recipe="tabular", settings={}), 3, 3).gather(grid, 3, list("abc"))
    assert caplog.messages == ["To go on without c, stop this run and give it again with --min-sites 2."]
