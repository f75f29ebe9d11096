"""`vitalfed`, with an agent that misbehaves in training as `ODD` says. It is run as a process."""

import os
import time
from pathlib import Path

import numpy as np

from vitalfed.cli.main import main
from vitalfed.clients.trainers.classifier import ClassifierTrainer
from vitalfed.common import version

honest = ClassifierTrainer.train
FAULTS = {
    "nan": lambda update: {"weights": update.weights * np.nan},
    "shape": lambda update: {"weights": update.weights[1:]},
    "size": lambda update: {"weights": update.weights * 1e9},
    "count": lambda update: {"num_examples": 10**9},
}


def train(self, request):
    update = honest(self, request)
    fault = Path(os.environ["ODD"]).read_text().split()[request.server_round - 1]
    if fault == "crash":
        raise KeyError("patient 0451 in /ward/7.csv")
    if fault == "late":
        time.sleep(4)
        return update.model_copy(update={"weights": update.weights + 5})
    return update.model_copy(update=FAULTS[fault](update) if fault in FAULTS else {})


ClassifierTrainer.train = train
version.VERSION = os.environ.get("ODD_VERSION", version.VERSION)
main()
