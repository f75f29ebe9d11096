"""Kill processes and cut links at random while a standing server works through three queued runs.

    python benchmarks/faults.py [FAULTS [SEED [FOLDER]]]

The server and three agents are each in a network namespace, which needs root. The verdict rests on the runs'
folders and the sites' audit logs, never on what the queue says. A new FOLDER keeps all files and logs.
"""

import logging
import math
import os
import random
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

from sklearn.datasets import load_breast_cancer

from namespaces import HUB, HUB_ADDRESS, Machines, machines
from stock_flower import same_model
from vitalfed.common import audit
from vitalfed.common.progress import Progress
from vitalfed.datasets import Records
from vitalfed.recipes import get_recipe
from vitalfed.reports.audit_summary import summarise
from vitalfed.runtime.apps import local_grid
from vitalfed.runtime.run import Run
from vitalfed.runtime.study.conduct import deploy
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.federation.run_queue import RunQueue
from vitalfed.server.run_folder import RunFolder

RECIPE = get_recipe("tabular")
KINDS = {"server kill": 6, "agent kill": 6, "link cut": 5, "command kill": 3}
# Past the keep-alive's 50 s, so that both ends give the connection up.
LONG_CUT_SECONDS = 60
PATIENCE_SECONDS = 300
# The last run keeps these free of planned faults, so that a fault that comes late still meets a run.
SPARE_ROUNDS = 100


@dataclass
class Queued:
    """One of the runs, as seen in its folder.

    Attributes:
        share: Of the faults.
        stamps: What told each checkpoint's file apart when it was first seen.
    """

    out: Path
    share: float
    values: dict[str, Any]
    stamps: list[tuple[int, int]] = field(default_factory=list)
    _read: int = 0
    _replies: int = 0

    @property
    def unbroken(self) -> Path:
        """The folder of the same run with no fault."""
        return self.out.with_name(f"{self.out.name}-unbroken")

    @property
    def is_finished(self) -> bool:
        """Whether its report is there."""
        return RunFolder(self.out).report.exists()

    def stamp(self, number: int) -> tuple[int, int] | None:
        """It changes if a round is stored again."""
        try:
            status = (self.out / f"checkpoints/round-{number:04d}.npz").stat()
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_mtime_ns

    def stored(self) -> int:
        """How many rounds have been stored."""
        while stamp := self.stamp(len(self.stamps) + 1):
            self.stamps.append(stamp)
        return len(self.stamps)

    def replies(self) -> int:
        """About how many the server has taken."""
        if (path := self.out / audit.FILE).exists():
            with path.open("rb") as log:
                log.seek(self._read)
                self._replies += log.read().count(b'"received"')
                self._read = log.tell()
        return self._replies


def three_runs(folder: Path, faults: int) -> list[Queued]:
    """A masked regression, a masked network, and a network with compressed weights."""
    rounds = max(2 * faults, 10)
    runs: dict[str, tuple[float, dict[str, Any]]] = {
        "regression": (0.3, {"model": "logistic", "ridge": 0.1, "secure_aggregation": True}),
        "masked": (0.35, {"rounds": rounds, "strategy": "fedadam", "secure_aggregation": True}),
        "compressed": (0.35, {"rounds": 2 * rounds + SPARE_ROUNDS, "compress": True, "seed": 1}),
    }
    return [Queued(folder / name, share, {**values, "quorum": 3}) for name, (share, values) in runs.items()]


def rounds_of(run: Path) -> list[int]:
    """How many sites each round had."""
    return [log.sites for log in RunFolder(run).load_results().rounds]


def plan(runs: list[Queued], faults: int, rng: random.Random) -> list[tuple[int, int]]:
    """For each fault, the run and the round after which it comes. Some meet a run's start, or its end."""
    lengths = [len(rounds_of(run.unbroken)) for run in runs]
    lengths[-1] -= SPARE_ROUNDS
    places = [n for n, run in enumerate(runs) for _ in range(math.ceil(run.share * faults))][:faults]
    return sorted((n, min(max(round(lengths[n] * rng.uniform(-0.1, 1.1)), 0), lengths[n])) for n in places)


class Trial:
    """The processes of a federation, and what is done to them."""

    def __init__(self, net: Machines, folder: Path, runs: list[Queued], rng: random.Random) -> None:
        self.net, self._folder, self._runs, self._rng = net, folder, runs, rng
        self.done, self.back_to_back = Counter[str](), 0

    def _stored(self) -> int:
        return sum(run.stored() for run in self._runs)

    def start(self, name: str) -> None:
        """The server, a site's agent, or the command that waits for a run."""
        federation, own = self._folder / "fed", self._folder / name
        if name == HUB:
            self.net.start(HUB, "server", federation)
        elif name in self.net.sites:
            self.net.start(name, "agent", f"{own}.kit", "--data", own, "--state", f"{own}.state")
        else:
            (values,) = (run.values for run in self._runs if run.out == own)
            options = (f"--set={key}={value}" for key, value in values.items())
            self.net.start(
                HUB, "server", federation, RECIPE.name, "--out", own, "--resume", *options, name=name
            )

    def wait(self, condition: Callable[[], object], what: str) -> None:
        """End the trial if a process fails by itself, or nothing moves."""
        seen, deadline = -1, 0.0
        while not condition():
            if (stored := self._stored()) != seen:
                seen, deadline = stored, time.monotonic() + PATIENCE_SECONDS
            if time.monotonic() > deadline:
                sys.exit(f"Gave up waiting for {what}:\n{self.net.log(HUB).read_text()[-2000:]}")
            for name, process in self.net.processes.items():
                if (code := process.poll()) or (code == 0 and name in (HUB, *self.net.sites)):
                    sys.exit(f"{name} exited with {code}:\n{self.net.log(name).read_text()[-2000:]}")
            time.sleep(0.005)

    def fill_queue(self) -> None:
        """All runs wait before any agent has enrolled."""
        queue = RunQueue(self._folder / "fed")
        self.start(HUB)
        self.wait(queue.is_served, "the server")
        for run in self._runs:
            self.start(run.out.name)
            self.wait(partial(queue.writing_to, run.out), "a place in the queue")
        for site in self.net.sites:
            self.start(site)

    def await_turn(self, run: Queued, rounds: int) -> None:
        """One fault in three does not wait for the one before to be mended."""

        def replies() -> int:
            return sum(own.replies() for own in self._runs)

        before, stored = replies(), self._stored()
        if self._rng.random() < 1 / 3:
            end = time.monotonic() + self._rng.uniform(0, 2)
            self.wait(lambda: self._stored() > stored or time.monotonic() > end, "a moment")
        else:

            def is_due() -> bool:
                return replies() > before and run.out.exists() and run.stored() >= rounds

            self.wait(lambda: is_due() or self._runs[-1].is_finished, f"round {rounds} of {run.out.name}")
            time.sleep(self._rng.uniform(0, 0.02))
        self.back_to_back += bool(self.done) and self._stored() == stored

    def strike(self) -> str:
        """One fault. A command that is killed is given again at once, at a later such kill, or never."""
        rng, net = self._rng, self.net
        (kind,), site = rng.choices(list(KINDS), list(KINDS.values())), rng.choice(net.sites)
        if kind == "command kill":
            names = [run.out.name for run in self._runs if not run.is_finished]
            waiting = [name for name in names if name in net.processes]
            if waiting:
                net.kill(rng.choice(waiting))
            for name in names:
                if name not in net.processes and rng.random() < 2 / 3:
                    self.start(name)
            kind = kind if waiting else "agent kill"
        if kind == "link cut":
            net.plug(site, up=False)
            time.sleep(LONG_CUT_SECONDS if self.done[kind] == 9 else rng.uniform(0.2, 3))
            net.plug(site, up=True)
        elif kind != "command kill":
            self.start(site if kind == "agent kill" else HUB)
        self.done[kind] += 1
        return kind

    def finish(self) -> None:
        """Wait for the reports, and for each command that still waits to exit with 0."""
        self.wait(lambda: all(run.is_finished for run in self._runs), "the reports")
        commands = [own for run in self._runs if (own := self.net.processes.get(run.out.name))]
        self.wait(lambda: all(own.poll() == 0 for own in commands), "the commands")
        # A server that would do a run again gets the chance to.
        self.wait(lambda: not RunQueue(self._folder / "fed").open_entries(), "an empty queue")


def checks(folder: Path, runs: list[Queued], sites: list[str]) -> Iterator[tuple[str, bool]]:
    """Each claim, and whether it holds."""
    names = []
    for run in runs:
        name, entries = run.out.name, list(audit.verified(run.out / audit.FILE))
        events, rounds = [own["event"] for own in entries], rounds_of(run.out)
        known_as = {own["run"] for own in entries if own["event"] in ("run", "resumed")}
        names += sorted(known_as)
        starts = events.count("run") + events.count("resumed")
        yield f"{name}: the model is the unbroken one", same_model(run.out, run.unbroken)
        yield f"{name}: all {len(rounds)} rounds had all sites", rounds == rounds_of(run.unbroken)
        stamps = [run.stamp(number) for number in range(1, run.stored() + 1)]
        yield f"{name}: no stored round was done again", stamps == run.stamps and len(stamps) == len(rounds)
        yield f"{name}: it was one run through {starts} starts", len(known_as) == 1
        after = set(events[events.index("finished") + 1 :]) if "finished" in events else {"finished"}
        yield (
            f"{name}: it finished once, and asked nothing more",
            not after & {"finished", "asked", "resumed"},
        )
        matched = sum(summarise(folder / f"{site}.state", against=run.out).matched for site in sites)
        yield f"{name}: the sites' logs hold its {matched:,} replies", matched == events.count("received")
        log = (folder / f"{name}.log").read_text()
        yield f"{name}: no command did the server's work", "Listening on" not in log
    for site in sites:
        sent = (
            own for own in audit.verified(folder / f"{site}.state" / audit.FILE) if own["event"] == "sent"
        )
        served = [run for run, _ in groupby(own["run"] for own in sent)]
        yield f"{site}: it served these runs and no other, one after the other", served == names
    logs = [path.name for path in folder.glob("*.log") if "Traceback" in path.read_text()]
    yield " ".join(("No log has a traceback", *logs)), not logs


def prepare(folder: Path, runs: list[Queued]) -> Mapping[str, Records]:
    """Write the federation and the sites' data and kits, and make the unbroken models."""
    cancer = load_breast_cancer()
    table = Records.of(cancer.data, cancer.target, classes=("a", "b"), features=[f"x{n}" for n in range(30)])
    federation, shares = Federation.create(folder / "fed", HUB_ADDRESS), RECIPE.shares(table, 3, 0)
    for site, share in shares.items():
        (folder / site).mkdir()
        RECIPE.write(share, folder / site)
        shares[site] = RECIPE.read(folder / site, RECIPE.settings())
        federation.invite(site, folder / f"{site}.kit")
    # These sites have no state folder, and the warning that they get no model would mislead.
    logging.getLogger("vitalfed").setLevel(logging.ERROR)
    for own in runs:
        run = Run(RECIPE, RECIPE.settings(**own.values), own.unbroken, runtime="local", progress=Progress())
        deploy(run, lambda: local_grid(RECIPE, 0, shares, {}), 3, (), None)
    return shares


def main(folder: Path, faults: int = 200, seed: int = 0) -> bool:
    """Whether every check holds."""
    os.environ |= {"no_proxy": HUB_ADDRESS, "XDG_STATE_HOME": str(folder / "states")}
    rng, runs = random.Random(seed), three_runs(folder, faults)
    sites = list(prepare(folder, runs))
    began = time.monotonic()
    with machines(sites, folder) as net:
        trial = Trial(net, folder, runs, rng)
        trial.fill_queue()
        for number, (place, rounds) in enumerate(plan(runs, faults, rng), 1):
            trial.await_turn(runs[place], rounds)
            if not (current := next((run for run in runs if not run.is_finished), None)):
                sys.exit(f"The runs ended after {number - 1} faults, so this trial shows too little.")
            where = f"after round {current.stored()} of {current.out.name}"
            print(f"{number}: {trial.strike()} {where}", file=sys.stderr, flush=True)
        trial.finish()
    print(f"{faults} faults in {time.monotonic() - began:.0f} s: {dict(trial.done)}")
    print(f"{trial.back_to_back} came with no round stored since the fault before.")
    verdicts = list(checks(folder, runs, sites))
    for claim, holds in verdicts:
        print(f"{'ok    ' if holds else 'FAILED'} {claim}")
    return all(holds for _, holds in verdicts)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="vitalfed-") as scratch:
        if kept := sys.argv[3:]:
            Path(kept[0]).mkdir(parents=True)
        sys.exit(not main(Path(kept[0] if kept else scratch).absolute(), *map(int, sys.argv[1:3])))
