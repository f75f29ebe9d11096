"""The coordinator's commands."""

from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Annotated

import typer

from ...common.errors import InputError
from ..options import (
    Assignments,
    Config,
    Epsilon,
    Folder,
    Listen,
    Out,
    RecipeName,
    Seed,
    recipe_and_settings,
)

if TYPE_CHECKING:
    from ...runtime.study.orders import TrainOrder, ValidateOrder
    from ...server.federation.enrolment import Federation


Sites = Annotated[str | None, typer.Option(metavar="A,B", help="Only these sites.  [default: all]")]
Live = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT|off", help="The live page, /health and /metrics.  [default: 127.0.0.1:9444]"
    ),
]


def server(
    folder: Folder,
    recipe: Annotated[
        str,
        typer.Argument(metavar="RECIPE", help="A name from `vitalfed recipes`, or a Flower app's folder."),
    ],
    out: Out,
    listen: Listen = None,
    data: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Only for heart-sound: the guest's own data.")
    ] = None,
    min_sites: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Start, and go on, with this many.  [default: start with all]"),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with the run in --out, if there is one.")
    ] = False,
    live: Live = None,
    seed: Seed = None,
    epsilon: Epsilon = None,
    config: Config = None,
    assignments: Assignments = None,
    sites: Sites = None,
    origin: Annotated[
        Path | None, typer.Option("--from", metavar="RUN", help="Start from this run's network and settings.")
    ] = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Also train each site alone. Its own model then leaves it.")
    ] = False,
    folds: Annotated[
        str | None, typer.Option(metavar="sites", help="Test each site on the model of the others.")
    ] = None,
    finish: Annotated[
        bool, typer.Option("--finish", help="End the stopped run in --out at its last round.")
    ] = False,
) -> None:
    """Coordinate one run with the agents that dial in."""
    from ...protocol.flower_project import FlowerProject
    from ...recipes.catalogue import RECIPES, get_recipe
    from ...runtime.plain_app import coordinate_app
    from ...runtime.study.orders import TrainOrder
    from ...runtime.study.origin import Origin
    from ...server.federation.enrolment import Federation
    from ...server.run_folder import RunFolder
    from ...server.transport.allocator import return_large_blocks
    from ..terminal import LogProgress, show_log

    federation = Federation(folder)
    return_large_blocks()
    show_log()
    if recipe not in RECIPES and Path(recipe).is_dir():
        given = (resume, data, config, sites, origin, compare, folds, finish, live not in (None, "off"))
        if any(given) or seed is not None or epsilon is not None:
            raise InputError("A plain Flower app takes only --out, --listen, --min-sites and --set.")
        project = FlowerProject.read(Path(recipe))
        values = project.overrides(assignments or [])
        coordinate_app(
            federation, project, values, out=out, listen=listen, min_sites=min_sites, progress=LogProgress()
        )
        return
    if folds not in (None, "sites"):
        raise InputError(f"--folds {folds}: records stay at their sites, so the only folds are `sites`.")
    stored = RunFolder(out).stored_settings(recipe) if resume or finish else None
    base = stored or (Origin.open(origin).values(get_recipe(recipe)) if origin else None)
    chosen, settings = recipe_and_settings(recipe, config, assignments, base, seed=seed, epsilon=epsilon)
    order = TrainOrder(
        recipe=chosen.name,
        settings=settings.model_dump(mode="json"),
        out=out.absolute(),
        sites=_site_names(sites),
        min_sites=min_sites,
        resume=resume,
        data=data and data.absolute(),
        origin=origin and origin.absolute(),
        compare=compare,
        site_folds=folds is not None,
        finish=finish,
    )
    _serve(order, federation, listen, live)


def validate(
    folder: Folder,
    model: Annotated[Path, typer.Argument(metavar="MODEL_RUN", help="The folder of a finished run.")],
    out: Out,
    sites: Sites = None,
    listen: Listen = None,
    min_sites: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Make do with this many.  [default: all]")
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with the validation in --out, if there is one.")
    ] = False,
    live: Live = None,
    epsilon: Epsilon = None,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A setting for reading, privacy or waiting."),
    ] = None,
) -> None:
    """Have sites score a frozen model on all their records. They need never have trained."""
    from ...recipes.catalogue import get_recipe
    from ...runtime.study.validation import validate_order
    from ...server.federation.enrolment import Federation
    from ..terminal import show_log

    federation = Federation(folder)
    show_log()
    given = [*(assignments or []), *([] if epsilon is None else [f"epsilon={epsilon}"])]
    order = validate_order(
        get_recipe, model, out, given, sites=_site_names(sites), min_sites=min_sites, resume=resume
    )
    _serve(order, federation, listen, live)


def describe(
    folder: Folder,
    recipe: RecipeName,
    out: Out,
    sites: Sites = None,
    listen: Listen = None,
    min_sites: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Make do with this many.  [default: all]")
    ] = None,
    live: Live = None,
    epsilon: Epsilon = None,
    config: Config = None,
    assignments: Assignments = None,
) -> None:
    """Make the cohort table, and show where the sites disagree. Nothing is trained."""
    from ...recipes.catalogue import get_recipe
    from ...runtime.deployment import serve
    from ...runtime.study.orders import DescribeOrder
    from ...server.federation.enrolment import Federation
    from ..terminal import live_page, live_progress, print_cohort, show_log

    federation = Federation(folder)
    show_log()
    chosen, settings = recipe_and_settings(recipe, config, assignments, epsilon=epsilon)
    order = DescribeOrder(
        recipe=chosen.name,
        settings=settings.model_dump(mode="json"),
        out=out.absolute(),
        sites=_site_names(sites),
        min_sites=min_sites,
    )
    with live_progress() as shown, live_page(shown, live, order.recipe, settings) as progress:
        cohort = serve(order, federation, get_recipe, listen=listen, progress=progress)
    print_cohort(cohort, order.out)


def _site_names(text: str | None) -> tuple[str, ...]:
    names = tuple(filter(None, map(str.strip, (text or "").split(","))))
    if text is not None and not names:
        raise InputError("--sites: name one or more, such as --sites north,south.")
    return names


def _serve(
    order: "TrainOrder | ValidateOrder", federation: "Federation", listen: str | None, live: str | None
) -> None:
    from ...recipes.catalogue import get_recipe
    from ...runtime.deployment import serve
    from ..terminal import live_page, live_progress, print_summary

    settings = SimpleNamespace(**order.settings)
    with live_progress() as shown, live_page(shown, live, order.recipe, settings) as progress:
        results = serve(order, federation, get_recipe, listen=listen, progress=progress)
    print_summary(results, order.out)
