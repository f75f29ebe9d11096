"""What an earlier vitalfed stored must keep opening. Add a folder for each new format; never remake one.

Each run was trained on generated data, and `scores.json` is what its model said of `input/` then.
"""

import json
import shutil
from pathlib import Path

import pytest
from sklearn.datasets import load_breast_cancer

from vitalfed.common import audit
from vitalfed.common.progress import Progress
from vitalfed.common.settings import resolve
from vitalfed.datasets import Records
from vitalfed.privacy.accounting import epsilon_of
from vitalfed.privacy.ledger import charges_of, read_entries
from vitalfed.privacy.policy import Policy
from vitalfed.recipes import get_recipe, predict
from vitalfed.reports import write_report
from vitalfed.runtime.apps import local_grid
from vitalfed.runtime.deployment import deploy
from vitalfed.runtime.run import Run
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.run_folder import RunFolder

HERE = Path(__file__).parent


@pytest.mark.parametrize("run", sorted(HERE.glob("format-*/runs/*")), ids=lambda path: path.name)
def test_a_stored_run_predicts_as_it_did_and_writes_nothing(run, tmp_path):
    run = shutil.copytree(run, tmp_path / run.name)
    before = {path: path.stat().st_mtime_ns for path in (run, *run.rglob("*"))}
    scores = [row["score"] for row in predict(run, [run / "input"]).rows()]
    assert {path: path.stat().st_mtime_ns for path in (run, *run.rglob("*"))} == before
    assert scores == pytest.approx(json.loads((run / "scores.json").read_text()), abs=1e-3)
    assert resolve(get_recipe(run.name).settings, config=run / "settings.toml").seed == 5
    if (run / "results.json").exists():
        assert run.name in write_report(run).read_text()


def test_a_stored_ledger_and_policy_keep_their_meaning():
    state = HERE / "format-1" / "state"
    policy = Policy.load(state)
    assert (policy.budget, policy.require_masking) == (6, True)
    assert epsilon_of(charges_of(read_entries(state)), delta=policy.delta, unit="record") == pytest.approx(
        2, rel=0.01
    )


def table_run(out, *, resume=False, progress=None):
    """What `stopped/` was, before Ctrl-C ended it after round 2."""
    recipe, cancer = get_recipe("tabular"), load_breast_cancer()
    records = Records.of(cancer.data[:, :4], cancer.target, classes=("a", "b"), features=list("wxyz"))
    settings, shares = recipe.settings(model="linear", rounds=4), recipe.shares(records, 2, 0)
    run = Run(recipe, settings, out, runtime="local", progress=progress or Progress(), resume=resume)
    deploy(run, lambda: local_grid(recipe, 0, shares, {}), 2, (), None)
    return RunFolder(out).load_model().arrays["weights"]


def test_a_stopped_run_resumes_and_its_audit_log_goes_on(tmp_path):
    run = shutil.copytree(HERE / "format-1" / "stopped", tmp_path / "run")
    assert table_run(run, resume=True) == pytest.approx(table_run(tmp_path / "unbroken"), abs=1e-4)
    assert [own["event"] for own in audit.verified(run / audit.FILE)] == ["run", "resumed", "finished"]


def test_a_stored_list_of_members_keeps_its_meaning():
    members = Federation(HERE / "format-1" / "federation").members.credentials().values()
    assert [(own.site, own.invitation, bool(own.successor), own.revoked) for own in members] == [
        ("north", True, True, False),
        ("south", True, False, True),
        ("north", False, False, False),
    ]
