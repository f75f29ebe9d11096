"""The `ServerApp` for a stock SuperLink or Flower's Ray engine."""

import json
import logging
import os
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path

from flwr.app import Context, Message, RecordDict, UserConfig
from flwr.serverapp import Grid, ServerApp

from ...common.errors import InputError
from ...common.files import read_bytes, write_atomic
from ...common.progress import Progress
from ...common.settings import resolve, validate
from ...datasets.records import RECORDS_SUFFIX, Records
from ...privacy.policy import Policy
from ...protocol import flower
from ...protocol.run_settings import Job
from ...server.run_folder import RunFolder
from ...strategies.cohort.cohort import Cohort
from ..recipe import FindRecipe
from ..run import Run
from ..simulation.loopback_agents import furnish
from ..simulation.plan import Plan, carry_out
from ..study.conduct import deploy
from .client_app import PARTITION, SIMULATION, node_file
from .progress_relay import relayed

log = logging.getLogger(__name__)

PLAN_FILE, RECORDS_FILE = "plan.json", f"all{RECORDS_SUFFIX}"


def link_app(get_recipe: FindRecipe) -> ServerApp:
    """It conducts the simulation that started its process, or else the run that its run config describes."""
    app = ServerApp()

    @app.main()
    def main(grid: Grid, context: Context) -> None:
        if SIMULATION in os.environ:
            nodes = int(context.run_config["min-sites"])
            _simulate(get_recipe, grid, Path(os.environ[SIMULATION]), nodes=nodes)
        else:
            _deploy(get_recipe, grid, context.run_config)

    return app


def _simulate(get_recipe: FindRecipe, grid: Grid, folder: Path, *, nodes: int) -> None:
    with relayed(folder) as progress:
        plan = Plan.model_validate_json(read_bytes(folder / PLAN_FILE))
        recipe, sites = get_recipe(plan.recipe), _SimulatedSites(grid, folder, count=nodes)
        settings = validate(recipe.settings, plan.settings)
        with Run(recipe, settings, plan.out, runtime="flower", progress=progress, simulated=True) as run:
            carry_out(run, plan, Records.load(folder / RECORDS_FILE), sites)


def _deploy(get_recipe: FindRecipe, grid: Grid, config: UserConfig) -> None:
    if not config["out"] or not Path(str(config["out"])).is_absolute():
        raise InputError('Give the run folder as an absolute path on the SuperLink\'s machine: out="/...".')
    logging.getLogger("vitalfed").handlers = logging.getLogger("flwr").handlers
    logging.getLogger("vitalfed").setLevel(logging.INFO)
    recipe, out, resume = get_recipe(str(config["recipe"])), Path(str(config["out"])), bool(config["resume"])
    assignments = [own for own in str(config["set"]).split(";") if own]
    settings = resolve(
        recipe.settings,
        base=RunFolder(out).stored_settings(recipe.name) if resume else {},
        assignments=assignments,
    )
    run = Run(recipe, settings, out, runtime="flower", progress=_Logged(), resume=resume)
    data = Path(str(config["data"])) if config["data"] else None
    deploy(run, lambda: nullcontext(grid), int(config["min-sites"]), (), data)
    log.info("Report: %s", run.folder.report)


class _Logged(Progress):
    def stage(self, title: str, *, total: int | None = None, done: int = 0) -> None:
        log.info("%s", title)

    def step(self, figures: Mapping[str, float]) -> None:
        log.info("One more step: %s", ", ".join(f"{name} {value:.3f}" for name, value in figures.items()))


class _Named(Cohort):
    """Some of a grid's nodes, under the names of the sites that they play."""

    def _with_job(self, messages: Iterable[Message]) -> list[Message]:
        return list(messages)

    def get_nodes(self) -> Iterable[flower.NodeInfo]:
        return [flower.NodeInfo(node_id=node, name=name) for node, name in self.members.items()]


class _SimulatedSites:
    """Gives the engine's first nodes the shares of one training."""

    def __init__(self, grid: Grid, folder: Path, *, count: int) -> None:
        while len(nodes := list(grid.get_node_ids())) < count:
            time.sleep(0.1)
        replies = grid.send_and_receive([Message(RecordDict(), node, PARTITION) for node in nodes])
        self._nodes = {own.content["config"]["partition-id"]: own.metadata.src_node_id for own in replies}
        self._grid, self._folder, self._trainings = grid, folder, 0

    @contextmanager
    def __call__(
        self, shares: Mapping[str, Records], policies: Mapping[str, Policy], states: Path | None
    ) -> Iterator[Grid]:
        self._trainings += 1
        folder, members = self._folder / f"training-{self._trainings}", {}
        for partition, (name, records) in enumerate(shares.items()):
            data, state = furnish(folder, name, records, policies.get(name), states)
            config = {"site": name, "data": str(data), "state": str(state)}
            write_atomic(node_file(partition), json.dumps(config).encode())
            members[self._nodes[partition]] = name
        yield _Named(self._grid, Job(recipe="", settings={}), members, timeout=0)
