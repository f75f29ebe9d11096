"""What an earlier vitalfed stored must keep opening. Add a folder for each new format; never remake one.

Each run was trained on generated data, and `scores.json` is what its model said of `input/` then.
"""

import json
import shutil
from pathlib import Path

import pytest

from vitalfed.common.settings import resolve
from vitalfed.privacy.accounting import epsilon_of
from vitalfed.privacy.ledger import charges_of, read_entries
from vitalfed.privacy.policy import Policy
from vitalfed.recipes import get_recipe, predict
from vitalfed.reports import write_report

HERE = Path(__file__).parent


@pytest.mark.parametrize("run", sorted(HERE.glob("format-*/runs/*")), ids=lambda path: path.name)
def test_a_stored_run_predicts_as_it_did(run, tmp_path):
    scores = [row["score"] for row in predict(run, [run / "input"]).rows()]
    assert scores == pytest.approx(json.loads((run / "scores.json").read_text()), abs=1e-3)
    assert resolve(get_recipe(run.name).settings, config=run / "settings.toml").seed == 5
    if (run / "results.json").exists():
        assert run.name in write_report(shutil.copytree(run, tmp_path / "run")).read_text()


def test_a_stored_ledger_and_policy_keep_their_meaning():
    state = HERE / "format-1" / "state"
    policy = Policy.load(state)
    assert (policy.budget, policy.require_masking) == (6, True)
    assert epsilon_of(charges_of(read_entries(state)), delta=policy.delta, unit="record") == pytest.approx(
        2, rel=0.01
    )
