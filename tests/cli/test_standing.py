"""The commands around a standing server, called in this process."""

import logging
import signal
import socket
from contextlib import suppress

import pytest

from harness import free_port
from vitalfed.cli.federation import runs, standing
from vitalfed.common import InputError, RunError
from vitalfed.protocol.run_settings import Job
from vitalfed.runtime.listening import listening
from vitalfed.server import coordinator
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.federation.run_queue import RunQueue
from vitalfed.server.transport.local_grid import LocalGrid
from vitalfed.server.transport.standing_grid import StandingGrid


@pytest.fixture
def fed(tmp_path, monkeypatch):
    monkeypatch.setattr("vitalfed.cli.terminal.show_log", lambda **options: None)
    monkeypatch.setattr("vitalfed.server.transport.allocator.return_large_blocks", lambda: None)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        yield Federation.create(tmp_path / "my fed", f"127.0.0.1:{taken.getsockname()[1]}").folder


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
    assert cause.strip() == "The sites disagree."
    assert last == f"No server is up. Start one with `vitalfed server '{fed}'`."
    with pytest.raises(InputError, match="The sites disagree"):
        standing.queue(fed, follow=1)


def test_a_model_that_is_still_to_come_is_named_by_its_run(fed, tmp_path):
    with (queue := RunQueue(fed)).serving():
        queue.add({"kind": "train", "recipe": "tabular", "out": str(model := tmp_path / "model")})
    with pytest.raises(InputError, match=r"run 1 is queued.*--follow 1"):
        runs.validate(fed, model, tmp_path / "out")
    with pytest.raises(InputError, match="no model yet"):
        runs.server(fed, "tabular", tmp_path / "out", origin=model)


def test_a_stop_is_not_lost_where_python_ignores_exceptions(fed, monkeypatch):
    rounds = []

    def tend(grid):
        rounds.append(grid)
        if len(rounds) > 1:
            pytest.fail("The server went on.")
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(StandingGrid, "tend", tend)
    with pytest.raises(KeyboardInterrupt):
        runs.server(fed, listen=f"127.0.0.1:{free_port()}", live="off")


def test_a_run_that_waits_for_absent_sites_names_min_sites_once(monkeypatch, caplog):
    monkeypatch.setattr(coordinator, "_HINT_SECONDS", 0)
    few, everyone = (LocalGrid(dict.fromkeys(names, print)).get_nodes() for names in ("ab", "abc"))
    grid = LocalGrid({})
    monkeypatch.setattr(grid, "get_nodes", iter([few, few, everyone]).__next__)
    with caplog.at_level(logging.INFO, "vitalfed"):
        coordinator.Coordinator(Job(recipe="tabular", settings={}), 3, 3).gather(grid, 3, list("abc"))
    (hint,) = caplog.messages
    assert hint.startswith("To go on without c,") and hint.endswith("--min-sites 2.")


def test_the_count_of_sites_agrees_with_those_that_are_awaited(monkeypatch, caplog):
    few, everyone = (LocalGrid(dict.fromkeys(names, print)).get_nodes() for names in ("ab", "abc"))
    grid, stages = LocalGrid({}), []
    run = coordinator.Coordinator(Job(recipe="tabular", settings={}), 3, 3)
    monkeypatch.setattr(run.progress, "stage", stages.append)
    monkeypatch.setattr(grid, "get_nodes", iter([few, everyone, few, everyone]).__next__)
    run.gather(grid, 2, list("abc"))
    assert (stages, caplog.messages) == (["Waiting for sites: 2 of 3 connected; not yet c"], [])
    run.gather(grid, 3, list("ab"))
    assert "needs 3 sites, but the federation has only 2" in caplog.text


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("St Mary, North,b", ("St Mary, North", "b")),
        ("a, St Mary, North ,", ("a", "St Mary, North")),
        ("a,b", ("a", "b")),
        ("a,typo", ("a", "typo")),
    ],
)
def test_a_site_with_a_comma_in_its_name_can_be_chosen(fed, tmp_path, monkeypatch, text, names):
    monkeypatch.setattr(Federation, "sites", lambda self: ["St Mary, North", "a", "b", "a,b"])
    monkeypatch.setattr(runs, "_give", lambda order, *rest: given.append(order))
    given = []
    runs.describe(fed, "tabular", tmp_path / "out", sites=text)
    assert given[0].sites == names


def test_a_command_that_needs_the_port_names_the_standing_server_only_if_that_has_it(fed):
    federation = Federation(fed)
    with (queue := RunQueue(fed)).serving():
        queue.announce(listen=f"127.0.0.1:{federation.port}")
        with pytest.raises(InputError, match=r"standing server.*--server"), listening(federation, None):
            pass
    with pytest.raises(InputError, match="the port is in use"), listening(federation, None):
        pass


def test_a_model_that_is_gone_is_said_to_be(fed, tmp_path):
    with pytest.raises(InputError, match="nothing has that name"):
        runs.validate(fed, tmp_path / "gone", tmp_path / "out")
