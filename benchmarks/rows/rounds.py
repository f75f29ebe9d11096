"""The time of a round, and how it grows with the sites."""

import json
import os
import time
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
from vitalfed.server.federation.enrolment import Federation

# Runs are stopped long before their first validation, so a timed round is one exchange on any runtime.
CNN = {"model": "cnn", "epochs": 1, "rounds": 10_000}
MB = 1e6 / 1024
PEERS = Path(__file__).parents[1] / "peers"
LEGACY = {
    "own": "Flower's start_server with our training code",
    "plain": "Flower's start_server with plain PyTorch",
}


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
def start_server(sites: list[Path], training: str) -> Iterator[rigs.Process]:
    """Flower's deprecated gRPC server, and a client for each lesson."""
    folder, script, address = sites[0].parent, PEERS / "flower_legacy.py", f"{HOST}:{free_port()}"
    with ExitStack() as stack:
        arguments = ("server", address, folder / "run", len(sites), sites[0])
        server = stack.enter_context(rigs.python(folder / "log", script, *arguments))
        rigs.await_port(address, server)
        for lesson in sites:
            stack.enter_context(rigs.python(folder / "log", script, "client", address, lesson, training))
        yield server


def deployed(folder: Path) -> str:
    """A round of 3 agents, beside the same round on each peer. The fastest peer comes first."""
    shares = cohort(folder, 3)
    with rigs.agents(folder, shares), rigs.server(folder, "tabular", CNN) as server, ExitStack() as stack:
        runs = {folder / "run": server}
        rigs.reach(folder / "run", 1, server)
        stack.enter_context(rigs.suspended(server))
        for kind in LEGACY:
            legacy = stack.enter_context(start_server(lessons(folder / kind, shares, folder / "run"), kind))
            rigs.reach(folder / kind / "run", 1, legacy)
            stack.enter_context(rigs.suspended(legacy))
            runs[folder / kind / "run"] = legacy
        ours, *theirs = rigs.in_turns(runs, turns=11, rounds=50)
    peers = dict(zip(LEGACY.values(), theirs, strict=True))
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


def standing(folder: Path) -> str:
    """A round of 3 agents on a standing server, beside one on a coordinator that works alone."""
    shares, (alone, queued) = cohort(folder, 3), (folder / "alone", folder / "standing")
    with ExitStack() as stack:
        for own in (alone, queued):
            stack.enter_context(rigs.agents(own, shares))
        server = stack.enter_context(rigs.standing(queued))
        stack.enter_context(rigs.server(queued, "tabular", CNN))
        rigs.reach(queued / "run", 1, server)
        stack.enter_context(rigs.suspended(server))
        lone = stack.enter_context(rigs.server(alone, "tabular", CNN))
        rigs.reach(alone / "run", 1, lone)
        ours, theirs = rigs.in_turns({queued / "run": server, alone / "run": lone}, turns=7, rounds=50)
    return f"{ours:.3g} s; alone {theirs:.3g} s: {ours / theirs:.2f} times as long"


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


def enrol_and_train(folder: Path, sites: int, records: Records) -> tuple[float, float, float]:
    """Seconds from the open port to the first checkpoint, those of the next round, and the server's MB."""
    with rigs.crowd(folder, sites, records), rigs.server(folder, "tabular", CNN) as server:
        rigs.await_port(Federation(folder / "federation").members.server(), server)
        began = time.time()
        first, second = (rigs.reach(folder / "run", number, server) for number in (1, 2))
        return first - began, second - first, rigs.status(server, "VmHWM") / MB


def ten_thousand(folder: Path) -> str:
    """10,000 invited agents enrol, connect, agree on a run and train a round, beside 1,000.

    Both times include a few seconds in which the coordinator loads torch. A later round's do not.
    """
    records = next(iter(cohort(folder, 40).values()))
    few, many = (enrol_and_train(folder / str(sites), sites, records) for sites in (1000, 10_000))
    return (
        f"{many[0]:.0f} s; 1,000 agents {few[0]:.0f} s: {many[0] / few[0]:.1f} times as long. A later round "
        f"takes {many[1]:.1f} s and {few[1]:.1f} s, and the coordinator {many[2]:,.0f} and {few[2]:,.0f} MB"
    )
