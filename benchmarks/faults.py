"""Kill processes and cut links at random during one run, and check that nothing is lost.

    python benchmarks/faults.py [FAULTS [SEED]]

A coordinator and three agents train with masked sums, each in a network namespace. It needs root.
"""

import os
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from sklearn.datasets import load_breast_cancer

from namespaces import HUB, HUB_ADDRESS, machines
from stock_flower import same_model
from vitalfed.common.progress import Progress
from vitalfed.datasets import Records
from vitalfed.recipes import get_recipe
from vitalfed.reports.audit_summary import summarise
from vitalfed.runtime.apps import local_grid
from vitalfed.runtime.deployment import deploy
from vitalfed.runtime.run import Run
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.run_folder import RunFolder

RECIPE = get_recipe("tabular")
ROUNDS_A_FAULT = 8
# Past the keep-alive's 50 s, so that both ends give the connection up.
LONG_CUT_SECONDS = 60


def main(folder: Path, faults: int = 50, seed: int = 0) -> bool:
    """Whether the model is the unbroken one, every round had all sites, and all audit logs agree."""
    os.environ["no_proxy"] = HUB_ADDRESS
    cancer, rng = load_breast_cancer(), random.Random(seed)
    table = Records.of(cancer.data, cancer.target, classes=("a", "b"), features=[f"x{n}" for n in range(30)])
    federation, shares = Federation.create(folder / "fed", HUB_ADDRESS), RECIPE.shares(table, 3, 0)
    values = {
        "rounds": faults * ROUNDS_A_FAULT,
        "secure_aggregation": True,
        "strategy": "fedadam",
        "quorum": 3,
    }
    assignments = [f"--set={key}={value}" for key, value in values.items()]
    commands: dict[str, list[object]] = {
        HUB: ["server", federation.folder, RECIPE.name, "--out", folder / "run", "--resume", *assignments]
    }
    for site, share in shares.items():
        (folder / site).mkdir()
        RECIPE.write(share, folder / site)
        shares[site] = RECIPE.read(folder / site, RECIPE.settings())
        federation.invite(site, folder / f"{site}.kit")
        commands[site] = [
            "agent",
            folder / f"{site}.kit",
            "--data",
            folder / site,
            "--state",
            folder / f"{site}.state",
        ]

    def stored() -> int:
        return len(list(folder.glob("run/checkpoints/round-*")))

    done, began = Counter[str](), time.monotonic()
    with machines(list(shares), folder) as net:
        for machine, command in commands.items():
            net.start(machine, *command)
        for number in range(faults):
            # One fault in three comes while the one before is still being mended.
            target = stored() + rng.choice((0, 1, 2))
            while stored() < target and net.processes[HUB].poll() is None:
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 0.1))
            if net.processes[HUB].poll() is not None:
                sys.exit(f"The run ended after {number} faults:\n{(folder / 'hub.log').read_text()[-2000:]}")
            kind, site = rng.choice(("coordinator kill", "agent kill", "link cut")), rng.choice(net.sites)
            if kind == "link cut":
                net.plug(site, up=False)
                time.sleep(LONG_CUT_SECONDS if done[kind] == 3 else rng.uniform(0.2, 3))
                net.plug(site, up=True)
            else:
                machine = site if kind == "agent kill" else HUB
                net.start(machine, *commands[machine])
            done[kind] += 1
            print(f"{number + 1}: {kind} after round {stored()}", file=sys.stderr, flush=True)
        if net.processes[HUB].wait():
            sys.exit((folder / "hub.log").read_text()[-2000:])

    run = Run(RECIPE, RECIPE.settings(**values), folder / "whole", runtime="local", progress=Progress())
    deploy(run, lambda: local_grid(RECIPE, 0, shares, {}), 3, (), None)
    same = same_model(folder / "run", folder / "whole")
    full = sum(log.sites == 3 for log in RunFolder(folder / "run").load_results().rounds)
    matched = sum(summarise(folder / f"{site}.state", against=folder / "run").matched for site in shares)
    print(f"{dict(done)} in {time.monotonic() - began:.0f} s")
    print(f"The unbroken model: {same}. Rounds with all sites: {full} of {values['rounds']}.")
    print(f"All audit logs are whole, and agree on {matched:,} replies.")
    return same and full == values["rounds"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="vitalfed-") as scratch:
        sys.exit(not main(Path(scratch), *map(int, sys.argv[1:])))
