"""The path for a few numbers a person, taken by a recipe that supplies only its features and their scales."""

import gc
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit
from sklearn.metrics import roc_auc_score

from harness import cohort_of, independent_epsilon
from vitalfed.common.errors import BudgetError, RefusalError
from vitalfed.common.settings import Settings, with_defaults
from vitalfed.datasets import Records
from vitalfed.models.logistic.model import Logistic
from vitalfed.privacy.guard import Guard
from vitalfed.privacy.ledger import Ledger
from vitalfed.privacy.policy import Policy
from vitalfed.privacy.randomness import SecretRandom
from vitalfed.protocol.private import TRAINING, Measure
from vitalfed.protocol.settings.logistic import LogisticSettings
from vitalfed.recipes import get_recipe
from vitalfed.runtime.apps import local_grid
from vitalfed.runtime.bases.logistic import LogisticRecipe
from vitalfed.server.coordinator import Coordinator
from vitalfed.server.journal import Journal, Start

NAMES = ("slow", "middle", "fast", "tremor")


@with_defaults(pool_by_person=True, privacy_unit="person", test_fraction=0)
class BandSettings(LogisticSettings):
    pass


class Bands(LogisticRecipe):
    name, title, settings, reading = "bands", "Bands", BandSettings, Settings
    read = write = None

    def scales(self, settings):
        return dict.fromkeys(NAMES, (-5.5, 0.5))


def people(count=300, seed=0):
    rng = np.random.default_rng(seed)
    y = np.repeat(rng.random(count) < 0.3, 2)
    x = rng.normal(-2, 0.7, (2 * count, 4)) + np.outer(y, [-0.6, 0, 0, 0.9])
    return Records.of(x, y, classes="ab", features=NAMES, subjects=np.repeat(np.arange(count), 2).astype(str))


def conduct(recipe, records, policies=None, **values):
    settings, home = recipe.settings(**values), np.arange(len(records)) // 2 % 3
    shares = {f"s{site}": records.take(home == site) for site in range(3)}
    with local_grid(recipe, 0, shares, policies or {}) as grid:
        return Coordinator(recipe.job(settings), 3, 3).conduct(recipe.method(settings), grid)


@pytest.fixture
def no_noise(monkeypatch):
    monkeypatch.setattr(SecretRandom, "normal", lambda self, count: np.zeros(count))


def guard_for(settings):
    return Guard(
        Ledger(None), Policy(), Policy().terms(settings), SecretRandom.repeatable(0), run="r", recipe="x"
    )


def cut(rows, length):
    return rows * np.minimum(1, length / np.linalg.norm(rows, axis=1, keepdims=True))


@pytest.mark.parametrize("masked", [False, True])
def test_without_its_noise_it_is_the_method_written_out_on_pooled_records(no_noise, masked):
    records = people()
    outcome = conduct(Bands(), records, epsilon=8, rounds=6, secure_aggregation=masked)
    x, y = records.x.reshape(-1, 2, 4).mean(axis=1), records.y[::2]
    z = ((x.astype(float) + 2.5) / 3).clip(-1, 1)
    z -= cut(z, 1).mean(axis=0)
    rows = np.column_stack([z / np.linalg.norm(z, axis=1, keepdims=True), np.full(len(z), 0.3)])
    counts, steps = np.bincount(y), [np.zeros(5)]
    for _ in range(6):
        errors = (expit(rows @ steps[-1]) - y) * counts.min() / counts[y]
        steps.append(steps[-1] - 4 / counts.min() * cut(rows * errors[:, None], 0.5).sum(axis=0))
    weights = np.mean(steps[4:], axis=0)
    np.testing.assert_allclose(Logistic.of(outcome.model).scores(x)[:, 1], expit(rows @ weights), atol=1e-6)
    table = outcome.findings.tables["coefficients.csv"]
    slopes = weights[:4] / 3 / np.linalg.norm(z, axis=1).mean()
    np.testing.assert_allclose([row[1] for row in table[2:]], slopes, rtol=1e-3)
    assert {row[2] for row in table[1:]} == {None}


@pytest.mark.parametrize("recipe", [Bands(), get_recipe("tabular")], ids=["fixed scales", "noisy scales"])
def test_it_learns_and_every_sum_is_charged(recipe, monkeypatch):
    charges, noisy_sum = [], Guard.noisy_sum

    def watched(self, purpose, rows, units, *, bound, **options):
        total, deviation = noisy_sum(self, purpose, rows, units, bound=bound, **options)
        charges.append((id(self), purpose, deviation / bound))
        return total, deviation

    monkeypatch.setattr(Guard, "noisy_sum", watched)
    outcome = conduct(
        recipe, people(900), model="logistic", epsilon=4, privacy_unit="person", test_fraction=0.2
    )
    own = [(purpose, noise) for guard, purpose, noise in charges if guard == charges[0][0]]
    assert sum(purpose == TRAINING for purpose, _ in own) == 30
    spent = independent_epsilon({"noise": noise, "sample_rate": 1, "steps": 1} for _, noise in own)
    assert 3.95 < spent <= 4.001
    assert outcome.spending["s0"].epsilon == pytest.approx(spent, rel=1e-3)
    new = people(seed=1)
    assert roc_auc_score(new.y, Logistic.of(outcome.model).scores(new.x)[:, 1]) > 0.83


def test_a_site_takes_no_more_steps_than_were_planned_and_none_at_the_noise_of_a_sample():
    settings = BandSettings(epsilon=1, rounds=2, dp_sample_rate=0.1)
    trainer = Bands().private_trainer("a", people(), settings, guard := guard_for(settings))
    model = Logistic(np.zeros(4), np.ones(4), np.zeros((5, 1))).arrays() | {"class_weights": np.ones(2)}
    step = Measure(name=TRAINING, size=5, model=model)
    assert (trainer.measure(step).total != trainer.measure(step).total).all()
    with pytest.raises(BudgetError):
        trainer.measure(step)
    guard.round = guard.round.model_copy(update={"sample_rate": 0.1})
    with pytest.raises(RefusalError, match="not in the run's privacy plan"):
        trainer.measure(step)


@pytest.mark.parametrize("size", [1, 1e200])
def test_one_person_moves_each_sum_by_no_more_than_its_bound(no_noise, size):
    settings, records = BandSettings(epsilon=1), people(40)
    odd = replace(
        records, y=np.append([0, 1], records.y[2:]), x=np.vstack([np.full((2, 4), 1e30), records.x[2:]])
    )
    model = Logistic(np.zeros(4), np.full(4, size), np.full((5, 1), size)).arrays()

    def sums(own):
        trainer = Bands().private_trainer("a", own, settings, guard := guard_for(settings))
        noise = {name: charge.noise for name, charge in guard._statistics.items()} | {
            TRAINING: guard.round.noise
        }
        for name in (*trainer.statistics(), TRAINING):
            reply = trainer.measure(
                Measure(name=name, size=0, model=model | {"class_weights": np.full(2, size)})
            )
            yield reply.total / reply.deviation * noise[name]

    moves = [
        np.linalg.norm(a - b) for a, b in zip(sums(odd), sums(odd.take(odd.subjects != "0")), strict=True)
    ]
    assert 0.5 < max(moves) <= 1 + 1e-9


def test_the_run_ends_with_the_steps_that_the_sites_budgets_paid_for():
    policies = {f"s{site}": Policy(budget=6, unit="person") for site in range(3)}
    outcome = conduct(Bands(), people(), policies, epsilon=8)
    assert all(spent.epsilon <= 6 and 0 < spent.steps < 30 for spent in outcome.spending.values())
    new = people(seed=1)
    assert roc_auc_score(new.y, Logistic.of(outcome.model).scores(new.x)[:, 1]) > 0.8


def test_a_resumed_run_pays_for_no_step_twice(tmp_path):
    def run(journal):
        values = {"model": "logistic", "epsilon": 2, "rounds": 4, "test_fraction": 0}
        cohort, settings = cohort_of("tabular", {"a": people()}, states=tmp_path / "states", **values)
        method = get_recipe("tabular").method(settings)
        return Coordinator(cohort.job, 1, 1, journal=journal).conduct(method, cohort._grid)

    whole = run(Journal(tmp_path, Start(recipe="tabular", settings={})))
    gc.collect()  # The first site lets go of its ledger.
    for path in sorted((tmp_path / "checkpoints").iterdir())[2:]:
        path.unlink()
    resumed = run(Journal.open(tmp_path))
    assert resumed.findings.tables == whole.findings.tables
    assert resumed.spending == whole.spending
