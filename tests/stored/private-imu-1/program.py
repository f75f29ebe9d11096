"""A program of the first release: a private run of `imu-balance`, on generated embeddings.

With that release on Python's path, it wrote `stopped/`, and the weights with which that run then ended.
"""

import json
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from vitalfed.common.progress import Progress
from vitalfed.datasets import Records
from vitalfed.recipes import get_recipe
from vitalfed.recipes.engine.apps import local_grid
from vitalfed.recipes.engine.deployment import deploy
from vitalfed.recipes.engine.run import Run
from vitalfed.server.run_folder import RunFolder

RECIPE = get_recipe("imu-balance")


class StopAfterARound(Progress):
    def step(self, figures=None):
        raise KeyboardInterrupt


def sites(*_, **__):
    y = np.arange(60) % 2
    x = np.sin(np.arange(60 * 6).reshape(60, 6) ** 2) + y[:, None]
    records = Records.of(x, y, classes=("control", "patient"))
    shares = {"north": records.take(np.arange(30)), "south": records.take(np.arange(30, 60))}
    return local_grid(RECIPE, 0, shares, {})


def settings(**changes):
    return RECIPE.settings(**{"epsilon": 8, "rounds": 2, "classes": ("control", "patient")} | changes)


def conduct(out, progress, **changes):
    run = Run(RECIPE, settings(**changes), out, runtime="local", progress=progress, resume=True)
    deploy(run, sites, 2, (), None)


def some_weights(run):
    return RunFolder(run).load_model().arrays["weights"][::500].tolist()


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        conduct(stopped := Path(__file__).with_name("stopped"), StopAfterARound())
    (stopped / "audit.lock").unlink()
    with tempfile.TemporaryDirectory() as folder:
        conduct(ended := shutil.copytree(stopped, Path(folder, "run")), Progress())
        stopped.with_name("weights.json").write_text(json.dumps(some_weights(ended)))
