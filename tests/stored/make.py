"""Store what this release writes, for later releases to open: python tests/stored/make.py NEW_FOLDER

All data is generated, and the keys are made here for a host that cannot exist.
"""

import gzip
import json
import os
import shutil
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np
import wfdb
from scipy.io import wavfile

from vitalfed.clients.agent import approvals
from vitalfed.clients.agent.audit import SiteAudit
from vitalfed.clients.agent.link import Agent
from vitalfed.common.progress import Progress
from vitalfed.datasets import Records
from vitalfed.privacy.policy import Policy
from vitalfed.recipes import get_recipe, predict, simulate
from vitalfed.recipes.catalogue import RECIPES
from vitalfed.runtime.apps import Responder, local_grid
from vitalfed.runtime.deployment import carry_out
from vitalfed.runtime.run import Run
from vitalfed.runtime.site import Site
from vitalfed.runtime.study.conduct import deploy
from vitalfed.runtime.study.orders import TrainOrder, stored_order
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.federation.run_queue import RunQueue
from vitalfed.server.transport.grpc_grid import GrpcGrid

NOTE = """Made by tests/stored/make.py from generated data. Never edit or remake this folder.

The private keys in federation/ and kits/ are TEST KEYS. They are public, and must never protect anything.
"""
SITES = ("east", "north", "south")
PRIVATE = {"model": "logistic", "epsilon": 2, "rounds": 3, "classes": ["healthy", "ill"]}


def write_csv(path, header, *columns):
    rows = (
        ",".join(f"{own:.4g}" if isinstance(own, float) else str(own) for own in row)
        for row in zip(*columns, strict=True)
    )
    text = "\n".join([header, *rows, ""]).encode()
    path.write_bytes(gzip.compress(text, mtime=0) if path.suffix == ".gz" else text)


def ecg(folder, rng, people):
    """Half a minute each at 125 Hz, with three early, wide beats."""
    time = np.arange(30 * 125) / 125
    for person in people:
        beats, odd = 0.7 + 0.8 * np.arange(36) + rng.normal(0, 0.01, 36), np.isin(np.arange(36), (14, 22, 31))
        beats[odd] -= 0.28
        signal = rng.normal(0, 0.01, len(time))
        usual, wide = (
            [(-0.16, 0.02, 0.1), (0, 0.015, 1), (0.25, 0.05, 0.25)],
            [(0, 0.04, 1.5), (0.22, 0.06, -0.4)],
        )
        for beat, is_odd in zip(beats, odd, strict=True):
            for delay, width, height in wide if is_odd else usual:
                signal += height * np.exp(-0.5 * ((time - beat - delay) / width) ** 2)
        wfdb.wrsamp(f"p{person}", 125, ["mV"], ["II"], signal[:, None], fmt=["16"], write_dir=str(folder))
        marks = ["V" if own else "N" for own in odd]
        wfdb.wrann(f"p{person}", "atr", (beats * 125).round().astype(int), marks, write_dir=str(folder))


def days(folder, rng, people):
    """Three days each. Those with the condition move less."""
    minutes = np.arange(np.datetime64("2020-01-06T00:00"), np.datetime64("2020-01-09T00:00"))
    awake = np.arange(len(minutes)) % 1440 > 420
    for person in people:
        (home := folder / ("control", "condition")[person % 2]).mkdir(exist_ok=True)
        counts = rng.exponential((5 + 200 * awake) * rng.uniform(0.6, 1.4) / (1 + person % 2)).astype(int)
        write_csv(home / f"p{person}.csv.gz", "timestamp,activity", minutes, counts)


def movement(folder, rng, people):
    """Ten seconds each. Patients shake faster."""
    time = np.arange(500) / 50
    for person in people:
        shake = rng.uniform(0.1, 0.2, (3, 1)) * np.sin(6.283 * rng.normal(4 + 2 * (person % 2), 1) * time)
        write_csv(
            folder / f"p{person}.csv",
            "time,x,y,z",
            time,
            *(shake + rng.normal(0, 0.02, shake.shape)).round(3),
        )
    names, labels = [f"p{own}" for own in people], [("control", "patient")[own % 2] for own in people]
    write_csv(folder / "labels.csv", "file,subject,label", [f"{own}.csv" for own in names], names, labels)


def heart_sounds(folder, rng, people):
    """Five seconds each at 2,000 Hz. An abnormal one has a murmur between its two sounds."""
    time = np.arange(10_000) / 2000
    for person in people:
        (home := folder / ("normal", "abnormal")[person % 2]).mkdir(exist_ok=True)
        phase = time % rng.uniform(0.7, 1)
        sounds = np.sin(6.283 * 60 * time) * sum(np.exp(-(((phase - at) / 0.02) ** 2)) for at in (0.1, 0.4))
        noise = rng.normal(0, 0.02 + 0.15 * (person % 2) * (abs(phase - 0.25) < 0.1))
        wavfile.write(home / f"p{person}.wav", 2000, (10_000 * (sounds + noise)).astype(np.int16))


def table(visits):
    def write(folder, rng, people):
        y = (np.repeat(people, visits) + np.tile(np.arange(visits), len(people))) % 2
        names, x = [f"p{own}" for own in np.repeat(people, visits)], rng.lognormal(0.4 * y, 0.4, (4, len(y)))
        write_csv(folder / "visits.csv", "subject,label,w,x,y,z", names, np.array(["healthy", "ill"])[y], *x)

    return write


visits = table(1)
# By name: the recipe, what writes its data, the number of people, and the settings.
RUNS = {
    "actigraphy": ("actigraphy", days, 12, {}),
    "ecg-anomaly": ("ecg-anomaly", ecg, 6, {"beside": "none"}),
    "heart-sound": ("heart-sound", heart_sounds, 60, {"encryption": "none", "labelled_share": 0.5}),
    "hrv-clusters": ("hrv-clusters", table(6), 12, {"rounds": 3, "cluster_rounds": 3}),
    "imu-balance": ("imu-balance", movement, 24, {}),
    "tabular": ("tabular", visits, 90, {"rounds": 3}),
    "tabular-logistic": ("tabular", visits, 90, {"model": "logistic"}),
}


def written(folder, write, people):
    folder.mkdir(parents=True)
    write(folder, np.random.default_rng(list(people)), people)
    return folder


def store_run(run, write, *, keep=()):
    """Keep what `predict` needs, two new people's files, and what it says of them."""
    home = Path("stored/runs", run.name)
    rows = predict(run, [written(home / "input", write, range(500, 502))]).rows()
    (home / "scores.json").write_text(json.dumps([row["score"] for row in rows]))
    for name in ("model.npz", "settings.toml", "registrations.json", "hosts", *keep):
        if (run / name).exists():
            shutil.move(run / name, home)


def simulations():
    assert {recipe for recipe, *_ in RUNS.values()} == set(RECIPES), "a recipe has no stored run"
    for name, (recipe, write, people, values) in RUNS.items():
        data, settings = (
            written(Path("data", name), write, range(people)),
            RECIPES[recipe].settings(seed=5, **values),
        )
        simulate(RECIPES[recipe], data, out=Path(name), settings=settings)
        store_run(Path(name), write)


def stopped_run():
    class StopAfterRound2(Progress):
        def step(self, figures=None):
            if run.journal.rounds() == 2:
                raise KeyboardInterrupt

    recipe, y = get_recipe("tabular"), np.arange(80) % 2
    x = np.random.default_rng(0).normal(y[:, None], 1, (80, 4)).round(2)
    np.savetxt("stored/stopped.csv", np.column_stack([x, y]), "%g", ",")
    shares = recipe.shares(Records.of(x, y, classes=("a", "b"), features=list("wxyz")), 2, 0)
    settings = recipe.settings(model="linear", rounds=4)
    run = Run(recipe, settings, Path("stored/stopped"), runtime="local", progress=StopAfterRound2())
    with suppress(KeyboardInterrupt):
        deploy(run, lambda: local_grid(recipe, 0, shares, {}), 2, (), None)


def agent(name, federation, port):
    """North's state folder is the one that is stored. It approves each run as soon as it is asked."""
    state = Path("stored/state" if name == "north" else name)
    state.mkdir()
    own = {"approve": True, "person_column": "subject", "missing": ["999"]} if name == "north" else {}
    Policy(budget=6, require_masking=True, **own).save(state)
    kit = federation.invite(name, Path(f"stored/kits/{name}.kit"))
    data = written(Path("data", name), visits, range(start := 100 * SITES.index(name), start + 100))
    site = Site(name, data, state=state, kit=kit.path)
    respond, audit = Responder(site, RECIPES), SiteAudit(state, name, site.epsilon, site.last_policy)

    def answer(message):
        for waiting in approvals.waiting_runs(state):
            approvals.allow(state, waiting)
        return respond(message)

    return Agent(kit, answer, server=f"127.0.0.1:{port}", release=audit.release, proxy="off")


def federation_with_a_private_run():
    federation, recipe = (
        Federation.create(Path("stored/federation"), "test-keys.invalid"),
        get_recipe("tabular"),
    )
    Path("stored/kits").mkdir()
    settings = recipe.settings(seed=5, secure_aggregation=True, **PRIVATE).model_dump(mode="json")
    order = TrainOrder(recipe="tabular", settings=settings, out=Path("tabular-private"))
    with (
        ThreadPoolExecutor() as pool,
        GrpcGrid(federation, host="127.0.0.1", port=0, audit_folder=order.out) as grid,
    ):
        for name in SITES:
            pool.submit(agent(name, federation, grid.port).serve, once=True)
        carry_out(order, grid, get_recipe, invited=SITES, progress=Progress())
    store_run(order.out, visits, keep=("results.json", "audit.jsonl", "audit.head"))
    federation.revoke("south")
    federation.invite("west", Path("stored/kits/west.kit"))
    queue = RunQueue(federation.folder)
    for name in ("cancelled", "waiting"):
        values = recipe.settings(model="logistic", ridge=1).model_dump(mode="json")
        later = TrainOrder(recipe="tabular", settings=values, out=Path("/srv/runs", name), sites=SITES[:2])
        queue.add(stored_order(later))
    queue.cancel(1)


def main(target):
    with tempfile.TemporaryDirectory() as work, chdir(work):
        os.environ.update(XDG_STATE_HOME=f"{work}/home", XDG_CACHE_HOME=f"{work}/cache")
        Path("stored").mkdir()
        Path("stored/README.txt").write_text(NOTE)
        simulations()
        stopped_run()
        federation_with_a_private_run()
        for path in Path("stored").rglob("*"):
            assert path.is_dir() or work.encode() not in path.read_bytes(), (
                f"{path} names this machine's folders"
            )
        shutil.copytree("stored", target, ignore=shutil.ignore_patterns("*lock"))


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
