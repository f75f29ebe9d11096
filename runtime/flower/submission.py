"""`simulate --runtime flower`: submit `deploy/flower` to Flower's Ray engine, and follow the run."""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ...common.errors import InputError, RunError
from ...common.files import write_atomic
from ...common.progress import Progress
from ...datasets.records import Records
from ...server.results import Results
from ..bases.vertical import VerticalRecipe
from ..run import Run
from ..simulation.plan import Plan
from .client_app import SIMULATION
from .engine import Engine
from .progress_relay import Receiver
from .server_app import PLAN_FILE, RECORDS_FILE

_STATUS_SECONDS = 10


def drive(run: Run, plan: Plan, read: Callable[[], Records]) -> Results:
    """Have the app carry out a plan on the records that `read` gives. It writes the run folder."""
    if os.name != "posix" or not (find_spec("ray") and find_spec("psutil")):
        raise InputError(
            "--runtime flower needs Linux or macOS, and the flower extra: pip install '.[flower]'."
            + " Its Ray has no wheel for Python 3.15." * (sys.version_info >= (3, 15))
        )
    with run:
        records = read()
        if isinstance(run.recipe, VerticalRecipe):
            nodes = len(run.recipe.shares(records, 1 if plan.sites is None else plan.sites, 0)) - 1
        else:
            nodes = len(plan.layout(run.recipe, records).split(np.zeros(len(records), bool)).shares)
        run.folder.release(abandon=True)
    _submit(plan, records, nodes=nodes, progress=run.progress)
    return run.folder.load_results()


def _submit(plan: Plan, records: Records, *, nodes: int, progress: Progress) -> None:
    progress.stage("Starting Flower's simulation engine")
    with tempfile.TemporaryDirectory(prefix="vitalfed-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        records.save(folder / RECORDS_FILE)
        write_atomic(folder / PLAN_FILE, plan.model_dump_json().encode())
        # Ray's sockets lie in its folder, and their paths must be short.
        short = {"RAY_TMPDIR": name} if len(name) <= 30 else {"RAY_TMPDIR": "/tmp"}
        engine, receiver = Engine(folder, environment={SIMULATION: name} | short), Receiver(folder, progress)
        with engine.superlink("--insecure", "--simulation"):
            size = f"num-supernodes={nodes} client-resources-num-cpus=1"
            run = engine.start({"min-sites": nodes}, "--federation-config", size)
            due = time.monotonic() + _STATUS_SECONDS
            while True:
                time.sleep(0.2)
                receiver.catch_up()
                if receiver.ended or time.monotonic() > due:
                    try:
                        if engine.is_complete(run):
                            break
                    except RunError as error:
                        receiver.catch_up()
                        raise receiver.error or error from None
                    due = time.monotonic() + _STATUS_SECONDS
            receiver.catch_up()
            if receiver.error:
                raise receiver.error
