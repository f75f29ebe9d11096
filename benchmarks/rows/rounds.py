"""The time of a round, and how it grows with the sites."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from stock_flower import stock_federation
from support import rigs
from vitalfed.common.files import read_arrays
from vitalfed.datasets import Records
from vitalfed.datasets.hrv.synthetic import write_cohort
from vitalfed.recipes import get_recipe
from vitalfed.runtime.flower.engine import HOST, free_port

# Runs are stopped long before their first validation, so a timed round is one exchange on any runtime.
CNN = {"model": "cnn", "epochs": 1, "rounds": 10_000}
MB = 1e6 / 1024
PEERS = Path(__file__).parents[1] / "peers"


def cohort(folder: Path, sites: int) -> dict[str, Records]:
    """The synthetic cohort's 479 visits of 80 features, dealt to sites."""
    recipe = get_recipe("tabular")
    (folder / "cohort").mkdir()
    write_cohort(folder / "cohort", seed=0, groups=1)
    return recipe.shares(recipe.read(folder / "cohort", recipe.settings()), sites, 0)


def lessons(folder: Path, shares: dict[str, Records], run: Path) -> list[Path]:
    """For a peer: what each site of our `run` trains on, already split and scaled, and that run's model."""
    from vitalfed.clients.trainers.personal_model import Personal

    recipe = get_recipe("tabular")
    settings, (_, model) = recipe.settings(**CNN), read_arrays(run / "checkpoints/round-0001.npz", newest=1)
    steps = settings.model_dump(include={*CNN, "hidden", "batch_size", "learning_rate", "momentum"})
    folder.mkdir()
    for number, share in enumerate(shares.values(), 1):
        records = recipe.trainer(f"site-{number}", share, settings).training.labelled()
        personal = Personal(settings, model, features=records.x.shape[1])
        np.savez(
            folder / f"site-{number}.npz",
            x=personal.inputs(records),
            y=records.y,
            class_weights=personal.network.class_weights.numpy(),
            weights=model["weights"],
            settings=json.dumps(steps),
        )
    return sorted(folder.iterdir())


@contextmanager
def start_server(sites: list[Path]) -> Iterator[rigs.Process]:
    """Flower's deprecated gRPC server, and a client for each lesson."""
    folder, script, address = sites[0].parent, PEERS / "flower_legacy.py", f"{HOST}:{free_port()}"
    with ExitStack() as stack:
        arguments = ("server", address, folder / "run", len(sites), sites[0])
        server = stack.enter_context(rigs.python(folder / "log", script, *arguments))
        rigs.await_port(address, server)
        for lesson in sites:
            stack.enter_context(rigs.python(folder / "log", script, "client", address, lesson))
        yield server


def deployed(folder: Path) -> str:
    """A round of 3 agents, beside the same round on each peer. The fastest peer comes first."""
    shares, peers = cohort(folder, 3), {}
    with rigs.agents(folder, shares), rigs.server(folder, "tabular", CNN) as server:
        rigs.reach(folder / "run", 1, server)
        with rigs.suspended(server), start_server(lessons(folder / "legacy", shares, folder / "run")) as legacy:
            runs = {folder / "run": server, folder / "legacy/run": legacy}
            ours, peers["Flower's start_server"] = rigs.in_turns(runs, turns=11, rounds=60)
    if python := os.environ.get("FLARE_PYTHON"):
        own = lessons(folder / "flare", shares, folder / "run")[0].parent
        with rigs.offline(own / "log", python, PEERS / "flare_job.py", own, len(shares)) as flare:
            peers["NVIDIA FLARE"] = rigs.round_seconds(own / "run", 2, 8, flare)
    (stock := folder / "stock").mkdir()
    with stock_federation(stock, shares) as engine:
        values = ";".join(f"{key}={value}" for key, value in CNN.items())
        engine.start({"recipe": "tabular", "out": str(stock / "run"), "min-sites": 3, "set": values})
        peers["Flower's SuperLink"] = rigs.round_seconds(stock / "run", 1, 5)
    beside = [
        f"{name} {seconds:.3g} s: {seconds / ours:,.{2 if seconds < 10 * ours else 0}f} times as long"
        for name, seconds in sorted(peers.items(), key=lambda peer: peer[1])
    ]
    return "; ".join([f"{ours:.3g} s", *beside, *["no FLARE_PYTHON is set"] * (not python)])


def simulated(folder: Path) -> str:
    """A round of 80 clients with about 5 records each, beside Flower's Ray engine."""
    cohort(folder, 1)
    seconds = {}
    for runtime, first, last in (("local", 10, 310), ("flower", 3, 18)):
        places = ("--data", folder / "cohort", "--out", folder / runtime, "--runtime", runtime)
        arguments = ("simulate", "tabular", "--sites", 80, *places, *rigs.assignments(CNN))
        with rigs.python(folder / "log", *rigs.VITALFED, *arguments) as process:
            seconds[runtime] = rigs.round_seconds(folder / runtime, first, last, process)
    ours, theirs = seconds.values()
    return f"{ours:.3f} s; Ray {theirs:.2f} s: {theirs / ours:.0f} times faster"


def thousand(folder: Path) -> str:
    """A round of 1,000 agents beside one of 100, and the coordinator's threads."""
    records, found = next(iter(cohort(folder, 40).values())), []
    for sites, rounds in ((100, 30), (1000, 6)):
        own = folder / str(sites)
        with rigs.crowd(own, sites, records), rigs.server(own, "tabular", CNN) as server:
            seconds = rigs.round_seconds(own / "run", 2, 2 + rounds, server)
            found.append((seconds, rigs.status(server, "Threads"), rigs.status(server, "VmHWM") / MB))
    (few, few_threads, few_peak), (many, threads, peak) = found
    return (
        f"{many:.2f} s; 100 agents {few:.2f} s: {many / few:.1f} times as long. The coordinator has "
        f"{threads} threads and {peak:.0f} MB; with 100 agents, {few_threads} and {few_peak:.0f} MB"
    )
