"""Simulate, deploy and predict with a recipe whose parties have different columns of the same records."""

import secrets
import time
from collections.abc import Collection
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from flwr.serverapp import Grid

from ..common.errors import InputError
from ..common.files import Arrays, cache_folder
from ..common.metrics import Prediction
from ..common.progress import Progress
from ..datasets.reading_report import warning_lines
from ..datasets.records import Records, Skipped
from ..protocol import flower
from ..protocol.settings.secureboost import SAFE_KEY_BITS, BoostSettings
from ..server.results import Results, SiteWarning
from ..strategies.cohort.cohort import ALL_SITES, Cohort
from .apps import Sites
from .bases.vertical import GUEST, require_gmpy2
from .recipe import Recipe
from .run import Run
from .site_data import load_mapped

# In a simulation's run folder, the hosts' state folders.
HOSTS = "hosts"


def simulate_vertical(run: Run, records: Records, hosts: int, sites: Sites) -> Results:
    """Split the columns of prepared records. The hosts' parts of the model go into the run folder."""
    shares = run.recipe.shares(records, hosts, run.settings.seed)
    guest = shares.pop(GUEST)
    with sites(shares, {}, run.folder.path / HOSTS) as grid:
        return conduct_guest(run, grid, guest, hosts=hosts)


def guest_data(run: Run, data: Path | None) -> Path:
    """Where the guest's data is, once it is clear that the run is safe to deploy."""
    settings = run.settings
    if not isinstance(settings, BoostSettings):
        raise InputError(f"--data: the coordinator of {run.recipe.name} has no data; its agents do.")
    if settings.encryption == "none" or settings.key_bits < SAFE_KEY_BITS:
        raise InputError(
            f"encryption = 'none' and key_bits under {SAFE_KEY_BITS} are for simulation only. Leave them out."
        )
    if data is None:
        raise InputError(
            f"{run.recipe.name} needs the guest's own data, with the labels. Give it with --data."
        )
    return data


def guest_records(run: Run, data: Path | None) -> Records:
    """The guest's data for a deployment."""
    data, settings = guest_data(run, data), run.settings
    run.progress.stage("Reading the data")
    return run.recipe.prepare(
        load_mapped(run.recipe, data, settings), settings, cache=cache_folder(), progress=run.progress
    )


def conduct_guest(
    run: Run, grid: Grid, records: Records, *, hosts: int, invited: Collection[str] = ()
) -> Results:
    """Train with the hosts on a grid, and write the run folder."""
    require_gmpy2()
    from ..server.guest import Guest

    guest = Guest(records, cast(BoostSettings, run.settings), run.simulated)
    outcome = run.conduct(
        grid, run.settings, wait_for=hosts, min_sites=hosts, invited=invited, work=guest.conduct
    )
    return run.finish(
        outcome,
        test=outcome.test[ALL_SITES],
        site_tests={},
        protocol=guest.protocol,
        skipped=records.skipped,
        warnings=[SiteWarning(sites=[GUEST], reason=line) for line in warning_lines(records.warnings)],
        titles=guest.titles,
    )


def predict_jointly(
    recipe: Recipe[Any],
    settings: BoostSettings,
    model: Arrays,
    records: Records,
    grid: AbstractContextManager[Grid],
    progress: Progress,
) -> tuple[Records, Prediction]:
    """Wait for the model's hosts, and predict the guest's records that they all have."""
    from ..strategies.trees import split_model

    hosts = {flower.node_id(name): name for name in split_model.hosts_of(model)}
    with grid as opened:
        progress.stage(f"Waiting for {', '.join(hosts.values())}")
        while hosts.keys() - set(opened.get_node_ids()):
            time.sleep(0.05)
        cohort = Cohort(
            opened, recipe.job(settings, run=secrets.token_hex(8)), hosts, timeout=settings.round_timeout
        )
        common = split_model.common_records(cohort, records.ids.tolist())
        if not common.any():
            raise InputError(
                f"{records.sources[0]}: the hosts have none of these ids. Give their agents the new data."
            )
        lost = [
            Skipped(str(source), f"a host does not have the id '{key}'.")
            for source, key in zip(records.sources[~common], records.ids[~common], strict=True)
        ]
        records = replace(records.take(common), skipped=(*records.skipped, *lost))
        order, scores = np.argsort(records.ids), np.empty(len(records))
        scores[order] = split_model.scores(cohort, model, records.ids[order].tolist(), records.x[order])
    return records, Prediction.of_two(scores, {"id": records.ids.tolist()})


def model_hosts(model: Arrays) -> list[str]:
    """The hosts that hold the other parts of a model."""
    require_gmpy2()
    from ..strategies.trees import split_model

    return split_model.hosts_of(model)
