"""Local training, the same for every network."""

import math

import torch

from ..common.errors import RefusalError
from ..common.methods.general import Train, Update
from ..common.run_settings import TrainingSettings
from ..common.seeds import derive_seed
from ..datasets.records import Records
from ..models.network import Network, single_thread

_GRADIENT_CLIP = 0.5


@single_thread()
def train_locally(
    network: Network, records: Records, request: Train, settings: TrainingSettings, *, site: str
) -> Update:
    """Train from the request's weights with Adam, each gradient entry clipped to 0.5.

    The result depends only on the request, the records, the settings and the site's name, so a
    request that is sent again gets the same answer.
    """
    network.load(request.arrays)
    generator = torch.Generator().manual_seed(derive_seed(settings.seed, "train", site, request.server_round))
    optimiser = torch.optim.Adam(network.parameters(), settings.learning_rate, fused=True)
    x, y = torch.tensor(records.x), torch.tensor(records.y)
    total = 0.0
    for _ in range(settings.epochs):
        total = 0.0
        for batch in torch.randperm(len(x), generator=generator).split(settings.batch_size):
            optimiser.zero_grad()
            loss = network.losses(x[batch], y[batch], generator).mean()
            loss.backward()
            torch.nn.utils.clip_grad_value_(network.parameters(), _GRADIENT_CLIP)
            optimiser.step()
            total += loss.item() * len(batch)
    if not math.isfinite(total):
        raise RefusalError("training diverged; lower the setting learning_rate")
    return Update(arrays=network.arrays(), num_examples=len(x), loss=total / len(x))
