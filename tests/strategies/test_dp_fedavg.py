import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg

from harness import independent_epsilon, plain_grid
from vitalfed.cli.site.approve import approve
from vitalfed.clients import train_privately
from vitalfed.common import InputError
from vitalfed.privacy.ledger import read_entries
from vitalfed.privacy.policy import Policy
from vitalfed.strategies import DpFedAvg


def run(tmp_path, strategy, model, *, rounds=3, y=None, **options):
    app, x = ClientApp(), np.random.default_rng(0).normal(size=(300, 2))
    y = (x[:, 0] > 0).astype(np.int64) if y is None else y(x)
    app.train()(lambda message, context: train_privately(message, context, model, x, y, **options))
    grid = plain_grid(app, [{"state": str(tmp_path / name)} for name in "ab"])
    return strategy.start(grid, ArrayRecord(model.state_dict()), rounds)


def ledger_epsilon(state):
    return independent_epsilon(entry.charge.model_dump() for entry in read_entries(state))


def test_each_ledger_is_charged_what_an_independent_accountant_finds_and_a_policy_lowers_it(tmp_path):
    (tmp_path / "b").mkdir()
    Policy(epsilon_per_run=1).save(tmp_path / "b")
    result = run(tmp_path, strategy := DpFedAvg(), torch.nn.Linear(2, 2), rounds=4)
    assert sorted(strategy.spent.values()) == pytest.approx([1, 8], rel=0.01)
    assert [ledger_epsilon(tmp_path / name) for name in "ab"] == pytest.approx([8, 1], rel=0.02)
    weight = result.arrays["weight"].numpy()
    assert weight[1, 0] - weight[0, 0] > 1


def test_a_node_stops_at_its_budget_and_refuses_a_strategy_without_privacy(tmp_path):
    (tmp_path / "b").mkdir()
    Policy(budget=5).save(tmp_path / "b")
    assert len(run(tmp_path, DpFedAvg(), torch.nn.Linear(2, 2), rounds=6).train_metrics_clientapp) == 6
    assert 3 < ledger_epsilon(tmp_path / "b") <= 5
    assert not run(tmp_path, FedAvg(fraction_evaluate=0), torch.nn.Linear(2, 2)).arrays


def test_a_node_that_is_no_agent_trains_only_once_the_run_is_approved(tmp_path):
    (tmp_path / "b").mkdir()
    Policy(approve=True).save(tmp_path / "b")
    run(tmp_path, DpFedAvg(), torch.nn.Linear(2, 2))
    assert not read_entries(tmp_path / "b")
    approve("1", state=tmp_path / "b")
    run(tmp_path, DpFedAvg(), torch.nn.Linear(2, 2))
    assert read_entries(tmp_path / "b")


def test_people_a_loss_of_ones_own_and_frozen_layers(tmp_path):
    model = torch.nn.Sequential(torch.nn.Linear(2, 3).requires_grad_(False), torch.nn.Linear(3, 1))
    options = {"y": lambda x: x[:, :1], "loss": torch.nn.MSELoss(reduction="none")}
    assert not run(tmp_path, DpFedAvg(unit="person"), model, **options).arrays
    arrays = run(tmp_path, DpFedAvg(unit="person"), model, people=np.arange(300) // 10, **options).arrays
    assert {entry.charge.unit for entry in read_entries(tmp_path / "a")} == {"person"}
    np.testing.assert_allclose(arrays["0.weight"].numpy(), model[0].weight, atol=1e-6)
    assert not np.allclose(arrays["1.weight"].numpy(), model[1].weight.detach())


def test_a_model_that_mixes_records_is_refused(tmp_path):
    with pytest.raises(InputError, match="BatchNorm"):
        run(tmp_path, DpFedAvg(), torch.nn.Sequential(torch.nn.BatchNorm1d(2)))


def test_says_are_inverse_variances_and_an_update_without_noise_is_left_out():
    app = ClientApp()

    @app.train()
    def train(message, context):
        own = dict(context.node_config)
        arrays = ArrayRecord([np.full(4, own.pop("value"))])
        return Message(RecordDict({"arrays": arrays, "metrics": MetricRecord(own)}), reply_to=message)

    nodes = [
        {"value": 1.0, "num-examples": 100, "noise": 0.05, "epsilon": 8.0},  # variance 0.01 + 4 x 0.0025
        {"value": 4.0, "num-examples": 100, "noise": 0.15, "epsilon": 2.0},  # variance 0.01 + 4 x 0.0225
        {"value": 99.0, "num-examples": 100},
    ]
    result = DpFedAvg().start(plain_grid(app, nodes), ArrayRecord([np.zeros(4)]), 1)
    np.testing.assert_allclose(result.arrays["0"].numpy(), (50 * 1 + 10 * 4) / 60)
    assert result.train_metrics_clientapp[1]["epsilon"] == 8


def test_a_node_refuses_a_clip_outside_its_range_and_spends_nothing(tmp_path):
    assert not run(tmp_path, DpFedAvg(clip=1e-36), torch.nn.Linear(2, 2)).arrays
    assert not read_entries(tmp_path / "a")


@pytest.mark.parametrize("unit", ["record", "person"])
def test_a_record_on_which_the_model_fails_is_left_out_and_the_node_still_answers(tmp_path, caplog, unit):
    def labels(x):
        return np.where(np.arange(300) == 0, 7, x[:, 0] > 0)

    strategy = DpFedAvg(unit=unit, sample_rate=1, steps=5)
    result = run(tmp_path, strategy, torch.nn.Linear(2, 2), y=labels, people=np.arange(300))
    weight = result.arrays["weight"].numpy()
    assert weight[1, 0] - weight[0, 0] > 1
    assert "left out the records on which the model fails" in caplog.text


def test_a_model_that_fits_no_record_is_an_error_before_anything_is_spent(tmp_path):
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        run(tmp_path, DpFedAvg(), torch.nn.Linear(3, 2))
    assert not read_entries(tmp_path / "a")


def test_a_buffer_that_remembers_the_records_goes_back_as_it_came(tmp_path):
    class Remembering(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("last", torch.zeros(2))

        def forward(self, x):
            self.last = x[0]
            return x

    arrays = run(tmp_path, DpFedAvg(), torch.nn.Sequential(Remembering(), torch.nn.Linear(2, 2))).arrays
    assert arrays["0.last"].numpy().tolist() == [0, 0]
