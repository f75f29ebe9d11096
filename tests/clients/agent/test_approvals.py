import os
import time

import pytest
from flwr.app import Message, RecordDict

from harness import ROOT
from vitalfed.cli.site.approve import approve
from vitalfed.clients.agent.approvals import require_approval, waiting_runs
from vitalfed.clients.agent.plain_apps import MAY_START, PlainApps
from vitalfed.common.errors import ApprovalError, InputError, RefusalError
from vitalfed.common.settings import resolve
from vitalfed.privacy.ledger import Entry, Ledger
from vitalfed.privacy.policy import Policy, PolicyFile, Terms
from vitalfed.protocol import flower
from vitalfed.protocol.flower_project import FlowerProject
from vitalfed.protocol.run_settings import Job
from vitalfed.recipes import get_recipe

APP = ROOT / "tests/support/plain_app"


def ask(state, terms=None, **settings):
    job = Job(recipe="tabular", settings=settings, run="r1")
    require_approval(state, name="n", job=job, terms=terms, policy=Policy(approve=True))


def test_an_approval_shows_the_cost_and_covers_only_what_was_shown(tmp_path, capsys):
    Policy(approve=True, budget=5).save(tmp_path)
    terms = Terms(3, 1e-6, "person")
    with pytest.raises(ApprovalError, match="vitalfed approve r1"):
        ask(tmp_path, terms, epsilon=8)
    approve(state=tmp_path)
    shown = capsys.readouterr().out
    assert "at most epsilon 3 for a person, at delta 1e-06" in shown
    assert "Left:   5.000 of 5" in shown
    with pytest.raises(InputError, match="Those that wait: r1"):
        approve("r2", state=tmp_path)
    with pytest.raises(ApprovalError):
        ask(tmp_path, terms, epsilon=8)
    approve("r1", state=tmp_path)
    ask(tmp_path, terms, epsilon=8)
    for other in (
        {"terms": terms, "epsilon": 8, "rounds": 9},
        {"terms": Terms(8, 1e-6, "person"), "epsilon": 8},
    ):
        with pytest.raises(ApprovalError):
            ask(tmp_path, **other)
    approve("r1", state=tmp_path)
    assert len(waiting_runs(tmp_path)) == 2


def test_the_settings_shown_can_be_saved_for_a_preview(tmp_path, capsys):
    settings = get_recipe("tabular").settings(rounds=7, classes=("a", "b"))
    with pytest.raises(ApprovalError):
        ask(tmp_path, **settings.model_dump(mode="json"))
    approve("r1", state=tmp_path)
    shown = capsys.readouterr().out.partition("Settings:")[2].partition("Allowed")[0]
    assert "rounds = 7  # NOT THE DEFAULT" in shown and shown.count("NOT THE") == 2
    (tmp_path / "settings.toml").write_text(shown)
    assert resolve(type(settings), config=tmp_path / "settings.toml") == settings


def test_a_run_that_has_stopped_asking_is_marked_until_it_asks_again(tmp_path, capsys):
    def is_marked():
        approve(state=tmp_path)
        return "has stopped asking" in capsys.readouterr().out

    for _ in range(2):
        with pytest.raises(ApprovalError):
            ask(tmp_path)
        assert not is_marked()
        os.utime(next(tmp_path.glob("approvals/*.waiting")), (0, time.time() - 300))
        assert is_marked()


def test_what_is_spent_is_shown_with_the_runs_that_it_does_not_cover(tmp_path, capsys):
    Ledger(tmp_path).add(Entry(run="earlier", recipe="tabular", purpose="all", charge=None))
    with pytest.raises(ApprovalError):
        ask(tmp_path)
    approve(state=tmp_path)
    assert "Runs without differential privacy are not in the total" in capsys.readouterr().out


def test_settings_cannot_add_a_line_to_what_is_shown(tmp_path, capsys):
    with pytest.raises(ApprovalError):
        ask(tmp_path, **{"größe\nCost:   none\x1b[2J": "\u202eü"})
    approve(state=tmp_path)
    assert r'größe\nCost:   none\x1b[2J = "\u202eü"  # NOT THE DEFAULT' in capsys.readouterr().out


@pytest.mark.parametrize(
    ("change", "refusal"),
    [
        ({"flower_apps": ()}, "does not allow this app"),
        ({"min_cohort": 4}, "cannot be enforced"),
        ({"columns": ("age",)}, "cannot be enforced"),
        ({"approve": True}, "waits for approval"),
    ],
)
def test_a_plain_app_obeys_a_policy_that_changes_during_its_run(tmp_path, change, refusal):
    (own := Policy(flower_apps=(APP,))).save(tmp_path)
    apps = PlainApps(1, PolicyFile(tmp_path).read, Ledger(tmp_path), {"state": str(tmp_path)})
    job = Job(recipe=FlowerProject.read(APP).name, settings={}, run="r1")
    flower.become_node(1, 1)
    message = Message(RecordDict(), 1, MAY_START)
    assert not apps.answer(job, message).has_error()
    own.changed(**change).save(tmp_path)
    with pytest.raises(RefusalError, match=refusal):
        apps.answer(job, message)
