"""The site's half of `DpFedAvg`, for any Flower ClientApp with a torch model."""

import copy
import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from flwr.app import ArrayRecord, Context, Error, Message, MetricRecord, RecordDict
from opacus.validators import ModuleValidator
from torch import nn

from ..common.errors import BudgetError, InputError, RefusalError
from ..common.files import default_state
from ..models.network import Network
from ..privacy.guard import Guard
from ..privacy.ledger import Ledger
from ..privacy.policy import Policy
from ..privacy.randomness import SecretRandom
from ..protocol.array_records import records_of
from ..protocol.general import Train
from ..protocol.private import SIZES, TERMS_KEY
from ..protocol.run_settings import TrainingSettings
from .agent.plain_apps import require_own_approval, vouch_for
from .agent.state_folder import claim_state, find_state
from .trainers.private.dp_sgd import PrivateLearner, secret_generator

Loss = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]


class _Adapted(Network):
    """Anyone's module as one of our networks."""

    def __init__(self, model: nn.Module, loss: Loss) -> None:
        super().__init__()
        self.model, self._loss = model, loss

    @cached_property
    def tensors(self) -> list[nn.Parameter]:
        return [own for own in self.parameters() if own.requires_grad]

    def losses(self, x: torch.Tensor, y: torch.Tensor, generator: torch.Generator) -> torch.Tensor:
        losses = self._loss(self.model(x), y)
        if not losses.ndim or len(losses) != len(x):
            raise InputError("The loss must give a value for each record. Make it with reduction='none'.")
        return losses.reshape(len(x), -1).mean(dim=1)


def train_privately(
    message: Message,
    context: Context,
    model: nn.Module,
    x: np.ndarray,
    y: np.ndarray,
    *,
    loss: Loss | None = None,
    people: Sequence[str | int] | np.ndarray | None = None,
    learning_rate: float = 0.3,
    optimiser: Literal["sgd", "adam"] = "sgd",
    state: Path | str | None = None,
) -> Message:
    """Answer a training message of `DpFedAvg` with one round of DP-SGD, charged to the site's ledger first.

    The site's policy applies: it may add more noise than was asked, or refuse. Return the reply as it
    is, since whatever is added to it is outside the guarantee. `model` itself is not changed.

    Args:
        model: Takes the message's arrays as its state dict. No layer may mix records, as BatchNorm does.
        loss: From outputs and targets to a value for each record; by default cross-entropy.
        people: (n,) whose each record is, which is needed to protect people.
        learning_rate: The step size, for gradients in multiples of the clipping bound.
        state: The folder of the policy and the ledger; by default the node config's `state`, or else the
            agent's default for its `data`.
    """
    config, folder = message.content["config"], _state(state, context)
    if problems := ModuleValidator.validate(model := copy.deepcopy(model).train()):
        raise InputError(f"This model cannot be trained privately: {problems[0]}")
    # Opacus looks only at the layers that are trained.
    if any(isinstance(layer, nn.modules.batchnorm._BatchNorm) for layer in model.modules()):
        raise InputError("This model cannot be trained privately: BatchNorm mixes records. Use GroupNorm.")
    arrays = records_of(message.content, ArrayRecord)["arrays"].to_torch_state_dict()
    network, ledger = _Adapted(model, loss or nn.CrossEntropyLoss(reduction="none")), Ledger(folder)
    x = np.asarray(x, network.weights.dtype) if np.asarray(x).dtype.kind == "f" else np.asarray(x)
    y = np.asarray(y, network.weights.dtype) if np.asarray(y).dtype.kind == "f" else np.asarray(y)
    if len(y) != len(x) or (people is not None and len(people) != len(x)):
        raise InputError("x, y and people must each have one entry for every record.")
    try:
        asked = str(config.get(TERMS_KEY, "{}"))
        own = {"dp_learning_rate": learning_rate, "optimiser": optimiser}
        settings, policy = TrainingSettings.model_validate_json(asked).changed(**own), Policy.load(folder)
        if (terms := policy.terms(settings)) is None:
            raise RefusalError("it trains only with differential privacy; run DpFedAvg")
        require_own_approval(folder, context, asked, terms, policy)
        if terms.unit == "person" and people is None:
            raise RefusalError("it cannot protect people, because its records name none")
        if len(x) < policy.min_records:
            raise RefusalError(f"its policy demands {policy.min_records} records, and it has fewer")
        run = hashlib.sha256(f"{context.run_id} {asked}".encode()).hexdigest()[:16]
        guard = Guard(ledger, policy, terms, SecretRandom(), run=run, recipe="DpFedAvg")
        learner = PrivateLearner(network, guard, settings)
        learner.rehearse(x, y)
        model.load_state_dict(arrays)
        guard.plan(
            {SIZES: 0.02},
            sample_rate=settings.dp_sample_rate,
            steps=settings.dp_steps,
            rounds=settings.rounds,
        )
        guard.check_round()
        units = np.asarray(people) if terms.unit == "person" else np.arange(len(x))
        (size,), deviation = guard.noisy_sum(SIZES, np.ones((len(x), 1)), units, bound=1, keep=True)
        pull = config.get("proximal-mu", 0.0)
        request = Train.of_fields({"weights": network.vector(), "server_round": 0, "proximal_mu": pull})
        # Dropout's draws must be secret: one record more changes who gets which.
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(secret_generator(guard.random).get_state())
            update = learner.train(
                x, y, units, request, size=max(size, deviation, 1), importance=np.ones(len(x))
            )
        numbers = {
            "num-examples": update.num_examples,
            "noise": update.noise or 0.0,
            "epsilon": guard.spent()[0],
        }
    except RefusalError as error:
        code = error.code if isinstance(error, BudgetError) else 0
        return vouch_for(Message(Error(code, str(error)), reply_to=message))
    finally:
        ledger.close()
    # All else goes back as it came, since a buffer may have kept something of the records.
    trained = model.named_parameters(remove_duplicate=False)
    arrays.update({name: own.detach() for name, own in trained if own.requires_grad})
    content = RecordDict({"arrays": ArrayRecord(arrays), "metrics": MetricRecord({**numbers})})
    return vouch_for(Message(content, reply_to=message))


def _state(given: Path | str | None, context: Context) -> Path:
    if state := given or context.node_config.get("state"):
        return Path(str(state))
    if data := context.node_config.get("data"):
        claim_state(folder := find_state(Path(str(data))), Path(str(data)))
        return folder
    # A node with neither, such as a simulated one, gets a ledger of its own.
    return default_state(Path(f"/node-{context.node_config.get('partition-id', context.node_id)}"))
