"""Run the recipes on Flower's own engines, and compare their models with those of `local`.

    VITALFED_DATA=FOLDER python benchmarks/stock_flower.py superlink | examples | ray [RECIPE ...]

superlink: ecg-anomaly by `flwr run`, on a SuperLink and two SuperNodes with TLS and node keys.
examples: the plain app of each strategy, on the simulation engine.
ray: each recipe at a small size, on the simulation engine.
"""

import os
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat

from vitalfed.common.progress import Progress
from vitalfed.datasets import Records
from vitalfed.datasets.records import RECORDS_SUFFIX
from vitalfed.recipes import get_recipe, simulate
from vitalfed.runtime.apps import local_grid
from vitalfed.runtime.flower.engine import HOST, Engine, free_port
from vitalfed.runtime.run import Run
from vitalfed.runtime.study.conduct import deploy
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.run_folder import RunFolder

SMALL: dict[str, tuple[str, dict[str, Any]]] = {
    "hrv-clusters": ("hrv-phq9", {"rounds": 2, "cluster_rounds": 1, "clusters": 2, "min_cluster_size": 1}),
    "tabular": ("hrv-phq9", {"rounds": 2, "epsilon": 8, "secure_aggregation": True}),
    "actigraphy": ("depresjon", {"trees": 3, "max_depth": 2}),
    "imu-balance": ("imu-pads", {"rounds": 1, "model": "cnn"}),
    "heart-sound": ("cinc2016/training-f", {"supervised": True, "trees": 2}),
}
PHQ9 = {"subject_column": "deviceId", "label_column": "PHQ9_1", "bands": "phq9"}


def same_model(first: Path, second: Path) -> bool:
    """Bit for bit, but for the random name of a vertical model."""
    ours, theirs = (RunFolder(run).load_model().arrays for run in (first, second))
    return all(np.array_equal(ours[name], theirs[name]) for name in ours.keys() - {"names"})


@contextmanager
def stock_federation(folder: Path, shares: Mapping[str, Records]) -> Iterator[Engine]:
    """A SuperLink, and a registered SuperNode for each share."""
    keys = Federation.create(folder / "tls", HOST).folder
    engine = Engine(folder, authority=keys / "authority.crt")
    tls = {"ca-certfile": "authority.crt", "certfile": "coordinator.crt", "keyfile": "coordinator.key"}
    with ExitStack() as stack:
        options = (f"--ssl-{option}={keys / name}" for option, name in tls.items())
        stack.enter_context(engine.superlink(*options, "--enable-supernode-auth"))
        for site, records in shares.items():
            key, data = ec.generate_private_key(ec.SECP384R1()), folder / f"{site}{RECORDS_SUFFIX}"
            (folder / f"{site}.key").write_bytes(
                key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption())
            )
            (folder / f"{site}.pub").write_bytes(
                key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH)
            )
            records.save(data)
            engine.flwr("supernode", "register", "--name", site, f"{site}.pub")
            node = [
                "flower-supernode",
                f"--superlink={HOST}:{engine.port}",
                f"--root-certificates={keys / 'authority.crt'}",
                f"--auth-supernode-private-key={site}.key",
                f"--port={free_port()}",
                f'--node-config=site="{site}" data="{data}" state="{folder / site}"',
            ]
            stack.enter_context(engine.program(node, f"{site}.log"))
        yield engine


def run_on(engine: Engine, recipe: str, out: Path, *, sites: int, values: Mapping[str, Any]) -> None:
    """Submit `deploy/flower`, and wait for its end."""
    assignments = ";".join(f"{key}={value}" for key, value in values.items())
    run = engine.start({"recipe": recipe, "out": str(out), "min-sites": sites, "set": assignments})
    while not (out / "report.html").exists() and not engine.is_complete(run):
        time.sleep(15)
    while not engine.is_complete(run):
        time.sleep(1)


def superlink(folder: Path, data: Path) -> None:
    """One round, beside the same deployment in one process."""
    recipe, values = get_recipe("ecg-anomaly"), {"rounds": 1, "epochs": 1}
    settings = recipe.settings(**values)
    shares = recipe.shares(recipe.read(data / "ecg5000", settings), 2, 0)
    with stock_federation(folder, shares) as engine:
        run_on(engine, recipe.name, folder / "stock", sites=2, values=values)
    run = Run(recipe, settings, folder / "local", runtime="local", progress=Progress())
    deploy(run, lambda: local_grid(recipe, 0, shares, {}), 2, (), None)
    results = RunFolder(folder / "stock").load_results()
    print(f"{results.seconds:.0f} s; the same model: {same_model(folder / 'stock', folder / 'local')}")


def ray(folder: Path, data: Path, names: list[str]) -> None:
    """Under differential privacy the models differ, since only `local` takes its noise from the seed."""
    for name in names or SMALL:
        recipe, (source, values) = get_recipe(name), SMALL[name]
        settings = recipe.settings(**values, **(PHQ9 if source == "hrv-phq9" else {}))
        records = recipe.read(data / source, settings)
        if people := sorted(set(records.subjects.tolist()) - {""}):
            records = records.take(np.isin(records.subjects, people[:: max(len(people) // 24, 1)]))
        runs = {runtime: folder / f"{name}-{runtime}" for runtime in ("local", "flower")}
        for runtime, out in runs.items():
            results = simulate(recipe, records, out=out, settings=settings, sites=3, runtime=runtime)  # type: ignore[arg-type]
        print(f"{name}: {results.seconds:.0f} s; the same model: {same_model(*runs.values())}", flush=True)


def examples(folder: Path) -> None:
    """Print what each app found."""
    engine = Engine(folder, environment={"RAY_TMPDIR": "/tmp", "XDG_STATE_HOME": str(folder)})
    with engine.superlink("--insecure", "--simulation"):
        for name in ("clustered", "svdd", "private"):
            size, app = (
                "num-supernodes=4 client-resources-num-cpus=1",
                Path(__file__).parents[1] / "examples" / name,
            )
            run = engine.start({"nodes": 4}, "--federation-config", size, app=app)
            while not engine.is_complete(run):
                time.sleep(3)
            print(f"{name}: {(folder / 'result.json').read_text()}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="vitalfed-") as scratch:
        match sys.argv[1:]:
            case ["superlink"]:
                superlink(Path(scratch), Path(os.environ["VITALFED_DATA"]))
            case ["examples"]:
                examples(Path(scratch))
            case ["ray", *recipes] if set(recipes) <= set(SMALL):
                ray(Path(scratch), Path(os.environ["VITALFED_DATA"]), recipes)
            case _:
                sys.exit(__doc__)
