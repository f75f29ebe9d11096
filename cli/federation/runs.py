"""The coordinator's commands."""

from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Annotated, Any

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
from . import standing

if TYPE_CHECKING:
    from ...runtime.study.orders import AnyOrder
    from ...server.federation.enrolment import Federation


Sites = Annotated[str | None, typer.Option(metavar="A,B", help="Ask only these sites.  [default: all]")]
MinSites = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="Go ahead with this many sites.  [default: all]")
]
Live = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT|off",
        help="Where to serve the live page, /health and /metrics.  [default: 127.0.0.1:9444]",
    ),
]


def server(
    folder: Folder,
    recipe: Annotated[
        str | None,
        typer.Argument(
            metavar="[RECIPE]",
            help="A name from `vitalfed recipes`, or a Flower app's folder.  [default: stay up for runs]",
        ),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="RUN", help="A new folder for the run.")] = None,
    listen: Listen = None,
    data: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Only for heart-sound: the guest's own data.")
    ] = None,
    min_sites: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, help="Start, and go on, with this many sites.  [default: start with all]"
        ),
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
    """Coordinate a run with the agents that dial in or, with no RECIPE, stay up between runs.

    While a server stays up, `server`, `describe` and `validate` hand their runs to it.
    """
    from ...protocol.flower_project import FlowerProject
    from ...recipes.catalogue import RECIPES, get_recipe
    from ...runtime.study.orders import AppOrder, TrainOrder
    from ...runtime.study.origin import Origin
    from ...server.federation.enrolment import Federation
    from ...server.run_folder import RunFolder

    federation = Federation(folder)
    of_a_recipe = any((resume, data, config, sites, origin, compare, folds, finish))
    of_a_recipe |= seed is not None or epsilon is not None
    if recipe is None:
        if of_a_recipe or out or min_sites or assignments:
            raise InputError(
                "Name a RECIPE for this run. With none, `server` takes only --listen and --live."
            )
        standing.stay_up(federation, listen, live)
        return
    if out is None:
        raise InputError("Give the run a new folder with --out RUN.")
    if recipe not in RECIPES and Path(recipe).is_dir():
        if of_a_recipe or live not in (None, "off"):
            raise InputError("A plain Flower app takes only --out, --listen, --min-sites and --set.")
        project = FlowerProject.read(Path(recipe))
        app = AppOrder(
            recipe=project.name,
            app=_place(project.folder),
            settings=project.overrides(assignments or []),
            **_terms(federation, out, None, min_sites),
        )
        _give(app, federation, listen, live)
        return
    if folds not in (None, "sites"):
        raise InputError(f"--folds {folds}: records stay at their sites, so the only folds are `sites`.")
    if origin:
        standing.require_model(federation, origin)
    stored = None
    if resume or finish:
        stored = standing.queued_settings(federation, out, recipe) or RunFolder(out).stored_settings(recipe)
    base = stored or (Origin.open(origin).values(get_recipe(recipe)) if origin else None)
    order = TrainOrder(
        **_recipe_terms(recipe, config, assignments, base, seed=seed, epsilon=epsilon),
        **_terms(federation, out, sites, min_sites),
        resume=resume,
        data=data and _place(data),
        origin=origin and origin.absolute(),
        compare=compare,
        site_folds=folds is not None,
        finish=finish,
    )
    _give(order, federation, listen, live)


def validate(
    folder: Folder,
    model: Annotated[Path, typer.Argument(metavar="MODEL_RUN", help="The folder of a finished run.")],
    out: Out,
    sites: Sites = None,
    listen: Listen = None,
    min_sites: MinSites = None,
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

    federation = Federation(folder)
    standing.require_model(federation, model)
    given = [*(assignments or []), *([] if epsilon is None else [f"epsilon={epsilon}"])]
    order = validate_order(
        get_recipe, model, assignments=given, resume=resume, **_terms(federation, out, sites, min_sites)
    )
    _give(order, federation, listen, live)


def describe(
    folder: Folder,
    recipe: RecipeName,
    out: Out,
    sites: Sites = None,
    listen: Listen = None,
    min_sites: MinSites = None,
    live: Live = None,
    epsilon: Epsilon = None,
    config: Config = None,
    assignments: Assignments = None,
) -> None:
    """Make the cohort table, and show where the sites disagree. Nothing is trained."""
    from ...runtime.study.orders import DescribeOrder
    from ...server.federation.enrolment import Federation

    federation = Federation(folder)
    order = DescribeOrder(
        **_recipe_terms(recipe, config, assignments, epsilon=epsilon),
        **_terms(federation, out, sites, min_sites),
    )
    _give(order, federation, listen, live)


def _recipe_terms(
    recipe: str,
    config: Path | None,
    assignments: list[str] | None,
    base: dict[str, Any] | None = None,
    **flags: object,
) -> dict[str, Any]:
    chosen, settings = recipe_and_settings(recipe, config, assignments, base, **flags)
    return {"recipe": chosen.name, "settings": settings.model_dump(mode="json")}


def _terms(federation: "Federation", out: Path, sites: str | None, min_sites: int | None) -> dict[str, Any]:
    names = _site_names(sites, set(federation.sites())) if sites else ()
    if sites is not None and not names:
        raise InputError("--sites: name one or more, such as --sites north,south.")
    return {"out": _place(out), "sites": names, "min_sites": min_sites}


def _site_names(text: str, known: set[str]) -> tuple[str, ...]:
    """The names in --sites. A comma parts them, unless only a name that has the comma makes sense."""
    parts, names = text.split(","), []
    while parts:
        joined = [",".join(parts[: count + 1]).strip() for count in range(len(parts))]
        last = 0
        if not known.issuperset(filter(None, map(str.strip, parts))):
            last = max((place for place, name in enumerate(joined) if name in known), default=0)
        names.append(joined[last])
        parts = parts[last + 1 :]
    return tuple(filter(None, names))


def _place(path: Path) -> Path:
    """A path that holds for another process too, even if this one's working folder is gone by then."""
    return path.resolve() if ".." in path.parts else path.absolute()


def _give(order: "AnyOrder", federation: "Federation", listen: str | None, live: str | None) -> None:
    """Have the standing server conduct the run or, if none is up, do it here."""
    from ...protocol.flower_project import FlowerProject
    from ...recipes.catalogue import get_recipe
    from ...runtime.deployment import serve
    from ...runtime.plain_app import coordinate_app
    from ...runtime.study.orders import AppOrder
    from ...server.results import Results
    from ...server.transport.allocator import return_large_blocks
    from ..terminal import LogProgress, live_page, live_progress, print_cohort, print_summary, show_log

    show_log()
    if standing.hand_over(order, federation, listen, live):
        return
    return_large_blocks()
    if isinstance(order, AppOrder):
        project, out, least = FlowerProject.read(order.app), order.out, order.min_sites
        coordinate_app(
            federation,
            project,
            order.settings,
            out=out,
            listen=listen,
            min_sites=least,
            progress=LogProgress(),
        )
        return
    settings = SimpleNamespace(**order.settings)
    with live_progress() as shown, live_page(shown, live, order.recipe, settings) as progress:
        outcome = serve(order, federation, get_recipe, listen=listen, progress=progress)
    if isinstance(outcome, Results):
        print_summary(outcome, order.out)
    else:
        print_cohort(outcome, order.out)
