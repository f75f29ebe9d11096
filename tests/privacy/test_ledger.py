import os
import subprocess
import sys

import numpy as np
import pytest

from vitalfed.common import InputError
from vitalfed.common.errors import BudgetError, RefusalError
from vitalfed.privacy.accounting import Charge, epsilon_of
from vitalfed.privacy.guard import Guard, clipped_sum
from vitalfed.privacy.ledger import Entry, Ledger, charges_of, read_entries
from vitalfed.privacy.policy import Policy, Terms
from vitalfed.privacy.randomness import SecretRandom
from vitalfed.protocol.run_settings import RunSettings, TrainingSettings

ENTRY = Entry(run="r", recipe="x", purpose="training", charge=Charge(unit="record", noise=3))


def guard_of(ledger, run="r", **policy):
    guard = Guard(
        ledger, Policy(**policy), Terms(2, 1e-5, "record"), SecretRandom.repeatable(0), run=run, recipe="x"
    )
    guard.plan({"sum": 0.2}, sample_rate=1, steps=1, rounds=10)
    return guard


def rounds_paid(guard):
    for number in range(100):
        try:
            guard.charge_round()
        except BudgetError:
            return number


def test_the_ledger_is_locked_and_survives_kill_9(tmp_path):
    program = (
        "import sys, pathlib; from vitalfed.privacy.ledger import *;"
        "ledger = Ledger(pathlib.Path(sys.argv[1])); ledger.add(Entry.model_validate_json(sys.argv[2]));"
        "print(flush=True); input()"
    )
    command = [sys.executable, "-P", "-c", program, tmp_path, ENTRY.model_dump_json()]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="another agent"):
            Ledger(tmp_path).open()
        holder.kill()
    ledger = Ledger(tmp_path)
    ledger.open()
    assert ledger.entries == [ENTRY]
    assert (tmp_path / "ledger.jsonl").stat().st_mode & 0o077 == 0


def test_a_line_cut_off_by_a_power_cut_is_dropped_but_damage_stops_the_site(tmp_path):
    line = ENTRY.model_dump_json() + "\n"
    (tmp_path / "ledger.jsonl").write_text(line + line[:30])
    ledger = Ledger(tmp_path)
    ledger.add(ENTRY)
    ledger.close()
    assert read_entries(tmp_path) == [ENTRY, ENTRY]
    (tmp_path / "ledger.jsonl").write_text(line[:30] + "\n" + line)
    with pytest.raises(InputError, match="line 1 is damaged"):
        Ledger(tmp_path).open()


def test_nothing_is_released_if_the_charge_cannot_be_flushed(tmp_path, monkeypatch):
    guard = guard_of(Ledger(tmp_path))

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space"):
        guard.noisy_sum("sum", np.ones((3, 1)), np.arange(3), bound=1)


def test_the_noise_is_what_the_ledger_says():
    ledger = Ledger(None)
    total, deviation = guard_of(ledger).noisy_sum("sum", np.zeros((1, 20_000)), np.arange(1), bound=3)
    assert deviation == 3 * ledger.entries[0].charge.noise
    assert total.std() == pytest.approx(deviation, rel=0.02)


def test_a_run_gets_its_plan_and_no_more_even_across_a_restart(tmp_path):
    ledger = Ledger(tmp_path)
    first = guard_of(ledger)
    first.charge_round()
    first.noisy_sum("sum", np.ones((3, 1)), np.arange(3), bound=1)
    ledger.close()
    again = guard_of(Ledger(tmp_path))
    assert rounds_paid(again) == 9
    with pytest.raises(BudgetError, match="already released"):
        again.noisy_sum("sum", np.ones((3, 1)), np.arange(3), bound=1)
    with pytest.raises(RefusalError, match="not in the run's privacy plan"):
        again.noisy_sum("other", np.ones((3, 1)), np.arange(3), bound=1)
    assert 1.99 < again.spent()[0] <= 2


def test_the_cap_holds_over_runs_and_leaves_room_for_the_statistics():
    ledger, paid = Ledger(None), []
    for run in "ab":
        guard = guard_of(ledger, run, budget=2.6)
        paid.append(rounds_paid(guard))
        guard.noisy_sum("sum", np.ones((3, 1)), np.arange(3), bound=1)
    assert paid[0] == 10 > paid[1] > 0 == rounds_paid(guard_of(ledger, "c", budget=2.6))
    assert 2.5 < epsilon_of(charges_of(ledger.entries), delta=1e-5, unit="record") <= 2.6


def test_the_coordinator_can_tighten_a_policy_but_not_loosen_it():
    policy = Policy(epsilon_per_run=3, delta=1e-6, unit="person")
    assert policy.terms(TrainingSettings(epsilon=80, delta=0.1)) == Terms(3, 1e-6, "person")
    assert policy.terms(TrainingSettings(epsilon=1, delta=1e-7)) == Terms(1, 1e-7, "person")
    assert Policy().terms(TrainingSettings()) is None
    for demanding in (policy, Policy(require_dp=True), Policy(budget=5)):
        for plain in (TrainingSettings(), RunSettings()):
            with pytest.raises(RefusalError, match="demands differential privacy"):
                demanding.terms(plain)


@pytest.mark.parametrize("people", [0, 1, 3, 700])
def test_a_sum_in_blocks_clips_each_person_as_a_whole(people):
    rng = np.random.default_rng(0)
    rows, units = (
        rng.normal(1, 2, (700 * bool(people), 5)),
        rng.integers(people or 1, size=700 * bool(people)),
    )
    means = [rows[units == unit].mean(axis=0) for unit in np.unique(units)]
    expected = sum((mean / max(np.linalg.norm(mean), 1) for mean in means), np.zeros(5))
    np.testing.assert_allclose(clipped_sum(rows.__getitem__, units, 1), expected)
    np.testing.assert_allclose(clipped_sum(rows, units, 1), expected)
