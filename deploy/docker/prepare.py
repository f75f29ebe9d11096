"""The first step of `docker compose up`: a new federation, and for each site a kit and its share of the data.

    prepare.py RECIPE OWNER HOST SETTINGS DATA RUNS COORDINATOR SITE...

All from SETTINGS on are paths. A site's `state` folder, with its ledger and audit log, is left as it is.
"""

import os
import shutil
import sys
from datetime import datetime
from pathlib import Path
from typing import Any

from vitalfed.cli.terminal import LogProgress
from vitalfed.common import InputError, VitalfedError
from vitalfed.common.files import cache_folder
from vitalfed.common.settings import resolve
from vitalfed.datasets import Records
from vitalfed.datasets.public.ecg5000 import demo_beats
from vitalfed.recipes import get_recipe
from vitalfed.runtime.bases.vertical import GUEST, VerticalRecipe
from vitalfed.runtime.recipe import Recipe
from vitalfed.server.federation.enrolment import Federation
from vitalfed.server.federation.run_queue import RunQueue


def read(recipe: Recipe[Any], settings: Any, data: Path) -> Records:
    """With no data, `ecg-anomaly` gets the demo's."""
    if data.is_dir() and not any(data.iterdir()):
        if recipe.name != "ecg-anomaly":
            raise InputError(f"{recipe.name} needs data. Name its folder: DATA=./folder docker compose up")
        beats, words = demo_beats(cache_folder())
        sys.stderr.write(f"{words}\n")
        return beats if isinstance(beats, Records) else recipe.load(beats, settings)
    records = recipe.load(data, settings)
    sys.stderr.writelines(f"Skipped {item.path}: {item.reason}\n" for item in records.skipped)
    if isinstance(recipe, VerticalRecipe):
        return recipe.prepare(records, settings, cache=cache_folder(), progress=LogProgress())
    return records


def prepare(name: str, owner: str, host: str, *places: str) -> None:
    """Replace what an earlier call made, unless its coordinator is up."""
    config, data, runs, coordinator, *sites = map(Path, places)
    if RunQueue(coordinator / "federation").is_served():
        sys.stderr.write("The coordinator is up, so all is kept. To start anew, run `docker compose down`.\n")
        return
    recipe = get_recipe(name)
    settings = resolve(recipe.settings, config=config)
    shares = recipe.shares(read(recipe, settings, data), len(sites), settings.seed)
    for folder in (coordinator / "federation", *(home / "data" for home in (coordinator, *sites))):
        shutil.rmtree(folder, ignore_errors=True)
    if GUEST in shares:
        (coordinator / "data").mkdir()
        recipe.write(shares.pop(GUEST), coordinator / "data")
    federation = Federation.create(coordinator / "federation", host)
    for home, (site, share) in zip(sites, shares.items(), strict=True):
        (home / "data").mkdir()
        recipe.write(share, home / "data")
        (home / "site.kit").unlink(missing_ok=True)
        federation.invite(site, home / "site.kit")
    run = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    (coordinator / "run").write_text(run)

    user, _, group = owner.partition(":")
    for path in (runs, *(own for home in (coordinator, *sites) for own in (home, *home.rglob("*")))):
        if path != runs or path.stat().st_uid == 0:
            os.chown(path, int(user), int(group or user), follow_symlinks=False)
    sys.stderr.write(
        f"{len(sites)} sites are ready. The report will be {run}/report.html in the runs' folder.\n"
    )


if __name__ == "__main__":
    try:
        prepare(*sys.argv[1:])
    except VitalfedError as error:
        sys.stderr.write(f"Error: {error}\n")
        sys.exit(error.exit_code)
