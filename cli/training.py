"""Commands that train on this machine alone."""

import logging
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from ..common.errors import InputError
from .options import Assignments, Config, Data, Epsilon, Out, RecipeName, Seed, recipe_and_settings


class Runtime(StrEnum):
    """Where a simulation's sites run."""

    local = "local"
    grpc = "grpc"
    flower = "flower"


def simulate(
    recipe: RecipeName,
    data: Data,
    out: Out,
    sites: Annotated[
        str | None,
        typer.Option(
            metavar="N|folders", help="How many sites to deal the data to; folders makes each sub-folder one."
        ),
    ] = None,
    runtime: Annotated[
        Runtime, typer.Option(help="Sites in this process, as agents on loopback, or on Flower's Ray engine.")
    ] = Runtime.local,
    seed: Seed = None,
    folds: Annotated[
        str | None,
        typer.Option(metavar="K|loso|sites", help="Cross-validate, or leave one subject or site out."),
    ] = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Also train each site alone, and all pooled.")
    ] = False,
    epsilon: Epsilon = None,
    site_epsilon: Annotated[
        list[str] | None, typer.Option(metavar="SITE=E", help="A lower epsilon that one site insists on.")
    ] = None,
    live: Annotated[
        str, typer.Option(metavar="HOST:PORT|off", help="Serve the live page at this address.")
    ] = "off",
    config: Config = None,
    assignments: Assignments = None,
) -> None:
    """Try a recipe on one machine, with your data dealt to simulated sites."""
    from .. import recipes
    from .terminal import live_page, live_progress, print_summary, show_log

    chosen, settings = recipe_and_settings(recipe, config, assignments, seed=seed, epsilon=epsilon)
    show_log(level=logging.WARNING)
    with live_progress() as shown, live_page(shown, live, recipe, settings) as progress:
        results = recipes.simulate(
            chosen,
            data,
            out=out,
            settings=settings,
            sites=_number_or("--sites", sites, "folders"),
            runtime=runtime.value,
            folds=_number_or("--folds", folds, "loso", "sites"),
            compare=compare,
            site_epsilons=dict(map(_site_epsilon, site_epsilon or [])),
            progress=progress,
        )
    print_summary(results, out)


def demo(
    out: Annotated[
        Path | None, typer.Option(metavar="RUN", help="A new folder for the run.  [default: runs/demo-TIME]")
    ] = None,
    synthetic: Annotated[
        bool, typer.Option("--synthetic", help="Use generated beats; download nothing.")
    ] = False,
) -> None:
    """Train an ECG anomaly detector with a coordinator and three agent processes."""
    from .. import recipes
    from ..common.files import cache_folder
    from ..datasets.public.ecg5000 import demo_beats
    from .terminal import errors, live_progress, print_summary, show_log

    out = out or Path("runs") / f"demo-{datetime.now():%Y%m%d-%H%M%S}"
    show_log()
    with live_progress() as progress:
        progress.stage("Getting the data")
        data, words = demo_beats(cache_folder(), synthetic=synthetic)
        errors.print(words, style=None if isinstance(data, Path) else "yellow")
        recipe = recipes.get_recipe("ecg-anomaly")
        results = recipes.simulate(recipe, data, out=out, sites=3, runtime="grpc", progress=progress)
    print_summary(results, out)


def _number_or(option: str, text: str | None, *words: str) -> Any:
    if text is None or text.lower() in words:
        return text and text.lower()
    if not text.isdecimal():
        raise InputError(f"{option} {text}: give a number, or {' or '.join(words)}.")
    return int(text)


def _site_epsilon(text: str) -> tuple[str, float]:
    site, _, number = text.rpartition("=")
    try:
        return site, float(number)
    except ValueError:
        raise InputError(f"--site-epsilon {text}: write it as SITE=E, for example site-1=3.") from None
