"""A site of `flare_job.py`."""

import sys
from pathlib import Path

import numpy as np
import nvflare.client as flare
from plain_torch import training

folder = Path(sys.argv[1])
flare.init()
lesson = folder / f"{flare.get_site_name()}.npz"
train, records = training(lesson), len(np.load(lesson)["y"])
(marks := folder / "run" / "checkpoints").mkdir(parents=True, exist_ok=True)

while flare.is_running():
    model = flare.receive()
    if flare.get_site_name() == "site-1":
        # FLARE counts from 0, so this many rounds have ended.
        (marks / f"round-{model.current_round:04d}.npz").touch()
    weights = {key: train(own, model.current_round) for key, own in model.params.items()}
    flare.send(flare.FLModel(params=weights, meta={"NUM_STEPS_CURRENT_ROUND": records}))
