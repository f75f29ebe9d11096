"""A description, a training and a validation with shared noise, at sites that read their own files."""

import json

import pytest

from harness import metrics_of
from vitalfed.common.errors import RunError
from vitalfed.privacy.policy import Policy
from vitalfed.recipes import get_recipe
from vitalfed.reports.cohort import page
from vitalfed.runtime.preview import preview
from vitalfed.runtime.study.orders import DescribeOrder

RECIPE = get_recipe("tabular")
SHARED = {
    "model": "logistic",
    "classes": ("healthy", "ill"),
    "epsilon": 8,
    "noise": "shared",
    "secure_aggregation": True,
    "rounds": 2,
}


@pytest.fixture
def willing(clinics):
    clinics.policies = {site: {"shared_noise": True} for site in clinics.sizes}
    return clinics


def test_a_description(willing, monkeypatch):
    monkeypatch.setattr(page, "charts", lambda rows, headings: [])
    settings = RECIPE.settings(**SHARED, offline_wait=0).model_dump(mode="json")
    found = willing.carry_out(DescribeOrder(recipe="tabular", settings=settings, out=willing.folder / "out"))
    assert found.privacy()["noise"] == "shared"
    assert found.overall.mean == pytest.approx(willing.table(*"abcd")[0].mean(axis=0), rel=0.05)


def test_a_validation_keeps_the_trainings_noise_unless_it_is_told_otherwise(willing):
    willing.train("run", SHARED, sites=("a", "b", "c"))
    willing.validate("run", "shared")
    metrics = metrics_of(willing.folder / "shared")
    assert metrics["privacy"]["noise"] == "shared"
    assert 7.9 < metrics["privacy"]["epsilon"] <= 8
    assert metrics["test"]["n"] == pytest.approx(460, abs=25)
    willing.policies = {}
    with pytest.raises(RunError, match="does not allow shared noise"):
        willing.validate("run", "refused")
    assert willing.validate("run", "local", "noise=local").privacy()["noise"] == "local"
    assert "shared" not in json.loads((willing.folder / "d/ledger.jsonl").read_text().splitlines()[-1])


def test_a_preview_follows_the_policy(clinics):
    settings = RECIPE.settings(**SHARED)
    assert "does not allow shared noise" in preview(RECIPE, settings, clinics.file("a"), Policy()).refusal
    found = preview(RECIPE, settings, clinics.file("a"), Policy(shared_noise=True))
    assert (found.refusal, found.stopped, found.terms.colluders) == (None, None, 1)
