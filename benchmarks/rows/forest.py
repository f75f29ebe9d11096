"""A masked forest over Depresjon's 55 people, beside the first release and scikit-learn on pooled days."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from sklearn.ensemble import ExtraTreesClassifier

from support.release import RELEASE, ROOT, code_of, environment
from vitalfed.common.cores import usable_cores
from vitalfed.datasets.activity.examples import each_person, examples
from vitalfed.recipes import get_recipe

# It runs under both releases. A run's `seconds` leave out the reading and the report.
_FIT = """
import gc, hashlib, json, os, sys
from pathlib import Path
from vitalfed.recipes import get_recipe, simulate
from vitalfed.server.run_folder import RunFolder

gc.set_threshold(50_000)
recipe, data, out, sites = get_recipe("actigraphy"), Path(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3])
settings = recipe.settings(model="extra_trees", test_fraction=0)
results = simulate(recipe, recipe.read(data, settings), out=out, settings=settings, sites=sites)
arrays, site = RunFolder(out).load_model().arrays, results.sites[0]
forest = hashlib.sha256(b"".join(arrays[name].tobytes() for name in sorted(arrays))).hexdigest()
print(json.dumps([results.seconds, site.bytes_sent, site.bytes_received, forest]))
"""


def _fit(folder: Path, code: Path, data: Path, *, sites: int, cores: int) -> Any:
    variables = environment(code, folder) | {"VITALFED_CORES": str(cores)}
    command = [sys.executable, "-c", _FIT, str(data), str(folder / "run"), str(sites)]
    done = subprocess.run(command, env=variables, cwd=folder, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def masked(folder: Path) -> str:
    """100 trees on 5,500 augmented days. Our time is that of all the sites and the coordinator together."""
    data, recipe = Path(os.environ["VITALFED_DATA"], "depresjon").absolute(), get_recipe("actigraphy")
    settings, counts = recipe.settings(preset="paper"), sorted({1, usable_cores()})
    days, pooled = examples(recipe.read(data, settings), settings, seed=0), {}
    people = len(each_person(days))
    title = f"{people} masked sites"
    rows = [
        "\n\n| fit | cores | seconds | times scikit-learn on one core | on all | MB up a site | MB down |",
        "| --- " * 7 + "|",
    ]
    for cores in counts:
        began = time.perf_counter()
        ExtraTreesClassifier(n_jobs=cores, random_state=0).fit(days.x, days.y)
        pooled[cores] = time.perf_counter() - began
        rows.append(f"| scikit-learn, pooled | {cores} | {pooled[cores]:.1f} | | | | |")
    fits = [
        *((title, ROOT, people, cores) for cores in counts),
        (f"{title}, commit {RELEASE}", code_of(RELEASE, folder / "release"), people, 1),
        ("one site", ROOT, 1, 1),
    ]
    forests = set()
    for number, (title, code, sites, cores) in enumerate(fits):
        seconds, up, down, forest = _fit(folder / str(number), code, data, sites=sites, cores=cores)
        figures = seconds, seconds / pooled[1], seconds / pooled[counts[-1]], up / 1e6, down / 1e6
        rows.append(f"| {title} | {cores} | {' | '.join(f'{own:.1f}' for own in figures)} |")
        forests.add(forest)
    return "\n".join([*rows, "", f"Identical forests: {len(forests) == 1}"])
