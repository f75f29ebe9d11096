import logging
import os
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from harness import Background
from vitalfed.common.cores import budget
from vitalfed.datasets.ecg.reader import write_beats
from vitalfed.datasets.ecg.synthetic import synthetic_beats
from vitalfed.recipes import get_recipe, simulate

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.register_profile("wide", deadline=None, max_examples=700, database=None)
settings.load_profile("seeded")
# A shell starts a background job with Ctrl-C ignored, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    """Each worker is dealt a stretch of the tests. Long ones open it, so that none runs alone at the end."""
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
    long = [own for own in items if own.get_closest_marker("long")]
    rest = [own for own in items if not own.get_closest_marker("long")]
    total, items[:] = len(items), []
    for worker in range(workers):
        own = long[worker::workers]
        count = max((total - len(items)) // (workers - worker) - len(own), 0)
        items += own + rest[:count]
        del rest[:count]
    items += rest


@pytest.fixture(autouse=True)
def plain_log():
    """A command that ran in this process has taken the log for its terminal."""
    logger = logging.getLogger("vitalfed")
    logger.handlers, logger.propagate = [], True
    logger.setLevel(logging.NOTSET)


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("VITALFED_DATA")
    if not folder:
        pytest.skip("VITALFED_DATA does not name a folder of the public data sets")
    return Path(folder)


@pytest.fixture
def start(tmp_path):
    """Start commands in the background; those still running when the test ends are killed."""
    started = []

    def start(*arguments, program="vitalfed", **options):
        started.append(Background(tmp_path / f"process-{len(started)}.log", program, arguments, **options))
        return started[-1]

    yield start
    for command in started:
        command.process.kill()
        command.process.wait()


@pytest.fixture
def cores(monkeypatch):
    """Call it to set the number of cores, which the least work then uses. It gives the workers' ids."""
    if sys.platform != "linux":
        pytest.skip("there are workers only on Linux")
    forked, fork = [], os.fork

    def noted_fork():
        forked.append(pid := fork())
        return pid

    def use(count):
        monkeypatch.setattr(budget, "usable_cores", lambda: count if all(forked) else 1)
        forked.clear()
        return forked

    monkeypatch.setattr(os, "fork", noted_fork)
    monkeypatch.setattr(budget, "WORTH_SECONDS", 0)
    monkeypatch.setattr(budget, "affordable_workers", lambda wanted: wanted)
    return use


@pytest.fixture(scope="session")
def beats_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("beats")
    write_beats(synthetic_beats(600, seed=1), folder)
    return folder


@pytest.fixture(scope="session")
def ecg_run(tmp_path_factory, beats_folder):
    """A finished local run with the settings of `harness.QUICK`."""
    out = tmp_path_factory.mktemp("ecg") / "run"
    recipe = get_recipe("ecg-anomaly")
    simulate(
        recipe, beats_folder, out=out, sites=2, settings=recipe.settings(rounds=2, epochs=1, features=128)
    )
    return out


@pytest.fixture(scope="session", autouse=True)
def away_from_home(tmp_path_factory):
    """Keep state and caches out of the user's own folders."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield
