"""Run vitalfed as its users do, and build the small things that many tests need."""

import csv
import io
import json
import socket
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from flwr.app import Context, RecordDict

from vitalfed.protocol import flower
from vitalfed.recipes import get_recipe
from vitalfed.runtime.apps import Responder
from vitalfed.runtime.site import Site
from vitalfed.server.run_folder import RunFolder
from vitalfed.server.transport.local_grid import LocalGrid
from vitalfed.strategies.cohort.cohort import Cohort

BIN = Path(sys.executable).parent
ROOT = Path(__file__).parents[2]
QUICK = ("--set", "rounds=2", "--set", "epochs=1", "--set", "features=128")


def vitalfed(*arguments, code=0, **options):
    """Run a command to its end and check its exit code."""
    command = [BIN / "vitalfed", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=380, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == code, done.stderr
    return done


def rows_of(done):
    return list(csv.DictReader(io.StringIO(done.stdout)))


def metrics_of(run):
    return json.loads((run / "metrics.json").read_text())


def assert_same_model(first, second):
    ours, theirs = (RunFolder(run).load_model().arrays for run in (first, second))
    assert ours.keys() == theirs.keys()
    for name in ours:
        np.testing.assert_array_equal(ours[name], theirs[name], err_msg=name)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return value


class Background:
    """A command that runs beside the test, in a process group of its own."""

    def __init__(self, log, program, arguments, **options):
        self.log = log
        with log.open("wb") as output:
            command = [BIN / program, *map(str, arguments)]
            self.process = subprocess.Popen(
                command, stdout=output, stderr=output, start_new_session=True, **options
            )

    @property
    def output(self):
        return self.log.read_text()

    def wait_for(self, text):
        wait_until(lambda: text in self.output or self.process.poll() is not None)
        assert text in self.output, self.output

    def finish(self, code=0):
        assert self.process.wait(300) == code, self.output
        assert "Traceback" not in self.output, self.output
        return self.output


def cohort_of(recipe_name, shares, *, tap=None, states=None, **values):
    """A cohort of in-process sites, and its settings. `tap(site, reply)` may watch or change their bytes."""
    recipe = get_recipe(recipe_name)
    settings = recipe.settings(**values)

    def answer(name):
        responder = Responder(Site(name, shares[name], state=states and states / name), {recipe.name: recipe})
        if tap is None:
            return responder
        return lambda message: flower.decode(tap(name, flower.encode(responder(message))))

    grid = LocalGrid({name: answer(name) for name in shares})
    job = recipe.job(settings)
    return Cohort(grid, job, {node.node_id: node.name for node in grid.get_nodes()}, timeout=1), settings


def independent_epsilon(charges, *, delta=1e-5, accountant=None):
    """What Google's dp-accounting makes of charges, each a mapping of noise, sample_rate and steps."""
    dp_accounting = pytest.importorskip("dp_accounting")
    total, counts = (accountant or dp_accounting.rdp.RdpAccountant)(), Counter()
    for charge in charges:
        counts[charge["noise"], charge["sample_rate"]] += charge["steps"]
    for (noise, rate), steps in counts.items():
        total.compose(dp_accounting.PoissonSampledDpEvent(rate, dp_accounting.GaussianDpEvent(noise)), steps)
    return total.get_epsilon(delta)


def plain_grid(app, configs):
    """A grid on which one plain ClientApp plays a node for each node config."""

    def node(name, config):
        context = Context(1, flower.node_id(name), config, RecordDict(), {})
        return lambda message: flower.decode(
            flower.encode(app(flower.decode(flower.encode(message)), context))
        )

    return LocalGrid({f"node-{place}": node(f"node-{place}", own) for place, own in enumerate(configs)})
