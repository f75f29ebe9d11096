"""Say whether each recipe trains the same model under this checkout as under an earlier commit.

    python benchmarks/same_models.py [COMMIT] [--only NAME ...]

A NAME is a case or the start of one. The exit code is 1 if a model differs or a run fails. Each side
runs in one process, through the public API. The commit's models are kept in the cache folder.

The four private cases differ a little from the first release's, which clipped in single precision.
"""

import argparse
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from support.release import RELEASE, ROOT, code_of, environment, git

# A model's settings, the random names by which hosts know their splits, and what only serves warnings.
NOT_LEARNT = ("__header__", "names", "moments")


def table(path: Path, columns: dict[str, np.ndarray]) -> None:
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    path.write_text("\n".join([",".join(columns), *rows]))


def beats(folder: Path, rng: np.random.Generator) -> Any:
    """Every fifth beat is wide."""
    from vitalfed.datasets import Records

    y = np.arange(300) % 5 == 0
    x = np.exp(-(((np.arange(140) - 70) / (4 + 10 * y[:, None])) ** 2)) + rng.normal(0, 0.03, (300, 140))
    return Records.of((x - x.mean(1)[:, None]) / x.std(1)[:, None], y, classes=("normal", "abnormal"))


def visits(folder: Path, rng: np.random.Generator) -> Path:
    """Eight people in two groups, in which the first feature means the opposite."""
    person, x = np.repeat(np.arange(8), 40), rng.lognormal(size=(4, 320)).round(4)
    labels = (x[0] > 1) ^ (person % 2)
    table(folder / "visits.csv", {"subject": person, **dict(zip("abcd", x, strict=True)), "label": labels})
    return folder


def days(folder: Path, rng: np.random.Generator) -> Any:
    """Patients move half as much."""
    from vitalfed.datasets import Records

    person = np.repeat(np.arange(10), 4)
    return Records.of(
        rng.exponential(100 / (1 + person[:, None] % 2), (40, 1440)).round(),
        person % 2,
        classes=("control", "condition"),
        subjects=person.astype(str),
        times=np.arange(40) % 4 * 86400.0,
    )


def movements(folder: Path, rng: np.random.Generator) -> Path:
    """Patients have a tremor."""
    person, time = np.arange(12), np.arange(500) / 50
    for own in person:
        axes = rng.normal(0, 0.02, (3, 500)) + own % 2 * 0.2 * np.sin(31 * time)
        table(folder / f"{own}.csv", {"time": time, **dict(zip("xyz", axes.round(4), strict=True))})
    files, labels = np.char.add(person.astype(str), ".csv"), np.array(["control", "patient"])[person % 2]
    table(folder / "labels.csv", {"file": files, "subject": person, "label": labels})
    return folder


def keyed(folder: Path, rng: np.random.Generator) -> Path:
    """A table whose columns are dealt to the parties."""
    x = rng.normal(size=(6, 300)).round(4)
    labels = np.where(x[0] + x[5] > 0, "abnormal", "normal")
    table(folder / "rows.csv", {"id": np.arange(300), **dict(zip("abcdef", x, strict=True)), "label": labels})
    return folder


MASKED, PRIVATE = {"secure_aggregation": True}, {"epsilon": 8}
SHORT = {"rounds": 2, "epochs": 1}
CLUSTERS = {"rounds": 3, "cluster_rounds": 2}
# For each recipe: its data, its sites, the settings of all its cases, and those of each.
RECIPES: dict[str, tuple[Callable[..., Any], int | None, dict[str, Any], dict[str, dict[str, Any]]]] = {
    "ecg-anomaly": (
        beats,
        3,
        SHORT | {"features": 64},
        {
            "plain": {},
            "labelled": {"labelled_anomalies": True},
            "median": {"strategy": "median"},
            "masked": MASKED,
            "compressed": {"compress": True},
            "epsilon": PRIVATE | {"dp_steps": 2},
        },
    ),
    "hrv-clusters": (visits, None, CLUSTERS, {"groups": {}, "epsilon": PRIVATE}),
    "tabular": (
        visits,
        5,
        {"rounds": 3, "epochs": 1},
        {
            **{name: {"strategy": name} for name in ("fedavg", "fedprox", "fedadam", "trimmed_mean")},
            "masked": MASKED,
            "epsilon": PRIVATE,
            "epsilon-masked": PRIVATE | MASKED,
            "clusters": CLUSTERS | {"strategy": "clusters", "clusters": 2},
            "extra_trees": {"model": "extra_trees", "trees": 5},
        },
    ),
    "actigraphy": (days, 3, {"trees": 5, "augmented_days": 10, "min_leaf": 2}, {"plain": {}}),
    "imu-balance": (movements, 2, SHORT, {"cnn": {"model": "cnn"}}),
    "heart-sound": (
        keyed,
        None,
        {"encryption": "none", "bagged_trees": 10},
        {"plain": {}},
    ),
}
CASES = [f"{recipe}/{case}" for recipe, (*_, cases) in RECIPES.items() for case in cases]


def train(code: Path, models: Path, names: list[str]) -> None:
    """Store the model of each case. A case that fails prints why and stores none."""
    from vitalfed import recipes

    if not Path(recipes.__file__).resolve().is_relative_to(code.resolve()):
        sys.exit(f"{recipes.__file__} was imported in place of the code in {code}.")
    # Privacy noise comes from a 32-byte key that no seed sets. With one key, both sides draw the same noise.
    urandom = os.urandom
    os.urandom = lambda size: bytes(size) if size == 32 else urandom(size)
    for name in names:
        task, case = name.split("/")
        (make, sites, shared, cases), recipe = RECIPES[task], recipes.get_recipe(task)
        with tempfile.TemporaryDirectory() as scratch:
            (data := Path(scratch, "data")).mkdir()
            try:
                settings, out = recipe.settings(seed=1, **shared | cases[case]), Path(scratch, "run")
                source = make(data, np.random.default_rng(0))
                recipes.simulate(recipe, source, out=out, settings=settings, sites=sites)
            except Exception:
                traceback.print_exc()
                continue
            (models / task).mkdir(parents=True, exist_ok=True)
            shutil.copy(out / "model.npz", models / f"{name}.npz")


def train_under(code: Path, models: Path, names: list[str]) -> None:
    """Run `train` in a process that imports the folder `code` as vitalfed."""
    with tempfile.TemporaryDirectory() as scratch:
        own = environment(code, Path(scratch)) | {"OMP_NUM_THREADS": "1"}
        command = [sys.executable, __file__, "--train", str(code), str(models), "--only", *names]
        subprocess.run(command, env=own, cwd=scratch, check=True)


def models_of(commit: str, names: list[str]) -> Path:
    """The folder of the commit's models, which depend on this file and on the libraries too."""
    from vitalfed.common.files import cache_folder

    libraries = [version(name) for name in ("numpy", "scipy", "scikit-learn", "torch", "flwr")]
    key = git("rev-parse", commit) + Path(__file__).read_bytes() + str(libraries).encode()
    models = cache_folder() / "same-models" / hashlib.sha256(key).hexdigest()[:16]
    if missing := [name for name in names if not (models / f"{name}.npz").exists()]:
        with tempfile.TemporaryDirectory() as scratch:
            train_under(code_of(commit, Path(scratch, "code")), models, missing)
    return models


def difference(old: Path, new: Path) -> str | None:
    """How two models' arrays differ, if they do."""
    if not (old.exists() and new.exists()):
        return f"FAILED under {'this checkout' if old.exists() else 'the commit'}"
    with np.load(old) as first, np.load(new) as second:
        if odd := (set(first) ^ set(second)) - set(NOT_LEARNT):
            return f"DIFFERENT: only one side has {', '.join(sorted(odd))}"
        pairs = {key: (first[key], second[key]) for key in first if key not in NOT_LEARNT}
    if odd := {key for key, (a, b) in pairs.items() if (a.shape, a.dtype) != (b.shape, b.dtype)}:
        return f"DIFFERENT in shape or type: {', '.join(sorted(odd))}"
    gaps = {
        key: np.abs(a.astype(float) - b).max()
        for key, (a, b) in pairs.items()
        if not np.array_equal(a, b, equal_nan=True)
    }
    if not gaps:
        return None
    return f"DIFFERENT in {len(gaps)} of {len(pairs)} arrays, by up to {max(gaps.values()):.2g}: {min(gaps)}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("commit", nargs="?", default=RELEASE)
    parser.add_argument("--only", nargs="+", default=[""], metavar="NAME")
    parser.add_argument("--train", nargs=2, type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.train:
        train(options.train[0], options.train[1], options.only)
        return 0
    if unknown := [own for own in options.only if not any(name.startswith(own) for name in CASES)]:
        parser.error(f"no case starts with {unknown[0]}. The cases are {', '.join(CASES)}.")
    names = [name for name in CASES if name.startswith(tuple(options.only))]
    old = models_of(options.commit, names)
    with tempfile.TemporaryDirectory() as new:
        train_under(ROOT, Path(new), names)
        found = {name: difference(old / f"{name}.npz", Path(new, f"{name}.npz")) for name in names}
    for name, problem in found.items():
        print(f"{name:<26}{problem or 'identical'}")
    return int(any(found.values()))


if __name__ == "__main__":
    sys.exit(main())
