import pytest

from vitalfed.cli.site.policy import policy
from vitalfed.clients.agent.checks import check_policy
from vitalfed.common.errors import InputError, RefusalError
from vitalfed.privacy.policy import Policy, PolicyFile
from vitalfed.protocol.run_settings import TrainingSettings


@pytest.mark.parametrize(
    ("values", "demand"), [({"unit": "person"}, "differential privacy"), ({"min_cohort": 5}, "masking")]
)
def test_a_key_alone_demands_what_it_governs(values, demand):
    with pytest.raises(RefusalError, match=demand):
        Policy(**values).terms(TrainingSettings())
    assert demand in Policy(**values).in_words().partition(".")[0]


@pytest.mark.parametrize(("values", "epsilon"), [({}, 10), ({"epsilon_per_run": 50}, 50)])
def test_demanding_privacy_does_not_accept_any_epsilon(values, epsilon):
    assert Policy(require_dp=True, **values).terms(TrainingSettings(epsilon=1000)).epsilon == epsilon


def test_a_policy_is_read_afresh_and_one_that_is_gone_stops_the_site(tmp_path):
    running = PolicyFile(tmp_path)
    assert running.read() == Policy()
    for budget in (2, 3):
        (tmp_path / "policy.toml").write_text(f"budget = {budget}")
        assert running.read().budget == budget
    assert "a budget of epsilon 3" in str(check_policy(None, None, tmp_path)[0])
    (tmp_path / "policy.toml").unlink()
    for read in (
        running.read,
        PolicyFile(tmp_path).read,
        lambda: policy(state=tmp_path, assignments=["approve=true"]),
    ):
        with pytest.raises(InputError, match="had a policy, and it is gone"):
            read()
    assert "it is gone" in str(check_policy(None, None, tmp_path)[0])
    policy(state=tmp_path, preset="open")
    assert running.read() == Policy()


def test_strict_loosens_nothing_and_open_keeps_the_person_column(tmp_path):
    policy(state=tmp_path, assignments=["budget=2", "min_people=20", "person_column=mrn"])
    policy(state=tmp_path, preset="strict", assignments=["epsilon_per_run=1"])
    own = Policy.load(tmp_path)
    assert (own.budget, own.min_people, own.epsilon_per_run, own.unit, own.approve) == (
        2,
        20,
        1,
        "person",
        True,
    )
    policy(state=tmp_path, preset="open")
    assert Policy.load(tmp_path) == Policy(person_column="mrn")
    with pytest.raises(InputError, match="strict or open"):
        policy(state=tmp_path, preset="lax")
