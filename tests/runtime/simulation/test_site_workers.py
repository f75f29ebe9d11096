import os
import signal

import numpy as np
import psutil
import pytest

from harness import assert_same_model, metrics_of
from vitalfed.common.errors import VitalfedError
from vitalfed.common.progress import Progress
from vitalfed.datasets.records import Records
from vitalfed.recipes import get_recipe, simulate
from vitalfed.runtime.run import Run
from vitalfed.runtime.simulation import site_workers
from vitalfed.runtime.study.conduct import deploy

RECIPE = get_recipe("tabular")


@pytest.fixture(autouse=True)
def any_pace_and_no_report(monkeypatch):
    monkeypatch.setattr("vitalfed.reports.write_report", lambda folder: None)
    monkeypatch.setattr(site_workers, "LEAST_PACE", 0)


def table(rows=360):
    x = np.random.default_rng(0).normal(size=(rows, 3)).astype(np.float32)
    y = (x[:, 0] + x[:, 1] * x[:, 2] > 0).astype(int)
    return Records.of(x, y, classes=("well", "ill"), features=("a", "b", "c"))


class Told(Progress):
    def __init__(self, at_step=lambda: None):
        self.told, self.at_step = [], at_step

    def part(self, title):
        self.told.append(title)

    def stage(self, title, *, total=None, done=0):
        self.told.append((title, total, done))

    def step(self, figures):
        self.told.append(dict(figures))
        self.at_step()


def timeless(run):
    metrics = metrics_of(run)
    for own in (metrics, *metrics["rounds"]):
        own.pop("seconds", None)
    return metrics | {"finished": None}


@pytest.mark.parametrize(
    ("values", "arguments"),
    [
        ({"rounds": 2}, {"sites": 3, "folds": 2, "compare": True}),
        ({"rounds": 2, "epsilon": 4}, {"sites": 3, "site_epsilons": {"site-2": 2}}),
        ({"model": "logistic", "secure_aggregation": True}, {"sites": 4, "compare": True}),
        ({"rounds": 2}, {"sites": 20}),
    ],
    ids=["folds", "private", "masked", "answering together"],
)
def test_many_cores_give_the_model_figures_and_progress_of_one(tmp_path, cores, values, arguments):
    settings, progress = RECIPE.settings(**values), {1: Told(), 3: Told()}
    for count, told in progress.items():
        forked = cores(count)
        simulate(RECIPE, table(), out=tmp_path / str(count), settings=settings, progress=told, **arguments)
        assert bool(forked) == (count > 1 and arguments["sites"] < 20)
    assert not any(map(psutil.pid_exists, forked))
    assert_same_model(tmp_path / "1", tmp_path / "3")
    assert timeless(tmp_path / "1") == timeless(tmp_path / "3")
    assert progress[1].told == progress[3].told


def test_a_run_whose_worker_dies_says_so_and_resumes_to_the_same_model(tmp_path, cores):
    records = table()
    shares = {name: records.take(np.arange(place, 360, 3)) for place, name in enumerate("abc")}

    def train(out, progress, resume=False):
        run = Run(RECIPE, RECIPE.settings(rounds=3), out, runtime="local", progress=progress, resume=resume)
        deploy(run, lambda: site_workers.spread_grid(RECIPE, 0, shares, {}), 3, (), None)

    cores(1)
    train(tmp_path / "one", Progress())
    forked = cores(2)
    with pytest.raises(VitalfedError, match=r"simulated b ended before its time.*VITALFED_CORES=1"):
        train(tmp_path / "many", Told(lambda: os.kill(forked[0], signal.SIGKILL)))
    assert not any(map(psutil.pid_exists, forked))
    train(tmp_path / "many", told := Told(), resume=True)
    assert ("Training", 3, 1) in told.told
    assert_same_model(tmp_path / "one", tmp_path / "many")


@pytest.mark.parametrize("willing", [False, True])
def test_a_third_partys_recipe_stays_in_one_process_unless_it_says_otherwise(tmp_path, cores, willing):
    class Theirs(type(RECIPE)):
        parallel = willing

    forked, settings = cores(2), RECIPE.settings(model="logistic")
    simulate(Theirs(), table(), out=tmp_path, settings=settings, sites=2)
    assert bool(forked) == willing
