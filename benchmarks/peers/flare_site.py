"""A site of `flare_job.py`. FLARE's environment has no vitalfed, so the network is written out again."""

import json
import sys
from pathlib import Path

import numpy as np
import nvflare.client as flare
import torch
from torch import nn

folder = Path(sys.argv[1])
torch.set_num_threads(1)
flare.init()
lesson = np.load(folder / f"{flare.get_site_name()}.npz")
settings = json.loads(str(lesson["settings"]))
x, y, class_weights = (torch.from_numpy(lesson[name]) for name in ("x", "y", "class_weights"))
images = nn.functional.pad(x, (0, 81 - x.shape[1])).view(-1, 1, 9, 9)
network = nn.Sequential(
    *(nn.Conv2d(1, 10, 3), nn.ReLU(), nn.Conv2d(10, 20, 3), nn.ReLU(), nn.Flatten()),
    *(nn.Linear(500, settings["hidden"]), nn.ReLU(), nn.Linear(settings["hidden"], len(class_weights))),
)
if sum(own.numel() for own in network.parameters()) != len(lesson["weights"]):
    sys.exit("This is no longer the network that vitalfed trains.")
(marks := folder / "run" / "checkpoints").mkdir(parents=True, exist_ok=True)

while flare.is_running():
    model = flare.receive()
    if flare.get_site_name() == "site-1":
        # FLARE counts from 0, so this many rounds have ended.
        (marks / f"round-{model.current_round:04d}.npz").touch()
    ((key, weights),) = model.params.items()
    nn.utils.vector_to_parameters(torch.tensor(weights, dtype=torch.float32), network.parameters())
    optimiser = torch.optim.SGD(network.parameters(), settings["learning_rate"], settings["momentum"])
    for batch in torch.randperm(len(x)).split(settings["batch_size"]):
        optimiser.zero_grad()
        losses = nn.functional.cross_entropy(
            network(images[batch]), y[batch], class_weights, reduction="none"
        )
        losses.mean().backward()
        optimiser.step()
    weights = nn.utils.parameters_to_vector(network.parameters()).detach().numpy()
    flare.send(flare.FLModel(params={key: weights}, meta={"NUM_STEPS_CURRENT_ROUND": len(x)}))
