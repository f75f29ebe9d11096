import os
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

from harness import ROOT, free_port
from vitalfed.datasets import Records
from vitalfed.recipes import get_recipe
from vitalfed.server.federation.enrolment import Federation


class Hospitals:
    """A federation of three sites with a table each, whose processes a test starts."""

    names = ("east", "north", "south")

    def __init__(self, folder: Path, start):
        self.folder, self._start = folder, start
        self.federation = Federation.create(folder / "fed", f"127.0.0.1:{free_port()}")
        cancer = load_breast_cancer()
        records = Records.of(cancer.data[:, :8], cancer.target, classes=("a", "b"), features=list("stuvwxyz"))
        for place, name in enumerate(self.names):
            (folder / name).mkdir()
            get_recipe("tabular").write(records.take(np.arange(place, 569, 3)), folder / name)
            self.federation.invite(name, folder / f"{name}.kit")

    def state(self, name):
        return self.folder / f"{name}-state"

    def agent(self, name, *options, odd=None, **environment):
        arguments = (
            "agent",
            self.folder / f"{name}.kit",
            "--data",
            self.folder / name,
            "--state",
            self.state(name),
        )
        if odd is None:
            return self._start(*arguments, *options)
        (script := self.folder / "odd.txt").write_text(odd)
        environment = os.environ | environment | {"ODD": str(script)}
        return self._start(ROOT / "tests/support/odd_agent.py", *arguments, program="python", env=environment)

    def agents(self, *names):
        return {name: self.agent(name) for name in names or self.names}

    def server(self, run, *options, **settings):
        assignments = [part for key, value in settings.items() for part in ("--set", f"{key}={value}")]
        return self._start(
            "server", self.folder / "fed", "tabular", "--out", self.folder / run, *options, *assignments
        )

    def rounds(self, run):
        return len(list((self.folder / run / "checkpoints").glob("round-*")))


@pytest.fixture
def hospitals(tmp_path, start):
    return Hospitals(tmp_path, start)
